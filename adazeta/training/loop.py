"""The training loop, for every method and task."""

from __future__ import annotations

import logging
import math
import time
from collections import deque
from dataclasses import asdict, dataclass, field
from typing import Any, cast

import torch
from tqdm import tqdm

from adazeta.errors import RunError
from adazeta.nn import storage
from adazeta.optim.steady import SteadyOptimizer
from adazeta.ranks import Ranks
from adazeta.settings import TrainSettings
from adazeta.tasks.sampling import shuffled, steps_per_epoch
from adazeta.training.data import Splits
from adazeta.training.evaluation import Evaluator
from adazeta.training.folder import CHECKPOINT_FILE, Checkpoint, RunFolder
from adazeta.training.health import Health
from adazeta.training.interrupts import Interrupts
from adazeta.training.memory import retrying
from adazeta.training.methods import Learner
from adazeta.training.progress import Progress
from adazeta.training.scoring import Answer, Metrics, objective_metric, summarize

logger = logging.getLogger(__name__)

_MOST_BACK_OFFS = 6


def describe(metrics: Metrics) -> str:
    return ", ".join(f"{name} {value:.4f}" for name, value in metrics.items())


@dataclass
class Loop:
    settings: TrainSettings
    learner: Learner
    evaluator: Evaluator
    splits: Splits
    folder: RunFolder
    identity: dict[str, Any]  # what a resumed run is checked against
    started: float  # on the monotonic clock
    progress: Progress = field(default_factory=Progress)
    health: Health = field(default_factory=Health)
    interrupts: Interrupts = field(default_factory=Interrupts)

    @property
    def lr(self) -> float:
        return float(self.learner.optimizer.param_groups[0]["lr"])

    @property
    def total_steps(self) -> int | None:
        per_epoch = steps_per_epoch(len(self.splits.train.rows), self.settings.batch_size)
        return self.settings.total_steps(per_epoch)

    def elapsed(self) -> float:
        return time.monotonic() - self.started

    def now(self) -> float:
        """The time that decisions go by. It is the same on all ranks."""
        return self.elapsed() if self.ranks.size == 1 else self.ranks.seconds

    @property
    def stopping(self) -> bool:
        return bool(self.interrupts.received) if self.ranks.size == 1 else self.ranks.stopping

    @property
    def ranks(self) -> Ranks:
        return self.evaluator.ranks

    def restore(self, checkpoint: Checkpoint) -> None:
        path = self.folder.path / CHECKPOINT_FILE
        storage.copy_strictly(checkpoint.weights, self.learner.tensors, path)
        self.learner.optimizer.load_state_dict(checkpoint.optimizer)
        self.progress = Progress(**checkpoint.state["progress"])
        self.health = Health(**checkpoint.state["health"])
        self.started -= self.progress.seconds
        if self.progress.best_step == self.progress.step:
            self._save_best()
        logger.info("Resuming from step %d.", self.progress.step)

    def run(self) -> None:
        settings, progress = self.settings, self.progress
        hidden = True if self.ranks.rank else None
        bar = tqdm(total=self.total_steps, initial=progress.step, unit="step", disable=hidden)
        self.ranks.clock, self.ranks.signal = self.elapsed, lambda: self.interrupts.received
        self.ranks.compare(self.learner.trained)
        self.ranks.total(torch.empty(0))
        recent = deque([0.0], self.learner.replay.visits)  # one of these steps read new rows
        with bar, self.interrupts.held():
            while not (progress.diverged or self.stopping):
                last = progress.is_out_of_time(settings.max_seconds, self.now(), max(recent))
                last |= self.total_steps is not None and progress.step >= self.total_steps
                due = last or progress.is_due(settings, self.now())
                if due and progress.evaluated_step < progress.step:
                    self._validate()
                elif last:
                    break
                else:
                    before = self.now()
                    bar.set_postfix(loss=f"{self._step():.4f}", refresh=False)
                    bar.update()
                    recent.append(self.now() - before)
                    if progress.step % settings.save_every == 0 and not progress.diverged:
                        self._save()
            if not progress.diverged:
                self._save()
        if self.stopping and not progress.diverged:
            logger.warning("Stopped and saved at step %d. Continue with --resume.", progress.step)
            self.interrupts.deliver()

    @property
    def _self_tuning(self) -> SteadyOptimizer | None:
        optimizer = self.learner.optimizer
        own = isinstance(optimizer, SteadyOptimizer) and self.settings.lr is None
        return cast(SteadyOptimizer, optimizer) if own else None

    def _handle(self, divergence: str | None) -> None:
        progress, optimizer = self.progress, self._self_tuning
        if divergence and optimizer and progress.back_offs < _MOST_BACK_OFFS:
            optimizer.back_off()
            self.health.restart()
            progress.back_offs += 1
            logger.warning(
                "At step %d %s. Going back to the weights of step %d, at rate %.3g.",
                *(progress.step, divergence, progress.best_step, self.lr),
            )
        else:
            progress.diverged = divergence

    def _step(self) -> float:
        settings, progress = self.settings, self.progress
        learner, objective = self.learner, settings.objective
        batch = learner.replay.batch_at(
            self.splits.train.rows, settings.batch_size, settings.seed, progress.step
        )
        # F1 is no mean over rows, so its batch stays whole.
        rows = learner.share(batch, self.ranks, by_rows=objective != "f1")
        pace = 1.0
        if optimizer := self._self_tuning:
            pace = optimizer.pace = progress.pace(settings.max_seconds, self.now())
        closure = self.evaluator.closure(learner.step_engine, rows, objective) if rows else float
        loss, grads = retrying(
            lambda: learner.step(closure), self.evaluator.budget, learner.release
        )
        progress.step += 1
        progress.first_lr = progress.first_lr or self.lr
        self._log({"loss": loss, "projected_grads": grads, "lr": pace * self.lr})
        rate = self.lr / (getattr(self.learner.optimizer, "rms", 1.0) or 1.0)
        self._handle(self.health.after_step(progress.step, loss, grads, rate))
        return loss

    def _log(self, fields: dict[str, Any]) -> None:
        self.folder.log({"step": self.progress.step, **fields, "seconds": round(self.elapsed(), 4)})

    def _validation_metrics(self) -> Metrics | None:
        """None if interrupted. Under a time limit, the first one settles how many rows fit."""
        settings, progress, started = self.settings, self.progress, self.now()
        rows, objective = self.splits.validation.rows, settings.objective
        limit = progress.validation_seconds(settings)
        if limit or progress.validation_rows:
            rows = shuffled(rows, settings.seed)[: progress.validation_rows]
        answers: list[Answer] = []
        chunk = 16 if limit or progress.validation_rows else 64
        for part in self.evaluator.answers(self.learner.engine, rows, objective != "loss", chunk):
            answers += part
            if self.stopping:
                return None
            if limit and self.now() - started > limit and len(answers) < len(rows):
                logger.warning(
                    "To fit --max-seconds, validating on %d of %d rows.", len(answers), len(rows)
                )
                break
        if limit:
            progress.validation_rows = len(answers)
        progress.evaluation_seconds = self.now() - started
        return summarize(self.evaluator.task, rows[: len(answers)], answers, objective == "f1")

    def _validate(self) -> None:
        progress, metrics = self.progress, self._validation_metrics()
        if metrics is None:
            return
        if progress.step == 0:
            progress.initial_metrics = metrics
            if not math.isfinite(metrics["loss"]):
                raise RunError(
                    "The loss is not finite before any training. The model's weights are damaged, "
                    "or overflow in 16 bits: try --dtype float32."
                )
        improved = progress.step == 0 or self._merit(metrics) > self._merit(progress.best_metrics)
        progress.evaluated_step, progress.evaluated_at = progress.step, self.now()
        self._log({"metrics": metrics})
        logger.info("step %d: validation %s", progress.step, describe(metrics))
        divergence = self.health.after_evaluation(progress.step, metrics["loss"], improved, self.lr)
        self._handle(divergence)
        if (optimizer := self._self_tuning) and not divergence:
            optimizer.validated(improved)
        if improved and not divergence:
            progress.best_step, progress.best_metrics = progress.step, metrics
            # In this order the best weights are never ahead of the checkpoint, and if a crash
            # leaves them behind, the checkpoint holds them.
            self._save()
            self._save_best()

    def _merit(self, metrics: Metrics) -> tuple[float, float]:
        name = objective_metric(self.evaluator.task, self.settings.objective)
        return 0.0 if name == "loss" else metrics[name], -metrics["loss"]

    def _save(self) -> None:
        self.progress.seconds = self.elapsed()
        state = {"progress": asdict(self.progress), "health": asdict(self.health)}
        optimizer = self.learner.optimizer.state_dict()
        self.folder.save(self.learner.tensors, optimizer, state | {"identity": self.identity})

    def _save_best(self) -> None:
        self.folder.save_best(self.learner.tensors, self.learner.record)

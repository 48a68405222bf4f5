"""The training loop, for every method and task."""

from __future__ import annotations

import logging
import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from tqdm import tqdm

from adazeta.data.sampling import mixed_for, steps_per_epoch
from adazeta.data.splits import Splits
from adazeta.data.task import Row
from adazeta.errors import RunError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.findings import confusion, scored_samples, written_samples
from adazeta.evaluation.scoring import Answer, Metrics, objective_metric, summarize
from adazeta.methods.learner import LateReport, Learner, StepReport
from adazeta.methods.method import ValidationPlan
from adazeta.models.budget import retrying
from adazeta.runtime.ranks import Ranks
from adazeta.runtime.signals import Interrupts
from adazeta.settings import TrainSettings
from adazeta.training.checkpoint import Checkpoint
from adazeta.training.folder import RunFolder
from adazeta.training.health import Health
from adazeta.training.identity import Identity
from adazeta.training.progress import Progress
from adazeta.training.ranking import Ranking
from adazeta.training.results import StepLine, ValidationLine

logger = logging.getLogger(__name__)

_MOST_BACK_OFFS = 6
_FEW_ROWS = 32
_VAIN_VALIDATIONS = 2  # in a row, since one may be no better by chance
# Writing sample answers, before and after, takes these seconds, within these shares of a limit.
_SAMPLING_SECONDS, _LEAST_SAMPLING, _MOST_SAMPLING = 2.5, 0.01, 0.04


def describe(metrics: Metrics) -> str:
    return ", ".join(f"{name} {value:.4f}" for name, value in metrics.items())


@dataclass
class Loop:
    settings: TrainSettings
    learner: Learner
    plan: ValidationPlan
    evaluator: Evaluator
    splits: Splits
    folder: RunFolder
    identity: Identity
    started: float  # on the monotonic clock
    progress: Progress = field(default_factory=Progress)
    health: Health = field(default_factory=Health)
    interrupts: Interrupts = field(default_factory=Interrupts)

    def __post_init__(self) -> None:
        self.setup_seconds = self.elapsed()
        self._unread: LateReport | None = None  # of the last step
        self._last_loss = math.nan
        task = self.evaluator.task
        metric = objective_metric(task, self.settings.objective)
        heeds_accuracy = self.plan.heeds_accuracy and metric == "loss" and task.chooses
        self.ranking = Ranking(
            metric, heeds_accuracy, self.plan.heeds_accuracy and task.kind == "regression"
        )

    @property
    def _steps_per_epoch(self) -> int:
        return steps_per_epoch(len(self.splits.train.rows), self.settings.rows_per_step)

    @property
    def total_steps(self) -> int | None:
        return self.settings.total_steps(self._steps_per_epoch)

    def _has_learned_all(self) -> bool:
        """Whether a run that was given no length is only learning its rows by heart by now."""
        settings = self.settings
        has_length = settings.steps is not None or settings.epochs or settings.max_seconds
        if has_length or not self.plan.ends_early or settings.reward is not None:
            return False
        has_seen_all = self.progress.step >= self._steps_per_epoch
        return has_seen_all and self.health.evaluations_since_best >= _VAIN_VALIDATIONS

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
        self.learner.restore(checkpoint.learner)
        self.progress, self.health = checkpoint.progress, checkpoint.health
        self.started -= self.progress.seconds
        if self.progress.best_step == self.progress.step:
            self.folder.save_best(self.learner.weights)
        logger.info("Resuming from step %d.", self.progress.step)

    def run(self) -> None:
        progress = self.progress
        self.ranks.clock, self.ranks.signal = self.elapsed, lambda: self.interrupts.received
        self.ranks.compare(self.learner.trained)
        self.ranks.total(torch.empty(0))
        hidden = True if self.ranks.rank else None
        bar = tqdm(total=self.total_steps, initial=progress.step, unit="step", disable=hidden)
        with bar, self.interrupts.held():
            self._train(bar)
            self._catch_up()
            if not progress.diverged:
                self._save()
        if self.stopping and not progress.diverged:
            logger.warning("Stopped and saved at step %d. Continue with --resume.", progress.step)
            self.interrupts.deliver()
        elif self._has_learned_all():
            logger.info(
                "Ending at step %d, since the last %d validations were no better. "
                "To go on, add --resume and --steps.",
                *(progress.step, _VAIN_VALIDATIONS),
            )

    def _train(self, bar: tqdm[Any]) -> None:
        settings, progress = self.settings, self.progress
        recent_seconds = deque([0.0], 3)  # of the last steps, whose rows differ in length
        while not (progress.diverged or self.stopping):
            done = progress.is_out_of_time(settings.max_seconds, self.now(), max(recent_seconds))
            done |= self.total_steps is not None and progress.step >= self.total_steps
            done |= self._has_learned_all()
            scheduled = progress.is_due(settings, self.plan, self.now())
            if (done or scheduled) and self._unread:
                self._catch_up()
            elif (done or scheduled) and progress.evaluated_step < progress.step:
                self._validate(scheduled)
            elif done:
                return
            else:
                before = self.now()
                self._step()
                bar.set_postfix(loss=f"{self._last_loss:.4f}", refresh=False)
                bar.update(progress.step - bar.n)
                recent_seconds.append(self.now() - before)
                if progress.step % settings.save_every == 0:
                    self._catch_up()
                    if not progress.diverged:
                        self._save()

    def _launch(self) -> StepReport | LateReport:
        learner, progress = self.learner, self.progress
        rows = learner.batch_at(progress.step)
        time_left = progress.time_left(self.settings.max_seconds, self.now())
        return retrying(
            lambda: learner.step(rows, time_left), self.evaluator.budget, learner.release
        )

    def _step(self) -> None:
        """A GPU's report is read only once the next step is queued, so that it never idles."""
        progress, report = self.progress, self._launch()
        earlier, self._unread = self._unread, None
        if earlier and (divergence := self._read(earlier.wait())):
            self._back_off_or_stop(divergence)  # which undoes the step that was just queued
            return
        progress.step += 1
        progress.first_lr = progress.first_lr or self.learner.lr
        if isinstance(report, LateReport):
            self._unread = report
        elif divergence := self._read(report):
            self._back_off_or_stop(divergence)

    def _catch_up(self) -> None:
        """Read the last step's report, if that is still to be done."""
        earlier, self._unread = self._unread, None
        if earlier and (divergence := self._read(earlier.wait())):
            self._launch()  # as `_step` would have, so that the run goes on alike after any pause
            self._back_off_or_stop(divergence)

    def _read(self, report: StepReport) -> str | None:
        """Log the last step. Returns why the run has diverged, if it has."""
        self._last_loss = report.loss
        self.folder.log(
            StepLine(
                step=self.progress.step,
                loss=report.loss,
                projected_grads=report.projected_grads,
                lr=report.lr,
                reward=report.reward,
                length=report.length,
                seconds=round(self.elapsed(), 4),
            )
        )
        return self.health.after_step(self.progress.step, report)

    def _back_off_or_stop(self, divergence: str) -> None:
        progress = self.progress
        if progress.back_offs == _MOST_BACK_OFFS or not self.learner.back_off():
            progress.diverged = divergence
            return
        self.health.restart()
        progress.back_offs += 1
        logger.warning(
            "At step %d %s. Going back to the weights of step %d, at rate %.3g.",
            *(progress.step, divergence, progress.best_step, self.learner.lr),
        )

    def validation_rows(self) -> Sequence[Row]:
        """Under a time limit, as many as the first validation found to fit."""
        rows, fitting = self.splits.validation.rows, self.progress.validation_rows
        if fitting or (self.progress.step == 0 and self.settings.max_seconds):
            return mixed_for(self.evaluator.task, rows, self.settings.seed)[:fitting]
        return rows

    def write_samples(self) -> list[str]:
        limit = self.settings.max_seconds
        seconds = limit and min(
            max(_SAMPLING_SECONDS, _LEAST_SAMPLING * limit), _MOST_SAMPLING * limit
        )
        return written_samples(self.evaluator, self.learner.engine, self.validation_rows(), seconds)

    def _validation_answers(self, rows: Sequence[Row]) -> list[Answer] | None:
        """None if interrupted. Under a time limit, the first one settles how many rows fit."""
        settings, progress, started = self.settings, self.progress, self.now()
        objective, limit = settings.objective, None
        if progress.step == 0 and settings.max_seconds:
            limit = self.plan.time_share * settings.max_seconds
        answers: list[Answer] = []
        chunk = 64
        if limit or progress.validation_rows:  # decoding a few rows takes about as long as one
            chunk = 8 if self.learner.setup.judges_answers else min(8, settings.rows_per_step)
        for part in self.evaluator.answers(self.learner.engine, rows, objective != "loss", chunk):
            answers += part
            if self.stopping:
                return None
            # A row of classes or scores says little, so a few more are worth their time.
            too_few = not self.evaluator.task.writes and len(answers) < _FEW_ROWS
            spent = (self.now() - started) / (2 if too_few and self.plan.by_clock else 1)
            if limit and spent > limit and len(answers) < len(rows):
                logger.warning(
                    "To fit --max-seconds, validating on %d of %d rows.", len(answers), len(rows)
                )
                break
        if limit:
            progress.validation_rows = len(answers)
        progress.evaluation_seconds = self.now() - started
        return answers

    def _note_answers(self, rows: Sequence[Row], answers: Sequence[Answer]) -> None:
        """Keep what the report shows of the best weights so far."""
        task, progress = self.evaluator.task, self.progress
        if task.labels:
            progress.best_confusion = confusion(rows, answers)
        elif task.rewarded or not task.writes:
            progress.best_samples = scored_samples(rows, answers)
        elif progress.step == 0:  # the best weights write theirs once, at the end
            started = self.elapsed()
            progress.best_samples = self.write_samples()
            progress.sample_seconds = self.ranks.from_first(self.elapsed() - started)
        if progress.step == 0:
            progress.first_samples = progress.best_samples

    def _validate(self, scheduled: bool) -> None:
        """A validation that is not `scheduled` closes the run. It can choose the best weights, but
        it does not steer the learner: a run that is extended must go as an unbroken one would.
        """
        progress, rows = self.progress, self.validation_rows()
        self.learner.engine.uncached.release()  # or a step's buffers would lie beside its own
        if (answers := self._validation_answers(rows)) is None:
            return
        rows = rows[: len(answers)]
        metrics = summarize(self.evaluator.task, rows, answers, self.settings.objective == "f1")
        if progress.step == 0:
            progress.initial_metrics = metrics
            if not math.isfinite(metrics["loss"]):
                raise RunError(
                    "The loss is not finite before any training. The model's weights are damaged, "
                    "or overflow in 16 bits: try --dtype float32."
                )
        progress.evaluated_step, progress.evaluated_at = progress.step, self.now()
        seconds = round(self.elapsed(), 4)
        self.folder.log(ValidationLine(step=progress.step, metrics=metrics, seconds=seconds))
        logger.info("step %d: validation %s", progress.step, describe(metrics))
        if divergence := self.health.after_validation(
            progress.step, metrics, progress.best_metrics
        ):
            self._back_off_or_stop(divergence)
            return
        if scheduled:
            self._steer(metrics)
        if self.ranking.is_new_best(metrics, progress, len(rows)):
            progress.best_step, progress.best_metrics = progress.step, metrics
            self._note_answers(rows, answers)
            # In this order the best weights are never ahead of the checkpoint, and if a crash
            # leaves them behind, the checkpoint holds them.
            self._save()
            self.folder.save_best(self.learner.weights)

    def _steer(self, metrics: Metrics) -> None:
        progress = self.progress
        best = progress.best_scheduled or progress.best_metrics
        improved = self.ranking.beats(metrics, best)
        progress.best_scheduled = metrics if improved else best
        self.health.note_progress(improved or not self.learner.lr)
        self.learner.validated(improved)

    def _save(self) -> None:
        self.progress.seconds = self.elapsed()
        self.folder.save(self.learner, self.progress, self.health, self.identity)

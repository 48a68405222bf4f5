"""The training loop, for every method and task."""

from __future__ import annotations

import copy
import logging
import math
import time
from collections import deque
from dataclasses import asdict
from functools import partial

import torch

from adazeta.compat import linear_range
from adazeta.data.splits import Splits
from adazeta.errors import RunError
from adazeta.evaluation.metrics import Metrics
from adazeta.methods.method import Learner, PendingReport, StepReport
from adazeta.methods.plan import sizing_examples
from adazeta.models.budget import retrying
from adazeta.nn.record import AdapterRecord
from adazeta.nn.storage import WEIGHTS_FILE
from adazeta.ops.mapped_files import WatchedFiles
from adazeta.runtime.signals import Interrupts
from adazeta.training.checkpoint import Checkpoint, Identity, Progress
from adazeta.training.divergence import Health
from adazeta.training.monitor import Monitor
from adazeta.training.run_files import Ending, StepLine, ValidationLine
from adazeta.training.run_folder import RunFolder
from adazeta.training.validation import Validated, Validator

logger = logging.getLogger(__name__)

_MAX_BACK_OFFS = 6
_PATIENCE = 3  # validations in a row that are no better; one or two may be so by chance
_SAMPLED_PATIENCE, _TIED_STEPS = 100, 10  # steps


def describe(metrics: Metrics) -> str:
    return ", ".join(f"{name} {value:.4f}" for name, value in metrics.items())


class Loop:
    def __init__(
        self,
        learner: Learner,
        splits: Splits,
        folder: RunFolder,
        record: AdapterRecord,
        identity: Identity,
        monitor: Monitor,
        model_files: WatchedFiles,
        started: float,
    ) -> None:
        """`started` is when the model had loaded, on the monotonic clock."""
        self.learner, self.plan, self.ranks = learner, learner.plan, learner.ranks
        self.evaluator, self.folder, self.monitor = learner.setup.evaluator, folder, monitor
        self.record, self.identity, self.model_files = record, identity, model_files
        self.progress, self.health, self.interrupts = Progress(), Health(), Interrupts()
        self.validator = Validator(learner, splits, self.now)
        self.started = started
        examples, rows = sizing_examples(learner.setup.encoder, splits.train, self.plan.seed)
        self._row_tokens = sum(example.tokens for example in examples) / rows
        self.setup_seconds = self.elapsed()
        self._pending: PendingReport | None = None  # of the last step

    def elapsed(self) -> float:
        return time.monotonic() - self.started

    def now(self) -> float:
        """The time that decisions go by. It is the same on all ranks."""
        return self.elapsed() if self.ranks.size == 1 else self.ranks.seconds

    @property
    def time_left(self) -> float:
        """The share of a time limit that is left for steps."""
        limit = self.plan.seconds
        return 1.0 if limit is None else 1 - (self.progress.evaluation_seconds + self.now()) / limit

    @property
    def stopping(self) -> bool:
        return bool(self.interrupts.received) if self.ranks.size == 1 else self.ranks.stopping

    def restore(self, checkpoint: Checkpoint) -> None:
        """The learner holds the checkpoint's weights and state already."""
        self.progress, self.health = checkpoint.progress, checkpoint.health
        self.started -= self.progress.seconds
        if self.progress.best_step == self.progress.step:
            self._save_best()
        logger.info("Resuming from step %d.", self.progress.step)
        if self.evaluator.rewards:
            latest = {name: t.clone() for name, t in self.learner.weights.tensors.items()}
            self._score_the_best_again()
            self.learner.load_weights(latest, self.folder.path)

    def load_best(self) -> None:
        if self.progress.best_step != self.progress.step:
            best = self.ranks.from_first(self.folder.best_weights())
            if self.record.kind == "lora":
                best = linear_range.as_lora_weights(self.evaluator.model, best)
            self.learner.load_weights(best, self.folder.path / WEIGHTS_FILE)

    def _score_the_best_again(self) -> None:
        """Nothing shows whether a reward's function is still the same."""
        progress = self.progress
        self.load_best()
        self._tell_rewards(progress.best_step)
        found = self.validator(progress)
        if found and found.metrics["reward"] != progress.best_metrics["reward"]:
            logger.warning(
                "The best weights' reward was %.4g and is now %.4g. Later ones must beat that.",
                *(progress.best_metrics["reward"], found.metrics["reward"]),
            )
            progress.best_metrics, progress.best_scheduled = found.metrics, None
            self.health.restart()

    def _tell_rewards(self, step: int) -> None:
        if rewards := self.evaluator.rewards:
            # Under a time limit, the steps to come are a guess.
            total = self.plan.steps or max(round(step / max(1 - self.time_left, 1e-9)), step + 1)
            rewards.move_to(step, total, self.plan.steps_per_epoch)

    def run(self) -> Ending:
        """Returns why it has ended."""
        self.ranks.broadcast_with_totals(self.elapsed, lambda: self.interrupts.received)
        self.ranks.compare(self.learner.trained)
        self.ranks.total(torch.empty(0))
        with self.interrupts.held():
            with self.monitor.training(self.plan, self.progress.step, self._row_tokens):
                ending = self._train()
                self._read_pending()
            if self.progress.diverged:
                return "diverged"
            self._save()
            if self.stopping:
                self._keep_the_latest_if_better()
                return "stopped"
        return ending

    def _keep_the_latest_if_better(self) -> None:
        """Validate the latest weights after a signal, and save them if they are better. It leaves
        no trace in the log or the checkpoint.
        """
        progress = self.progress = copy.deepcopy(self.progress)
        if 0 <= progress.evaluated_step < progress.step:
            logger.warning("Stopping. Validating the latest weights; Ctrl-C again skips that.")
            found = self.validator(progress)
            if found and self._is_to_be_kept(found):
                self.validator.note_best(found, progress)
                self.model_files.check()
                self.folder.set_the_best_aside()
                self._save_best()

    def _is_to_be_kept(self, found: Validated) -> bool:
        """Validation rows that all earn the top reward can show no further gain, so later wins."""
        is_better = self.validator.is_to_be_kept(found, self.progress)
        return is_better or self.health.is_top_reward(found.metrics)

    def _limit_reached(self, step_seconds: float) -> Ending | None:
        """A time limit leaves room for one more step, the last validation and the results."""
        plan, progress = self.plan, self.progress
        if plan.steps is not None and progress.step >= plan.steps:
            return "steps"
        needed = step_seconds + 1.1 * progress.evaluation_seconds + progress.sample_seconds
        if plan.seconds and self.now() + needed + min(0.05 * plan.seconds, 2) > plan.seconds:
            return "time"
        return None

    def _nothing_left(self) -> Ending | None:
        plan, progress = self.plan, self.progress
        if not plan.ends_early:
            return None
        is_stuck = self.health.evaluations_since_best >= _PATIENCE
        is_at_the_top = is_stuck and self.health.is_top_reward(progress.best_metrics)
        if is_at_the_top and self.health.samples_are_near_the_top:
            return "learned"
        if plan.samples:  # greedy answers can stay the same for long while the samples improve
            is_stuck &= progress.step - self.health.improved_step >= _SAMPLED_PATIENCE
            is_stuck |= self.health.tied_in_a_row >= _TIED_STEPS
        if is_stuck and progress.step >= plan.steps_per_epoch:
            return "no gain"
        if plan.checks_at(progress.step) and self.learner.lr:
            self._read_pending()
            with self.monitor.doing("validating"):
                return "learned" if self.validator.has_learned_all(progress) else None
        return None

    def _train(self) -> Ending:
        plan, progress = self.plan, self.progress
        recent_seconds = deque([0.0], 3)  # of the last steps, whose rows differ in length
        while not (progress.diverged or self.stopping):
            if plan.validates_at(progress.step, self.validator.row_count(progress)):
                self._validate(scheduled=True)
            if progress.diverged or self.stopping:
                break
            limit_reached = partial(self._limit_reached, max(recent_seconds))
            if ending := limit_reached() or self._nothing_left() or limit_reached():
                self._validate(scheduled=False)
                return ending
            before = self.now()
            self._step()
            recent_seconds.append(self.now() - before)
            if progress.step % plan.save_every == 0:
                self._read_pending()
                if not progress.diverged:
                    self._save()
        return "stopped"

    def _launch(self) -> StepReport | PendingReport:
        learner, step, time_left = self.learner, self.progress.step, self.time_left
        rows = learner.batch_at(step)
        self._tell_rewards(step)
        return retrying(
            lambda: learner.step(rows, step, time_left), self.evaluator.budget, learner.release
        )

    def _step(self) -> None:
        """A GPU's report is read only once the next step is queued, so that it never idles."""
        progress, report = self.progress, self._launch()
        earlier, self._pending = self._pending, None
        if earlier and (divergence := self._read(earlier.wait())):
            self._back_off_or_stop(divergence)  # which undoes the step that was just queued
            return
        progress.step += 1
        progress.first_lr = progress.first_lr or self.learner.lr
        if isinstance(report, PendingReport):
            self._pending = report
        elif divergence := self._read(report):
            self._back_off_or_stop(divergence)

    def _read_pending(self) -> None:
        """Read the last step's report, if that is still to be done."""
        earlier, self._pending = self._pending, None
        if earlier and (divergence := self._read(earlier.wait())):
            self._launch()  # as `_step` would have, so that the run goes on alike after any pause
            self._back_off_or_stop(divergence)

    def _read(self, report: StepReport) -> str | None:
        """Log the last step. Returns why the run has diverged, if it has."""
        self._log(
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
        if progress.back_offs == _MAX_BACK_OFFS or not self.learner.back_off():
            progress.diverged = divergence
            return
        self.health.restart()
        progress.back_offs += 1
        logger.warning(
            "At step %d %s. Going back to the weights of step %d, at rate %.3g.",
            *(progress.step, divergence, progress.best_step, self.learner.lr),
        )

    def _log(self, line: StepLine | ValidationLine) -> None:
        self.model_files.check()
        self.folder.log(line)
        self.monitor.note(line)

    def _validate(self, scheduled: bool) -> None:
        """A closing validation can choose the weights, but it does not steer the learner: a run
        that is extended must go as an unbroken one would.
        """
        progress = self.progress
        self._read_pending()
        if progress.diverged or progress.evaluated_step == progress.step:
            return
        self._tell_rewards(progress.step)
        with self.monitor.doing("validating"):
            if (found := self.validator(progress, lambda: self.stopping)) is None:
                return
        metrics = found.metrics
        if progress.step == 0:
            progress.initial_metrics = metrics
            if not math.isfinite(metrics["loss"]):
                raise RunError(
                    "The loss is not finite before any training. The model's weights are damaged, "
                    "or overflow in 16 bits: try --dtype float32."
                )
        progress.evaluated_step = progress.step
        seconds = round(self.elapsed(), 4)
        self._log(ValidationLine(step=progress.step, metrics=metrics, seconds=seconds))
        logger.info("step %d: %s %s", progress.step, self.plan.scored_rows, describe(metrics))
        best = progress.best_scheduled or progress.best_metrics
        if divergence := self.health.after_validation(progress.step, metrics, best):
            self._back_off_or_stop(divergence)
            return
        if scheduled:
            self._update_patience(metrics, best)
        if self._is_to_be_kept(found):
            self.validator.note_best(found, progress)
            # In this order the best weights are never ahead of the checkpoint, and if a crash
            # leaves them behind, the checkpoint holds them.
            self._save()
            self._save_best()

    def _update_patience(self, metrics: Metrics, best: Metrics) -> None:
        progress, validator = self.progress, self.validator
        can_tell = validator.picks(progress) or self.plan.scored_rows == "training"
        improved = not can_tell or validator.ranking.beats(metrics, best)
        progress.best_scheduled = metrics if improved else best
        self.learner.validated(improved)
        self.health.note_progress(progress.step, improved or not self.learner.lr)

    def _save_best(self) -> None:
        self.folder.save_best(self.learner.weights.tensors, self.record, self.progress.step)

    def _save(self) -> None:
        self.model_files.check()
        self.progress.seconds, learner = self.elapsed(), self.learner
        parts = self.record, learner.weights.tensors, asdict(self.plan), learner.state()
        self.folder.save(Checkpoint(*parts, self.progress, self.health, self.identity))

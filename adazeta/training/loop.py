"""The training loop, for every method and task."""

from __future__ import annotations

import logging
import math
import time
from collections import deque
from dataclasses import dataclass, field

import torch

from adazeta.data.sampling import steps_per_epoch
from adazeta.data.splits import Splits
from adazeta.errors import RunError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.scoring import Metrics, objective_metric
from adazeta.methods.learner import LateReport, Learner, StepReport
from adazeta.methods.method import ValidationPlan
from adazeta.models.budget import retrying
from adazeta.nn.storage import WEIGHTS_FILE
from adazeta.runtime.ranks import Ranks
from adazeta.runtime.signals import Interrupts
from adazeta.settings import TrainSettings
from adazeta.training.checkpoint import Checkpoint
from adazeta.training.folder import RunFolder
from adazeta.training.health import Health
from adazeta.training.identity import Identity
from adazeta.training.progress import TELLING_ROWS, Progress
from adazeta.training.ranking import Ranking
from adazeta.training.results import StepLine, ValidationLine
from adazeta.training.validation import Validator
from adazeta.training.watch import Watch

logger = logging.getLogger(__name__)

_MOST_BACK_OFFS = 6
_VAIN_VALIDATIONS = 2  # in a row, since one may be no better by chance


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
    watch: Watch
    started: float  # on the monotonic clock
    progress: Progress = field(default_factory=Progress)
    health: Health = field(default_factory=Health)
    interrupts: Interrupts = field(default_factory=Interrupts)

    def __post_init__(self) -> None:
        self.setup_seconds = self.elapsed()
        self._unread: LateReport | None = None  # of the last step
        self.validator = Validator(
            self.settings,
            self.learner,
            self.plan,
            self.evaluator,
            self.splits.validation,
            self.now,
        )

    @property
    def ranking(self) -> Ranking:
        task, fitting = self.evaluator.task, self.progress.validation_rows
        metric = objective_metric(task, self.settings.objective)
        # On the few rows that a short time allows, one answer would outweigh any gain in the loss.
        is_cut_short = fitting and fitting < min(TELLING_ROWS, len(self.splits.validation.rows))
        heeds_accuracy = self.plan.heeds_accuracy and metric == "loss" and task.chooses
        noisy_loss = self.plan.heeds_accuracy and task.is_regression
        return Ranking(metric, heeds_accuracy and not is_cut_short, noisy_loss)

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
            self.folder.save_best(self.learner.weights, self.progress.step)
        logger.info("Resuming from step %d.", self.progress.step)
        if self.evaluator.rewards:
            self._score_the_best_again()
            self.learner.load_weights(checkpoint.learner.weights, checkpoint.learner.path)

    def load_best(self) -> None:
        if self.progress.best_step != self.progress.step:
            best = self.ranks.from_first(self.folder.best_weights())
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
            spent = 1 - self.progress.time_left(self.settings.max_seconds, self.now())
            total = self.total_steps or max(round(step / max(spent, 1e-9)), step + 1)
            rewards.move_to(step, total, self._steps_per_epoch)

    def run(self) -> None:
        progress = self.progress
        self.ranks.clock, self.ranks.signal = self.elapsed, lambda: self.interrupts.received
        self.ranks.compare(self.learner.trained)
        self.ranks.total(torch.empty(0))
        with self.interrupts.held():
            with self.watch.training(progress.step, self.total_steps):
                self._train()
                self._catch_up()
            if not progress.diverged:
                self._save()
            if self.stopping and not progress.diverged:
                self._leave_usable_weights()
                self.interrupts.deliver()
        if self._has_learned_all():
            logger.info(
                "Ending at step %d, since the last %d validations were no better. "
                "To go on, add --resume and --steps.",
                *(progress.step, _VAIN_VALIDATIONS),
            )

    def _leave_usable_weights(self) -> None:
        """After a signal. It leaves no trace in the log or the checkpoint."""
        progress, kept = self.progress, self.progress.best_step
        if 0 <= progress.evaluated_step < progress.step:
            logger.warning("Stopping. Validating the latest weights; Ctrl-C again skips that.")
            found = self.validator(progress)
            if found and self.ranking.is_new_best(found.metrics, progress, len(found.rows)):
                self.folder.save_in_place_of_best(self.learner.weights, kept := progress.step)
        if self.folder.holds_an_old_run:
            logger.warning("Stopped with nothing learned, so the old run stays in its folder.")
            return
        logger.warning(
            "Stopped and saved at step %d. The adapters are %s. Continue with --resume.",
            *(progress.step, f"those of step {kept}" if kept > 0 else "still untrained"),
        )

    def _train(self) -> None:
        settings, progress = self.settings, self.progress
        recent_seconds = deque([0.0], 3)  # of the last steps, whose rows differ in length
        rows = len(self.splits.validation.rows)
        while not (progress.diverged or self.stopping):
            done = progress.is_out_of_time(settings.max_seconds, self.now(), max(recent_seconds))
            done |= self.total_steps is not None and progress.step >= self.total_steps
            done |= self._has_learned_all()
            scheduled = progress.is_due(settings, self.plan, self.now())
            looks = progress.is_worth_a_look(settings, self.plan, self.now(), rows)
            if (done or scheduled or looks) and self._unread:
                self._catch_up()
            elif (done or scheduled or looks) and progress.evaluated_step < progress.step:
                self._validate(scheduled, done)
            elif done:
                return
            else:
                before = self.now()
                self._step()
                recent_seconds.append(self.now() - before)
                if progress.step % settings.save_every == 0:
                    self._catch_up()
                    if not progress.diverged:
                        self._save()

    def _launch(self) -> StepReport | LateReport:
        learner, progress = self.learner, self.progress
        rows = learner.batch_at(progress.step)
        self._tell_rewards(progress.step)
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
        if progress.back_offs == _MOST_BACK_OFFS or not self.learner.back_off():
            progress.diverged = divergence
            return
        self.health.restart()
        progress.back_offs += 1
        logger.warning(
            "At step %d %s. Going back to the weights of step %d, at rate %.3g.",
            *(progress.step, divergence, progress.best_step, self.learner.lr),
        )

    def _log(self, line: StepLine | ValidationLine) -> None:
        self.folder.log(line)
        self.watch.note(line)

    def _validate(self, scheduled: bool, is_last: bool) -> None:
        """A validation that is not `scheduled` can choose the best weights, but it does not steer
        the learner: a run that is extended must go as an unbroken one would.
        """
        progress = self.progress
        self._tell_rewards(progress.step)
        with self.watch.doing("validating"):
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
        progress.evaluated_step, progress.evaluated_at = progress.step, self.now()
        seconds = round(self.elapsed(), 4)
        self._log(ValidationLine(step=progress.step, metrics=metrics, seconds=seconds))
        logger.info("step %d: validation %s", progress.step, describe(metrics))
        if scheduled or is_last:
            best = progress.best_scheduled or progress.best_metrics
            if divergence := self.health.after_validation(progress.step, metrics, best):
                self._back_off_or_stop(divergence)
                return
        if scheduled and self._steer(metrics):
            return
        if self.ranking.is_new_best(metrics, progress, len(found.rows)):
            self.validator.note_best(found, progress)
            # In this order the best weights are never ahead of the checkpoint, and if a crash
            # leaves them behind, the checkpoint holds them.
            self._save()
            self.folder.save_best(self.learner.weights, progress.step)

    def _steer(self, metrics: Metrics) -> bool:
        """True if the learner has gone back to its best weights, for a new stage."""
        progress = self.progress
        best = progress.best_scheduled or progress.best_metrics
        improved = self.ranking.beats(metrics, best)
        progress.best_scheduled = metrics if improved else best
        begins_anew = self.learner.validated(improved)
        self.health.note_progress(improved or begins_anew or not self.learner.lr)
        return begins_anew

    def _save(self) -> None:
        self.progress.seconds = self.elapsed()
        self.folder.save(self.learner, self.progress, self.health, self.identity)

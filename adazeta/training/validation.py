"""Validating: which rows, which weights they choose, and what the report keeps of their answers."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import torch

from adazeta.data import general
from adazeta.data.sampling import mixed_for
from adazeta.data.splits import ENOUGH_ROWS, Split, Splits
from adazeta.data.task import Row
from adazeta.evaluation.evaluator import general_drift
from adazeta.evaluation.metrics import Answer, Metrics, objective_metric, summarize_by_file
from adazeta.evaluation.samples import (
    SCORED_SAMPLES,
    Findings,
    answer_in_words,
    confusion,
    samples_of,
    unended_share,
    worst_places,
    write_samples,
)
from adazeta.methods.method import Learner
from adazeta.training.checkpoint import Progress

logger = logging.getLogger(__name__)

# Choosing among weights.
_LOSS_WEIGHT = 0.2  # beside accuracy. A model that grows sure of itself can gain in both.
_DISAGREEMENT = 0.1  # about the share of rows that two good checkpoints answer differently
_SQUARED_ERROR_NOISE = 0.5  # relative variance of the difference of two checkpoints' on one row
# A row is learned if its whole answer costs fewer nats. Under ln 2, greedy decoding writes it.
_LEARNED = 0.4

# Shares of a time limit.
_VALIDATION_SHARE = 0.04  # for one validation; half of it once that has twice ENOUGH_ROWS
_SLOW_METHODS_SHARE = 0.1  # they validate seldom
_DRIFT_SHARE = 0.02
# Writing sample answers, before and after, takes these seconds, within these shares of a limit.
_SAMPLING_SECONDS, _LEAST_SAMPLING, _MAX_SAMPLING = 2.5, 0.01, 0.04
_LAST_SAMPLING = 3  # times the first: it has the worst rows too, and sees if answers stop
_DRIFT_TOKENS = 100  # that measuring reads for each chat, in its two passes


@dataclass(frozen=True)
class Ranking:
    metric: str  # the objective's, or "loss"
    heeds_accuracy: bool  # whether accuracy counts beside the loss
    noisy_loss: bool = False  # a squared error is: a few rows make most of it
    sft_weight: float = 0.0  # of a preference's chosen answers

    def _merit(self, metrics: Metrics) -> tuple[float, float]:
        """The loss settles a tie."""
        loss = metrics["loss"] + self.sft_weight * metrics.get("chosen_loss", 0.0)
        if self.metric != "loss":
            return metrics[self.metric], -loss
        if self.heeds_accuracy:
            return metrics["accuracy"] - _LOSS_WEIGHT * loss, -loss
        return 0.0, -loss

    def beats(self, metrics: Metrics, other: Metrics) -> bool:
        """`other` is empty before the first validation."""
        return not other or self._merit(metrics) > self._merit(other)

    def _replaces_untrained(self, metrics: Metrics, untrained: Metrics, noise: float) -> bool:
        """A few rows must not cost a run all that it has learned: neither some that are wrong and
        sure, nor a draw so easy that no gain could show on it.
        """
        is_easy = untrained["accuracy"] + 2 * noise > 1 and metrics != untrained
        is_near = self._merit(metrics)[0] > self._merit(untrained)[0] - 2 * noise
        return (is_easy and is_near) or metrics["accuracy"] > untrained["accuracy"] + noise

    def is_new_best(self, metrics: Metrics, progress: Progress, rows: int) -> bool:
        """Where one row can tip the scale, later weights also win a tie within the noise of so
        many rows. For accuracy that is doubled if their loss is the lowest.
        """
        if self.beats(metrics, progress.best_metrics):
            return True
        earlier = progress.best_metrics, progress.best_scheduled or progress.best_metrics
        least_loss = min(each["loss"] for each in earlier)
        noise = math.sqrt(_DISAGREEMENT / rows)
        keeps_nothing = self.heeds_accuracy and progress.best_step == 0
        if keeps_nothing and self._replaces_untrained(metrics, progress.best_metrics, noise):
            return True
        if not self.beats(metrics, progress.initial_metrics):
            return False
        if self.noisy_loss:
            return metrics["loss"] < least_loss * (1 + math.sqrt(_SQUARED_ERROR_NOISE / rows))
        if not self.heeds_accuracy:
            return False
        top = max(self._merit(each)[0] for each in earlier)
        return self._merit(metrics)[0] > top - noise * (2 if metrics["loss"] < least_loss else 1)


@dataclass(frozen=True)
class Validated:
    rows: Sequence[Row]
    answers: Sequence[Answer]
    metrics: Metrics


class Validator:
    def __init__(self, learner: Learner, splits: Splits, now: Callable[[], float]) -> None:
        self.learner, self.plan, self.evaluator = learner, learner.plan, learner.setup.evaluator
        self.splits, self.split, self.now = splits, splits.scored, now
        task, is_quick = self.evaluator.task, self.plan.learns_quickly
        metric = objective_metric(task, self.plan.objective)
        self.ranking = Ranking(
            metric,
            heeds_accuracy=is_quick and metric == "loss" and task.chooses,
            noisy_loss=is_quick and task.is_regression,
            sft_weight=self.plan.sft_weight,
        )

    def rows(self, progress: Progress) -> Sequence[Row]:
        """Under a time limit, as many as the first validation found to fit."""
        fitting = progress.validation_rows
        if fitting or (progress.step == 0 and self.plan.seconds):
            return mixed_for(self.evaluator.task, self.split.rows, self.plan.seed)[:fitting]
        return self.split.rows

    def row_count(self, progress: Progress) -> int:
        return progress.validation_rows or len(self.split.rows)

    def picks(self, progress: Progress) -> bool:
        """Whether validations choose the weights that are kept."""
        return self.plan.keeps == "best" and self.row_count(progress) >= ENOUGH_ROWS

    def is_to_be_kept(self, found: Validated, progress: Progress) -> bool:
        if progress.step == 0 or self.picks(progress):
            return self.ranking.is_new_best(found.metrics, progress, len(found.rows))
        # The last weights are kept, if they have learned anything.
        if self.plan.scored_rows == "training":
            return self.ranking.beats(found.metrics, progress.initial_metrics)
        return found.metrics != progress.initial_metrics

    def _is_learned(self, answer: Answer) -> bool:
        if self.evaluator.task.compares:
            return answer.value > 0 and answer.chosen_loss * answer.length < _LEARNED
        return answer.loss * answer.length < _LEARNED

    def has_learned_all(self, progress: Progress) -> bool:
        """Whether the model gives the answer of every validation row, and of a sample of the
        training rows. It stops at the first that it does not, and tries that first the next time.
        """
        task, splits = self.evaluator.task, self.splits
        if task.rewarded or task.is_regression:
            return False
        held_out = self.rows(progress) if splits.validation and self.picks(progress) else ()
        rows = [*splits.training_sample.rows, *held_out]
        order = [(progress.unlearned_row + at) % len(rows) for at in range(len(rows))]
        done, deadline = 0, self.now() + 2 * _VALIDATION_SHARE * (self.plan.seconds or math.inf)
        while done < len(rows) and self.now() < deadline:
            places = order[done : 2 * done + 1]
            parts = self.evaluator.answers(
                self.learner.engine.uncached, [rows[at] for at in places], False
            )
            for place, answer in zip(places, (a for part in parts for a in part), strict=True):
                if not self._is_learned(answer):
                    progress.unlearned_row = place
                    return False
            done += len(places)
        return done == len(rows)

    @property
    def sampling_seconds(self) -> float | None:
        limit = self.plan.seconds
        return limit and min(max(_SAMPLING_SECONDS, _LEAST_SAMPLING * limit), _MAX_SAMPLING * limit)

    def _is_out_of_time(self, rows: int, seconds: float) -> bool:
        """Whether the first validation must stop after `rows` rows. If enough to choose by cannot
        fit, a few will do for the report.
        """
        share = seconds / (self.plan.seconds or math.inf)
        if not self.plan.learns_quickly:
            return share > _SLOW_METHODS_SHARE
        if rows < ENOUGH_ROWS:
            return share * ENOUGH_ROWS / rows > _VALIDATION_SHARE
        return share > _VALIDATION_SHARE / (1 if rows < 2 * ENOUGH_ROWS else 2)

    def _answers(
        self, rows: Sequence[Row], progress: Progress, stopping: Callable[[], bool]
    ) -> list[Answer] | None:
        """Under a time limit, the first validation settles how many rows fit."""
        plan, started, answers = self.plan, self.now(), list[Answer]()
        is_timed, chunk = progress.evaluated_step < 0 and plan.seconds, 64
        if is_timed or progress.validation_rows:  # decoding a few rows takes about as long as one
            chunk = 8 if plan.samples else min(8, plan.batch_size)
        for part in self.evaluator.answers(
            self.learner.engine, rows, plan.objective != "loss", chunk
        ):
            answers += part
            if stopping():
                return None
            is_late = is_timed and self._is_out_of_time(len(answers), self.now() - started)
            if is_late and len(answers) < len(rows):
                logger.warning(
                    "To fit --max-seconds, scoring %d of %d rows%s.",
                    *(len(answers), len(rows)),
                    ", and keeping the last weights" * (len(answers) < ENOUGH_ROWS),
                )
                break
        if is_timed:
            progress.validation_rows = len(answers)
        progress.evaluation_seconds = self.now() - started
        return answers

    def __call__(self, progress: Progress, stopping: Callable[[], bool] = bool) -> Validated | None:
        """Validate the current weights. None if it was told to stop."""
        self.learner.engine.uncached.release()  # or a step's buffers would lie beside its own
        rows = self.rows(progress)
        with nullcontext() if progress.step else self.evaluator.reference.before_training():
            answers = self._answers(rows, progress, stopping)
        if answers is None:
            return None
        rows = rows[: len(answers)]
        return Validated(rows, answers, self._summary(self.split, rows, answers))

    def _summary(self, split: Split, rows: Sequence[Row], answers: Sequence[Answer]) -> Metrics:
        names, wants_f1 = [part.name for part in split.files], self.plan.objective == "f1"
        return summarize_by_file(self.evaluator.task, rows, answers, names, wants_f1)

    def _in_full(self, split: Split, answers: Sequence[Answer]) -> Metrics:
        metrics = self._summary(split, split.rows, answers)
        return self.evaluator.with_own_metrics(metrics, split.rows, answers)

    def in_full(self, split: Split) -> Validated:
        """With written answers too, where the task has those, and the user's own metrics."""
        answers = self.evaluator.all_answers(self.learner.engine, split.rows)
        return Validated(split.rows, answers, self._in_full(split, answers))

    def of_the_base(self, split: Split) -> Metrics | None:
        answers = self.evaluator.base_answers(self.learner.engine, split.rows)
        return self._in_full(split, answers) if answers else None

    def note_best(self, found: Validated, progress: Progress) -> None:
        """Keep what the report shows of the best weights so far."""
        task, rows, answers = self.evaluator.task, found.rows, found.answers
        progress.best_step, progress.best_metrics = progress.step, found.metrics
        progress.worst_rows = worst_places(answers)
        if task.labels:
            progress.best_confusion = confusion(rows, answers)
        if task.rewarded or not task.writes:
            shown = list(map(answer_in_words, rows, answers))
            progress.best_samples = [] if task.labels else shown[:SCORED_SAMPLES]
            progress.worst_samples = [shown[place] for place in progress.worst_rows]
        elif progress.step == 0:  # the best weights write theirs once, at the end
            prompts_seconds = progress.sample_rows * progress.evaluation_seconds / len(rows)
            if prompts_seconds > (self.sampling_seconds or math.inf):
                progress.sample_rows = 1
            started, first = self.now(), rows[: progress.sample_rows]
            written = write_samples(
                self.evaluator, self.learner.engine, first, self.sampling_seconds
            )
            progress.best_samples = list(map(self.evaluator.generator.text_of, written))
            self.evaluator.ranks.total(torch.empty(0))  # for the clock
            times = _LAST_SAMPLING if progress.sample_rows > 1 else 1
            progress.sample_seconds = times * (self.now() - started)
        if progress.step == 0:
            progress.first_samples = progress.best_samples
            self._plan_drift(rows, progress)

    def _plan_drift(self, rows: Sequence[Row], progress: Progress) -> None:
        """Under a time limit it is measured on as many prompts as fit, going by this validation."""
        if not ((limit := self.plan.seconds) and self.evaluator.task.writes):
            return
        tokens = sum(self.evaluator.encoder(row).tokens for row in rows)
        each = _DRIFT_TOKENS * progress.evaluation_seconds / tokens
        progress.general_prompts = min(
            int(_DRIFT_SHARE * limit / max(each, 1e-6)), len(general.MEASURED)
        )
        progress.sample_seconds += progress.general_prompts * each

    def general_drift(self, progress: Progress) -> float | None:
        """The learner must hold the best weights."""
        if progress.best_step <= 0:
            return None
        return general_drift(self.evaluator, self.learner.engine, progress.general_prompts)

    def last_findings(self, progress: Progress) -> Findings:
        """The learner must hold the best weights."""
        evaluator, engine, rows = self.evaluator, self.learner.engine, self.rows(progress)
        task, worst_rows = evaluator.task, [rows[place] for place in progress.worst_rows]
        after, worst, unended = progress.best_samples, progress.worst_samples, None
        if task.writes and not task.rewarded:
            has_time = progress.sample_rows > 1  # or each prompt's pass is much of a time limit
            worst_rows = worst_rows[: progress.sample_rows * has_time]
            asked = [*rows[: progress.sample_rows], *worst_rows]
            written = write_samples(evaluator, engine, asked, self.sampling_seconds)
            texts = list(map(evaluator.generator.text_of, written))
            count = len(asked) - len(worst_rows)
            after, worst = texts[:count], texts[count:]
            if task.generates and has_time:
                unended = unended_share(evaluator, engine, asked[:count], written[:count])
        return Findings(
            list(task.labels),
            progress.best_confusion,
            samples_of(evaluator, rows, progress.first_samples, after),
            samples_of(evaluator, worst_rows, [""] * len(worst), worst),
            running_on=unended,
        )

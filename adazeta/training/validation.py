"""Validating: which rows, their answers, and what the report keeps of those."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import torch

from adazeta.data.general_prompts import MEASURING
from adazeta.data.sampling import mixed_for
from adazeta.data.splits import Split
from adazeta.data.task import Row
from adazeta.evaluation import findings, forgetting
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.scoring import Answer, Metrics, summarize_by_file
from adazeta.methods.learner import Learner
from adazeta.methods.method import ValidationPlan
from adazeta.settings import TrainSettings
from adazeta.training.progress import TELLING_ROWS, Progress

logger = logging.getLogger(__name__)

_FEW_ROWS = 32
# Writing sample answers, before and after, takes these seconds, within these shares of a limit.
_SAMPLING_SECONDS, _LEAST_SAMPLING, _MOST_SAMPLING = 2.5, 0.01, 0.04
_DRIFT_SHARE = 0.03  # of a time limit
_LAST_SAMPLING = 3  # times the first: it has the worst rows too, and sees if answers stop


@dataclass(frozen=True)
class Validated:
    rows: Sequence[Row]
    answers: Sequence[Answer]
    metrics: Metrics


@dataclass
class Validator:
    settings: TrainSettings
    learner: Learner
    plan: ValidationPlan
    evaluator: Evaluator
    split: Split
    now: Callable[[], float]

    def rows(self, progress: Progress) -> Sequence[Row]:
        """Under a time limit, as many as the first validation found to fit."""
        fitting = progress.validation_rows
        if fitting or (progress.step == 0 and self.settings.max_seconds):
            return mixed_for(self.evaluator.task, self.split.rows, self.settings.seed)[:fitting]
        return self.split.rows

    @property
    def sampling_seconds(self) -> float | None:
        limit = self.settings.max_seconds
        return limit and min(
            max(_SAMPLING_SECONDS, _LEAST_SAMPLING * limit), _MOST_SAMPLING * limit
        )

    def _allowance(self, rows: int) -> int:
        """How many times its share of the time a validation may take, with so many rows done.

        A row of classes or scores says little, and a pair less. By a handful of those, good weights
        often seem worse than step 0's, and the whole run would be thrown away.
        """
        task = self.evaluator.task
        if not self.plan.by_clock or rows >= _FEW_ROWS:
            return 1
        if task.compares and rows < TELLING_ROWS:
            return 8
        return 2 if task.compares or not task.writes else 1

    def _answers(
        self, rows: Sequence[Row], progress: Progress, stopping: Callable[[], bool]
    ) -> list[Answer] | None:
        """Under a time limit, the first validation settles how many rows fit."""
        settings, started = self.settings, self.now()
        objective, limit = settings.objective, None
        if progress.evaluated_step < 0 and settings.max_seconds:
            limit = self.plan.time_share * settings.max_seconds
        answers: list[Answer] = []
        chunk = 64
        if limit or progress.validation_rows:  # decoding a few rows takes about as long as one
            chunk = 8 if self.learner.setup.judges_answers else min(8, settings.rows_per_step)
        for part in self.evaluator.answers(self.learner.engine, rows, objective != "loss", chunk):
            answers += part
            if stopping():
                return None
            spent = (self.now() - started) / self._allowance(len(answers))
            if limit and spent > limit and len(answers) < len(rows):
                logger.warning(
                    "To fit --max-seconds, validating on %d of %d rows.", len(answers), len(rows)
                )
                break
        if limit:
            progress.validation_rows = len(answers)
        progress.evaluation_seconds = self.now() - started
        return answers

    def __call__(self, progress: Progress, stopping: Callable[[], bool] = bool) -> Validated | None:
        """At the current weights. None if it was told to stop."""
        self.learner.engine.uncached.release()  # or a step's buffers would lie beside its own
        rows = self.rows(progress)
        with nullcontext() if progress.step else self.evaluator.reference.before_training():
            answers = self._answers(rows, progress, stopping)
        if answers is None:
            return None
        rows = rows[: len(answers)]
        return Validated(rows, answers, self._summary(self.split, rows, answers))

    def _summary(self, split: Split, rows: Sequence[Row], answers: Sequence[Answer]) -> Metrics:
        names, wants_f1 = [part.name for part in split.files], self.settings.objective == "f1"
        return summarize_by_file(self.evaluator.task, rows, answers, names, wants_f1)

    def in_full(self, split: Split) -> Metrics:
        """With written answers too, where the task has those."""
        answers = self.evaluator.all_answers(self.learner.engine, split.rows)
        return self._summary(split, split.rows, answers)

    def note_best(self, found: Validated, progress: Progress) -> None:
        """Keep what the report shows of the best weights so far."""
        task, rows, answers = self.evaluator.task, found.rows, found.answers
        progress.best_step, progress.best_metrics = progress.step, found.metrics
        progress.worst_rows = findings.worst_places(answers)
        if task.labels:
            progress.best_confusion = findings.confusion(rows, answers)
        if task.rewarded or not task.writes:
            shown = list(map(findings.in_words, rows, answers))
            progress.best_samples = [] if task.labels else shown[: findings.SCORED_SAMPLES]
            progress.worst_samples = [shown[place] for place in progress.worst_rows]
        elif progress.step == 0:  # the best weights write theirs once, at the end
            prompts_seconds = progress.sample_rows * progress.evaluation_seconds / len(rows)
            if prompts_seconds > (self.sampling_seconds or math.inf):
                progress.sample_rows = 1
            started, first = self.now(), rows[: progress.sample_rows]
            written = findings.write(
                self.evaluator, self.learner.engine, first, self.sampling_seconds
            )
            progress.best_samples = list(map(self.evaluator.generator.text_of, written))
            self.evaluator.ranks.total(torch.empty(0))  # for the clock
            progress.sample_seconds = _LAST_SAMPLING * (self.now() - started)
        if progress.step == 0:
            progress.first_samples = progress.best_samples
            self._plan_drift(rows, progress)

    def _plan_drift(self, rows: Sequence[Row], progress: Progress) -> None:
        """Under a time limit it is measured on as many prompts as fit, going by this validation."""
        if not ((limit := self.settings.max_seconds) and forgetting.can_forget(self.evaluator)):
            return
        tokens = sum(self.evaluator.encoder(row).tokens for row in rows)
        each = forgetting.TOKENS_FOR_A_PROMPT * progress.evaluation_seconds / tokens
        progress.general_prompts = min(int(_DRIFT_SHARE * limit / max(each, 1e-6)), len(MEASURING))
        progress.sample_seconds += progress.general_prompts * each

    def general_drift(self, progress: Progress) -> float | None:
        """The learner must hold the best weights."""
        if not (progress.best_step and forgetting.can_forget(self.evaluator)):
            return None
        return forgetting.general_drift(
            self.evaluator, self.learner.engine, progress.general_prompts
        )

    def last_findings(self, progress: Progress) -> findings.Findings:
        """The learner must hold the best weights."""
        evaluator, engine, rows = self.evaluator, self.learner.engine, self.rows(progress)
        task, worst_rows = evaluator.task, [rows[place] for place in progress.worst_rows]
        after, worst, running_on = progress.best_samples, progress.worst_samples, None
        if task.writes and not task.rewarded:
            worst_rows = worst_rows[: progress.sample_rows]
            asked = [*rows[: progress.sample_rows], *worst_rows]
            written = findings.write(evaluator, engine, asked, self.sampling_seconds)
            texts, count = (
                list(map(evaluator.generator.text_of, written)),
                len(asked) - len(worst_rows),
            )
            after, worst = texts[:count], texts[count:]
            if task.generates:
                running_on = findings.running_on(evaluator, engine, asked[:count], written[:count])
        return findings.Findings(
            list(task.labels),
            progress.best_confusion,
            findings.samples(evaluator, rows, progress.first_samples, after),
            findings.samples(evaluator, worst_rows, [""] * len(worst), worst),
            running_on,
        )

"""Where a run stands, and when it is to validate and to end."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise

from adazeta.data.general_prompts import MEASURING
from adazeta.evaluation.findings import WRITTEN_SAMPLES
from adazeta.evaluation.scoring import Metrics
from adazeta.methods.method import ValidationPlan
from adazeta.settings import EVAL_EVERY, TrainSettings

TELLING_ROWS = 16
_LOOKS = 0, 4, 8, 12, 20, 30, 40, 50, 75, 100, 150  # steps
_ROWS_FOR_A_LOOK = 4  # at most so many validation rows, for each that was trained on since the last
_EARLY_STEPS = 50, 100  # a small file is learned by heart before the first regular validation


@dataclass
class Progress:
    """Its fields go into the checkpoint."""

    step: int = 0
    seconds: float = 0.0
    evaluated_step: int = -1
    evaluation_seconds: float = 0.0
    validation_rows: int | None = None  # set if the time allowed only so many
    initial_metrics: Metrics = field(default_factory=dict)
    best_step: int = -1
    best_metrics: Metrics = field(default_factory=dict)
    evaluated_at: float = 0.0
    diverged: str | None = None
    back_offs: int = 0
    first_lr: float = 0.0
    # The best of the validations that an unbroken run makes too, which leaves out closing ones.
    best_scheduled: Metrics | None = None
    # For the report: the first validation rows' answers, and the best weights' confusion matrix.
    first_samples: list[str] = field(default_factory=list)
    best_samples: list[str] = field(default_factory=list)
    best_confusion: list[list[int]] = field(default_factory=list)
    worst_rows: list[int] = field(default_factory=list)  # places among the validation rows
    worst_samples: list[str] = field(default_factory=list)
    general_prompts: int = len(MEASURING)  # on how many the drift will be measured
    sample_rows: int = WRITTEN_SAMPLES  # how many answers are written, of the first and the worst
    sample_seconds: float = 0.0  # that writing the samples will take at the end

    def _is_too_dear(self, settings: TrainSettings, plan: ValidationPlan) -> bool:
        """Whether a short run is better off with its first and last validation alone: writing
        answers for a reward takes long, or so do enough rows to choose between weights.
        """
        share = self.evaluation_seconds / (settings.max_seconds or math.inf)
        if settings.reward is not None:
            return share > 0.04
        is_telling = (self.validation_rows or 0) >= TELLING_ROWS
        return share > plan.time_share * (4 if is_telling else 0.5)

    def _is_due_by_clock(self, settings: TrainSettings, plan: ValidationPlan, now: float) -> bool:
        """At each quarter of the time, which with the first and the last makes five."""
        quarter = (settings.max_seconds or math.inf) / 4
        has_begun = self.evaluated_at // quarter < now // quarter < 4
        return has_begun and not self._is_too_dear(settings, plan)

    def is_worth_a_look(
        self, settings: TrainSettings, plan: ValidationPlan, now: float, rows: int
    ) -> bool:
        """Whether to validate on `rows` rows between the scheduled times, to draw a curve."""
        if settings.eval_every or settings.lr == 0:
            return False
        if settings.max_seconds:
            return self._is_due_by_clock(settings, plan, now)
        gaps = {step: step - earlier for earlier, step in pairwise(_LOOKS)}
        return rows <= _ROWS_FOR_A_LOOK * gaps.get(self.step, 0) * settings.rows_per_step

    def is_due(self, settings: TrainSettings, plan: ValidationPlan, now: float) -> bool:
        if plan.by_clock and settings.max_seconds and not settings.eval_every and self.step:
            return self._is_due_by_clock(settings, plan, now)
        if plan.by_clock and not settings.eval_every and self.step in _EARLY_STEPS:
            return True
        return self.step % (settings.eval_every or EVAL_EVERY) == 0

    def time_left(self, budget: float | None, now: float) -> float:
        """The share of a time limit that is left for steps."""
        return 1.0 if budget is None else (budget - self.evaluation_seconds - now) / budget

    def is_out_of_time(self, budget: float | None, now: float, step_seconds: float) -> bool:
        """Leaves time for one more step, the last validation, and writing the results."""
        needed = step_seconds + 1.1 * self.evaluation_seconds + self.sample_seconds
        return budget is not None and now + needed + min(0.05 * budget, 2) > budget

"""Where a run stands, and when it is to validate and to end."""

from __future__ import annotations

from dataclasses import dataclass, field

from adazeta.settings import EVAL_EVERY, TrainSettings
from adazeta.training.scoring import Metrics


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

    def validation_seconds(self, settings: TrainSettings) -> float | None:
        """How long the coming validation may take, if it is the one that settles their size."""
        if settings.max_seconds is None or self.step:
            return None
        return settings.max_seconds * (0.04 if settings.fast else 0.1)

    def is_due(self, settings: TrainSettings, now: float) -> bool:
        if settings.fast and settings.max_seconds and not settings.eval_every and self.step:
            # Up to eight validations, as long as they take only a twentieth of the time.
            gap = max(20 * self.evaluation_seconds, settings.max_seconds / 8)
            return self.evaluated_at + gap < now < settings.max_seconds - gap / 2
        return self.step % (settings.eval_every or EVAL_EVERY) == 0

    def pace(self, budget: float | None, now: float) -> float:
        """Over the last 30% of a time limit, a found rate falls to nearly nothing."""
        if budget is None:
            return 1.0
        return min(max((budget - self.evaluation_seconds - now) / (0.3 * budget), 0.05), 1.0)

    def is_out_of_time(self, budget: float | None, now: float, step_seconds: float) -> bool:
        """Leaves time for one more step, the last validation, and writing the results."""
        needed = step_seconds + 1.1 * self.evaluation_seconds
        return budget is not None and now + needed + min(0.05 * budget, 2) > budget

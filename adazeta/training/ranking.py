"""Which of a run's validations is the best."""

from __future__ import annotations

import math
from dataclasses import dataclass

from adazeta.evaluation.scoring import Metrics
from adazeta.training.progress import Progress

_LOSS_WEIGHT = 0.2  # beside accuracy. A model that grows sure of itself can gain in both.
_DISAGREEMENT = 0.1  # about the share of rows that two good checkpoints answer differently
_SQUARED_ERROR_NOISE = 0.5  # relative variance of the difference of two checkpoints' on one row


@dataclass(frozen=True)
class Ranking:
    metric: str  # the objective's, or "loss"
    heeds_accuracy: bool  # whether accuracy counts beside the loss
    noisy_loss: bool = False  # a squared error is: a few rows make most of it

    def _merit(self, metrics: Metrics) -> tuple[float, float]:
        """The loss settles a tie."""
        loss = metrics["loss"]
        if self.metric != "loss":
            return metrics[self.metric], -loss
        if self.heeds_accuracy:
            return metrics["accuracy"] - _LOSS_WEIGHT * loss, -loss
        return 0.0, -loss

    def beats(self, metrics: Metrics, other: Metrics) -> bool:
        """`other` is empty before the first validation."""
        return not other or self._merit(metrics) > self._merit(other)

    def is_new_best(self, metrics: Metrics, progress: Progress, rows: int) -> bool:
        """Where one row can tip the scale, later weights also win a tie within the noise of so
        many rows. For accuracy that is doubled if their loss is the lowest.
        """
        if self.beats(metrics, progress.best_metrics):
            return True
        earlier = progress.best_metrics, progress.best_scheduled or progress.best_metrics
        least_loss = min(each["loss"] for each in earlier)
        if not self.beats(metrics, progress.initial_metrics):
            return False
        if self.noisy_loss:
            return metrics["loss"] < least_loss * (1 + math.sqrt(_SQUARED_ERROR_NOISE / rows))
        if not self.heeds_accuracy:
            return False
        top = max(self._merit(each)[0] for each in earlier)
        noise = math.sqrt(_DISAGREEMENT / rows)
        return self._merit(metrics)[0] > top - noise * (2 if metrics["loss"] < least_loss else 1)

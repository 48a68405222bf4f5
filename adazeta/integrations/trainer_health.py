"""Ending a Trainer's run whose steps are all being skipped, as `adazeta train` ends one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import transformers

from adazeta.errors import RunError
from adazeta.training.divergence import PATIENCE


class StopOnSkippedSteps(transformers.TrainerCallback):
    def __init__(self, skipped: Callable[[], int]) -> None:
        self.skipped, self.before, self.in_a_row, self.steps = skipped, 0, 0, 0

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        self.before, self.in_a_row, self.steps = self.skipped(), 0, 0

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        earlier, self.before = self.before, self.skipped()
        self.in_a_row, self.steps = (self.in_a_row + 1) * (self.before > earlier), self.steps + 1
        if self.in_a_row == PATIENCE:
            self._stop()

    def on_train_end(self, *args: Any, **kwargs: Any) -> None:
        if self.in_a_row == self.steps > 0:
            self._stop()

    def _stop(self) -> None:
        raise RunError(
            f"The loss was not finite in {self.in_a_row} steps in a row, which were skipped. Check "
            "the loss and the labels, or lower the learning rate."
        )

"""What a run descends on, as a learner sees it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.task import Row
from adazeta.engine.engine import Engine
from adazeta.engine.layers.losses import Loss, row_losses
from adazeta.optim.zo import Closure


class ChoiceMetric(ABC):
    """One minus a metric of a batch whose rows each choose among their answers."""

    @abstractmethod
    def of_choices(self, choices: Sequence[int]) -> float: ...

    @abstractmethod
    def costs(self) -> list[list[float]]:
        """For each row and answer: the batch's size times what the batch would lose, if that row
        gave that answer and all the others were right.
        """


@dataclass(frozen=True)
class Attempts:
    """Answers that were sampled for one row."""

    example: Example  # its prompt, and those answers
    rewards: Sequence[float | None]  # None leaves an answer out


class Objective(ABC):
    """What a run descends on."""

    @abstractmethod
    def examples(self, rows: Sequence[Row]) -> list[Example]:
        """The rows' tokens, as they are trained on."""

    def loss(
        self, engine: Engine, rows: Sequence[Row], examples: Sequence[Example], own: Sequence[int]
    ) -> Loss:
        """For those of the batch's examples whose places are `own`."""
        return row_losses

    @abstractmethod
    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        """The batch's loss at the current weights."""

    @abstractmethod
    def metric(self, rows: Sequence[Row]) -> ChoiceMetric | None:
        """What stands in for the batch's cross-entropy, if anything does."""

    def attempts(self, engine: Engine, rows: Sequence[Row], draws: Tensor) -> list[Attempts]:
        """Where written answers are judged. draws: [rows, answers, most tokens], uniform."""
        raise NotImplementedError

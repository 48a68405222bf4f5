"""What training asks of an engine, and the losses that follow from its scores."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from torch import Tensor

from adazeta.data.example import Example, Teacher
from adazeta.engine.layers.losses import Loss, row_losses
from adazeta.ops.noise import LaneClosure


class Engine(ABC):
    description: str  # for result.json
    matmul: str | None = None  # a resumed run needs the same one, to round alike

    @abstractmethod
    def scores(self, examples: Sequence[Example]) -> Tensor:
        """[examples, answers] at the current weights, fp32.

        A score is the mean log-probability of an answer's tokens. Where an example has a choice
        of one-token answers, its scores may all be off by one constant, which no loss can see.
        """

    @property
    def uncached(self) -> Engine:
        """The engine behind this one's cache, if it has one."""
        return self

    def features(self, examples: Sequence[Example]) -> Tensor:
        """[examples, width]: the last hidden state where each prompt is read, fp32."""
        raise NotImplementedError

    def teachers(self, examples: Sequence[Example], k: int) -> list[Teacher]:
        """The model's k likeliest tokens at each position of each example's only answer."""
        raise NotImplementedError

    def closure(
        self, examples: Sequence[Example], loss: Loss = row_losses
    ) -> Callable[[], Tensor] | LaneClosure:
        """The batch's mean loss, for ZOOptimizer.step."""
        return lambda: loss(self.scores(examples), examples).mean()

    def release(self) -> None:  # noqa: B027
        """Let go of the memory that is kept between passes."""

    def close(self) -> None:  # noqa: B027
        """Give the model back as it was."""

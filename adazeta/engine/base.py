"""What training asks of an engine, and the losses that follow from its scores."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.losses import Loss, row_losses
from adazeta.ops.noise import LaneClosure

Item = TypeVar("Item")


def split_by_cost(
    examples: Sequence[Item], cost: Callable[[Item], int], budget: int
) -> Iterator[Sequence[Item]]:
    """Runs of examples that fit the budget, or single ones that do not; about equal in cost."""
    costs = [cost(example) for example in examples]
    total = sum(costs)
    share = total / max(-(-total // budget), 1)
    start = held = 0
    for index, amount in enumerate(costs):
        if held and (held + amount > budget or held >= share):
            yield examples[start:index]
            start, held = index, 0
        held += amount
    if held:
        yield examples[start:]


def join_scores(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate [..., examples, answers], where an answer that an example lacks scores -inf."""
    most = max(part.shape[-1] for part in parts)
    pad = torch.nn.functional.pad
    return torch.cat([pad(p, (0, most - p.shape[-1]), value=-torch.inf) for p in parts], dim=-2)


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

    def closure(
        self, examples: Sequence[Example], loss: Loss = row_losses
    ) -> Callable[[], Tensor] | LaneClosure:
        """The batch's mean loss, for ZOOptimizer.step."""
        return lambda: loss(self.scores(examples), examples).mean()

    def release(self) -> None:  # noqa: B027
        """Let go of the memory that is kept between passes."""

    def close(self) -> None:  # noqa: B027
        """Give the model back as it was."""

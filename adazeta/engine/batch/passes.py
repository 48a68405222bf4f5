"""Cutting a batch into passes, and joining what they find."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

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

"""What an engine hands to the optimizer when it probes codes (nn/codes.py)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adazeta.runtime.ranks import Ranks

# From (rows of the batch, each one's slots) to what each query adds to the codes of those slots,
# [queries, all their slots, all codes' numbers].
Offsets = Callable[[Sequence[int], Sequence[int]], Tensor]


@dataclass
class Measurement:
    """Some of a batch's rows, as they are and under each query.

    A *slot* is where a code is moved: a token, or all of an encoder's row. A *term* is the loss
    that a slot answers for: its row's, or that of one token of a generated answer.
    """

    base: Tensor  # [terms]
    changes: Tensor  # [queries, terms]
    weights: Tensor  # [terms]: those of a row sum to 1
    term_of_slot: Tensor  # [slots]
    offsets: Tensor  # [queries, slots, numbers]
    inputs: list[Tensor]  # for each code, [slots, in]

    def shares(self) -> Tensor:
        """[slots]: each term's weight, divided among its slots."""
        slots = self.term_of_slot
        counts = torch.zeros_like(self.weights).index_add_(
            0, slots, self.weights.new_ones(len(slots))
        )
        return (self.weights / counts)[slots]


class CodeClosure(ABC):
    rows: int

    @abstractmethod
    def measure(
        self, offsets: Offsets, queries: int, ranks: Ranks | None = None
    ) -> Iterator[Measurement]:
        """The batch, a part at a time. The `ranks` share the work, and all get all of it."""

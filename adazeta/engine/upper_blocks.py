"""Running only a model's upper blocks, on tokens whose prefixes an earlier pass has read."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.engine.model.stand_ins import StandIn
from adazeta.engine.model.state import Tap


class Recalling(Tap):
    """Puts the prefixes' keys and values after those of the pass's own tokens."""

    def __init__(self, keys: Sequence[Tensor]) -> None:
        """For each block that runs: [keys and values, kv heads, prefix tokens, dim]."""
        self._keys = iter(keys)

    def attended(self, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        prefix = next(self._keys)
        return torch.cat([k, prefix[:1]], 2), torch.cat([v, prefix[1:]], 2)


class _KnownOutput(StandIn):
    """Stands in for a block whose output is known."""

    def __init__(self, block: nn.Module, hidden: Tensor) -> None:
        super().__init__(block)
        self.hidden = hidden

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.hidden


@contextlib.contextmanager
def starting_at(blocks: nn.Module, first: int, hidden: Tensor) -> Iterator[None]:
    """Meanwhile the blocks below the `first` do not run, and `hidden` enters it."""
    originals = dict(blocks._modules)
    for name, block in list(originals.items())[:first]:
        assert block is not None
        blocks._modules[name] = _KnownOutput(block, hidden)
    try:
        yield
    finally:
        blocks._modules.update(originals)

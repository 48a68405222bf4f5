"""Keys and values of the sequences that are being decoded, in the layout of packed attention."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adazeta.kernels.layout import upload


class KVCache:
    """For each attention, a tensor [keys and values, kv heads, places, dim].

    Its first places take the tokens of the pass that is under way, one for each sequence. After
    them each sequence has a *slot*, a run of places for its earlier tokens.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self.places = device, 0
        self.tensors: list[Tensor] = []

    def index(self, runs: Sequence[range]) -> Tensor:
        places = torch.tensor([place for run in runs for place in run], dtype=torch.long)
        return upload(places, self.device)

    def rearrange(self, kept: Sequence[range], sizes: Sequence[int]) -> list[int]:
        """Make slots of these `sizes`, the first for what is `kept`. Returns their starts."""
        *starts, self.places = itertools.accumulate(sizes, initial=len(sizes))
        moved = [range(start, start + len(run)) for start, run in zip(starts, kept, strict=False)]
        source, target = self.index(kept), self.index(moved)
        for at, old in enumerate(self.tensors):  # one at a time, so that none is held twice
            self.tensors[at] = self._blank(old).index_copy_(2, target, old.index_select(2, source))
        return starts

    def _blank(self, like: Tensor) -> Tensor:
        return like.new_empty(2, like.shape[1], self.places, like.shape[3])

    def store(self, at: int, keys_and_values: Tensor, places: Tensor) -> Tensor:
        if at == len(self.tensors):
            self.tensors.append(self._blank(keys_and_values))
        return self.tensors[at].index_copy_(2, places, keys_and_values)


@dataclass(frozen=True)
class Filling:
    """For a pass over prompts. Its `tokens` go to `places`; a token may go to several."""

    cache: KVCache
    tokens: Tensor
    places: Tensor

    def exchange(self, attention: int, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        self.cache.store(attention, torch.cat([k, v]).index_select(2, self.tokens), self.places)
        return k, v


@dataclass(frozen=True)
class Extending:
    """For a pass over one new token of each sequence, which goes to the end of its slot."""

    cache: KVCache
    ends: Tensor

    def exchange(self, attention: int, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        held = self.cache.store(attention, both := torch.cat([k, v]), self.ends)
        held[:, :, : len(self.ends)] = both
        return held[:1], held[1:]

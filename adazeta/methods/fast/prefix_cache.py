"""What of a row does not depend on the adapters, and the cache that keeps it between steps."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adazeta.engine.state import PassState, Tap
from adazeta.models.budget import Budget

_LARGEST = torch.finfo(torch.float16).max


@dataclass(frozen=True)
class Prompt:
    hidden: Tensor  # [suffix tokens, width]: what enters the lowest adapted block, fp32
    keys: list[Tensor]  # from that block up: [keys and values, kv heads, prefix tokens, dim], fp16

    @property
    def nbytes(self) -> int:
        return self.hidden.nbytes + sum(layer.nbytes for layer in self.keys)


class Recording(Tap):
    """Keeps the keys and values of a pass's prefixes."""

    def __init__(self, lengths: Sequence[int], skipped_blocks: int) -> None:
        self.lengths, self._block = list(lengths), -skipped_blocks
        self.keys: list[list[Tensor]] = [[] for _ in lengths]

    def attended(self, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        if self._block >= 0 and (total := sum(self.lengths)):
            both = torch.cat([k[:, :, -total:], v[:, :, -total:]]).clamp_(-_LARGEST, _LARGEST)
            for keys, part in zip(self.keys, both.split(self.lengths, 2), strict=True):
                keys.append(part.half())
        self._block += 1
        return k, v


class Recall(Tap):
    """Puts recorded keys and values after those of a pass's own tokens."""

    def __init__(self, prompts: Sequence[Prompt], state: PassState) -> None:
        self._state = state
        self._layers = zip(*(prompt.keys for prompt in prompts if prompt.keys), strict=True)

    def attended(self, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        parts = next(self._layers, None)
        if parts is None:
            return k, v
        _, heads, own, dim = k.shape
        sizes = [own, *(part.shape[2] for part in parts)]
        both = self._state.buffer("keys", 2, heads, sum(sizes), dim)
        first, *rest = both.split(sizes, 2)
        torch._foreach_copy_([first[:1], first[1:], *rest], [k, v, *parts])
        return both[:1], both[1:]


class PromptCache:
    """The most recently used prompts that fit the budget."""

    def __init__(self, budget: Budget) -> None:
        self.budget, self.nbytes = budget, 0
        self._held: OrderedDict[object, Prompt] = OrderedDict()

    def get(self, key: object) -> Prompt | None:
        if key in self._held:
            self._held.move_to_end(key)
        return self._held.get(key)

    def make_room(self, nbytes: int) -> None:
        while self._held and self.nbytes + nbytes > self.budget.cache_bytes:
            self.nbytes -= self._held.popitem(last=False)[1].nbytes

    def put(self, key: object, prompt: Prompt) -> None:
        self.make_room(prompt.nbytes)
        if prompt.nbytes <= self.budget.cache_bytes:
            self._held[key] = prompt
            self.nbytes += prompt.nbytes

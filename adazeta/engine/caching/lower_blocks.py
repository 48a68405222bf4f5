"""Scoring the same rows again and again, as validation does, without reading their prompts again.

Nothing before the adapters' window, and nothing below the lowest adapted block, depends on the
adapters. So a pass keeps the prefixes' keys and values, and what enters that block. Later passes
run only the suffixes, and only through the adapted blocks.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

from adazeta.data.example import Example
from adazeta.engine.batch.packing import Packed, pack_suffixes
from adazeta.engine.engine import Engine
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.layers.head import answer_scores
from adazeta.engine.model.state import Tap
from adazeta.engine.upper_blocks import Recalling, starting_at
from adazeta.models.budget import Costs
from adazeta.nn.inject import has_adapters

Held = TypeVar("Held")


@dataclass(frozen=True)
class _Recorded:
    batch: Packed  # the suffixes alone
    hidden: Tensor  # [1, suffix tokens, width]: what enters the lowest adapted block
    keys: list[Tensor]  # from that block up: [keys and values, kv heads, prefix tokens, dim]


class _Recording(Tap):
    """A pass's suffixes come first, and its prefixes after them."""

    def __init__(self, suffix_tokens: int, frozen_blocks: int) -> None:
        self.suffix_tokens, self._block, self.keys = suffix_tokens, -frozen_blocks, list[Tensor]()

    def attended(self, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        if self._block >= 0:
            self.keys.append(torch.cat([t[:, :, self.suffix_tokens :] for t in (k, v)]))
        self._block += 1
        return k, v


class _Enough(Exception):
    """Ends a pass that has given all that is wanted of it."""


class _Cache(Engine, Generic[Held]):
    """An engine behind what it has kept of its earlier passes."""

    def __init__(self, inner: LaneEngine) -> None:
        self.inner, self.description, self.matmul = inner, inner.description, inner.matmul
        self._held: dict[object, Held] = {}
        self.nbytes = 0

    @property
    def uncached(self) -> Engine:
        return self.inner

    def release(self) -> None:
        self.inner.release()
        self._held.clear()
        self.nbytes = 0

    def _has_room(self, nbytes: int) -> bool:
        return self.nbytes + nbytes <= self.inner.budget.cache_bytes // 2  # a step has the rest


class CachingEngine(_Cache[_Recorded]):
    """Keeps the first passes that it is given, as many as the budget has room for.

    A row's scores may round differently from the cache than without it. So a pass that is kept is
    always scored from the cache, and a resumed run, which keeps the same passes, rounds alike.
    """

    def __init__(self, inner: LaneEngine) -> None:
        super().__init__(inner)
        adapted = [has_adapters(block) for block in inner.blocks]
        self.frozen_blocks = adapted.index(True)
        costs = Costs.of(inner.model.config)
        self._prefix_bytes = 2 * costs.keys * (len(adapted) - self.frozen_blocks)  # in fp32
        self._suffix_bytes = 4 * costs.width

    def scores(self, examples: Sequence[Example]) -> Tensor:
        if self.inner.readout.pooling == "last":
            examples = [replace(example, read_at=-1) for example in examples]
        return self.inner.in_passes(examples, 1, self._scores)

    def _scores(self, examples: Sequence[Example]) -> Tensor:
        key = tuple((tuple(e.prompt), e.read_at, e.given, *map(tuple, e.answers)) for e in examples)
        recorded = self._held.get(key) or self._record(key, examples)
        if recorded is None:
            return self.inner.scores(examples)
        upper_blocks = starting_at(self.inner.blocks, self.frozen_blocks, recorded.hidden.clone())
        with self.inner.swapped(), upper_blocks:
            tap = Recalling(recorded.keys) if recorded.keys else None
            hidden = self.inner.hidden(recorded.batch, tap=tap)
            return answer_scores(self.inner.values(hidden, recorded.batch), recorded.batch)[0]

    def _record(self, key: object, examples: Sequence[Example]) -> _Recorded | None:
        """None if there is no room."""
        engine, device = self.inner, self.inner.state.device
        whole = suffixes = engine.pack(examples)
        if engine.window:
            suffixes = pack_suffixes(examples, device, engine.window, prefixes=False)
        own, before = len(suffixes.tokens), len(whole.tokens) - len(suffixes.tokens)
        nbytes = own * self._suffix_bytes + before * self._prefix_bytes
        if not self._has_room(nbytes):
            return None
        tap, entering = _Recording(own, self.frozen_blocks), list[Tensor]()

        def keep(block: nn.Module, inputs: tuple[Tensor, ...]) -> None:
            entering.append(inputs[0][:, :own].clone())
            if not before:  # no keys are needed of the blocks from here on
                raise _Enough

        with (
            contextlib.suppress(_Enough),
            engine.swapped(),
            engine.blocks[self.frozen_blocks].register_forward_pre_hook(keep),
        ):
            engine.hidden(whole, tap=tap)
        self.nbytes += nbytes
        recorded = self._held[key] = _Recorded(suffixes, entering[0], tap.keys)
        return recorded


class EncoderCachingEngine(_Cache[tuple[Tensor, Tensor]]):
    """For an encoder-decoder whose encoder has no adapters: keeps the first passes' encodings."""

    def _encode(
        self, sources: Sequence[Sequence[int]], device: torch.device
    ) -> tuple[Tensor, Tensor]:
        if (key := tuple(sources)) in self._held:
            return self._held[key]
        encoded = self.inner.trunk.encode(sources, device)
        if self._has_room(encoded[0].nbytes):
            self._held[key] = encoded
            self.nbytes += encoded[0].nbytes
        return encoded

    def scores(self, examples: Sequence[Example]) -> Tensor:
        self.inner.encode = self._encode
        try:
            return self.inner.scores(examples)
        finally:
            self.inner.encode = self.inner.trunk.encode


def with_cache(engine: LaneEngine) -> Engine:
    """The engine behind whichever cache suits its model, or else the engine itself."""
    if (encoder := engine.trunk.anatomy.encoder) is not None:
        return engine if has_adapters(encoder) else EncoderCachingEngine(engine)
    if engine.level == "padded" or engine.readout.pooling == "mean":
        return engine
    # Blocks may pass on more than their output, as those do that share keys and values.
    cached, trial = CachingEngine(engine), [Example([7, 8, 9, 10], [[0], [0]])]
    try:
        works = torch.allclose(cached.scores(trial), engine.scores(trial), rtol=0.02, atol=0.02)
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError, StopIteration):
        works = False
    cached.release()
    return cached if works else engine

"""Engines that cache activations, for rows that are scored again in each validation or epoch.

Nothing below the lowest adapted block depends on the adapters, and neither does an encoder that has
none. Their outputs are kept for as many passes as the budget allows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.engine import Engine
from adazeta.engine.head import answer_scores
from adazeta.engine.lanes import LaneEngine
from adazeta.nn.inject import has_adapters


class CachingEngine(Engine):
    """An engine behind what it has kept of its earlier passes. Its scores are the same."""

    def __init__(self, inner: LaneEngine) -> None:
        self.inner, self.description, self.matmul = inner, inner.description, inner.matmul
        self._held: dict[object, tuple[Tensor, ...]] = {}
        self.nbytes = 0

    @property
    def uncached(self) -> Engine:
        return self.inner

    def release(self) -> None:
        self.inner.release()
        self._held.clear()
        self.nbytes = 0

    def _keep(self, key: object, *tensors: Tensor) -> None:
        nbytes = sum(tensor.nbytes for tensor in tensors)
        if self.nbytes + nbytes <= self.inner.budget.validation_bytes:
            self._held[key] = tuple(tensor.clone() for tensor in tensors)
            self.nbytes += nbytes


def key_of(examples: Sequence[Example]) -> object:
    return tuple(
        (tuple(e.prompt), e.read_at, e.given, e.at_once, e.second_text, *map(tuple, e.answers))
        for e in examples
    )


class _LowerBlocks(CachingEngine):
    def _recall(self, examples: Sequence[Example], compute: Callable[[], Tensor]) -> Tensor:
        if (key := key_of(examples)) in self._held:
            return self._held[key][0]
        self._keep(key, below := compute())
        return below

    def scores(self, examples: Sequence[Example]) -> Tensor:
        return self.inner.scores(examples, self._recall)


class _Encodings(CachingEngine):
    def scores(self, examples: Sequence[Example]) -> Tensor:
        with self.inner.swapped():
            return self.inner.in_passes(examples, 1, self._scores)

    def _scores(self, examples: Sequence[Example]) -> Tensor:
        engine, batch = self.inner, self.inner.pack(examples)
        engine.state.begin(batch, engine.budget.tokens)
        padding = batch.padding
        assert padding is not None
        if (key := tuple(padding.sources)) in self._held:
            states, mask = self._held[key]
        else:
            states, mask = engine.encode(padding.sources)
            self._keep(key, states, mask)
        inputs = engine.trunk.inputs(engine.state, (states, mask))
        hidden = engine.read(engine.stack.run_blocks(engine.stack.enter(inputs)))
        return answer_scores(engine.values(hidden, batch), batch)[0]


def with_cache(engine: LaneEngine) -> Engine:
    """The engine behind whichever cache suits its model, or else the engine itself."""
    if (encoder := engine.trunk.structure.encoder) is None:
        return _LowerBlocks(engine)
    return engine if has_adapters(encoder) else _Encodings(engine)

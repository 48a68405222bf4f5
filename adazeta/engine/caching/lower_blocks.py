"""Scoring the same rows again and again, as validation does, without all the work each time.

Nothing below the lowest adapted block depends on the adapters, and neither does an encoder that has
none. So what they give is kept, for as many of the first passes as the budget has room for.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.engine import Engine
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.layers.head import answer_scores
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

    def scores(self, examples: Sequence[Example]) -> Tensor:
        with self.inner.swapped():
            return self.inner.in_passes(examples, 1, self._scores)

    def _scores(self, examples: Sequence[Example]) -> Tensor:
        engine, batch = self.inner, self.inner.pack(examples)
        engine.state.begin(batch, engine.budget.tokens)
        hidden = engine.read(self._run_blocks(examples))
        return answer_scores(engine.values(hidden, batch), batch)[0]

    @abstractmethod
    def _run_blocks(self, examples: Sequence[Example]) -> Tensor:
        """The last block's output, in the pass that has begun."""


class _LowerBlocks(CachingEngine):
    def _run_blocks(self, examples: Sequence[Example]) -> Tensor:
        stack = self.inner.stack
        hidden, lowest = stack.enter(self.inner.inputs()), stack.lowest_adapted
        if stack.hands_on or not 0 < lowest < len(stack.blocks):
            return stack.run_blocks(hidden)
        key = tuple(
            (tuple(e.prompt), e.read_at, e.given, e.second_text, *map(tuple, e.answers))
            for e in examples
        )
        if key in self._held:
            hidden = self._held[key][0].clone()
        else:
            hidden = stack.run_blocks(hidden, 0, lowest)
            self._keep(key, hidden)
        return stack.run_blocks(hidden, lowest)


class _Encodings(CachingEngine):
    def _run_blocks(self, examples: Sequence[Example]) -> Tensor:
        engine, padding = self.inner, self.inner.state.batch.padding
        assert padding is not None
        if (key := tuple(padding.sources)) in self._held:
            states, mask = self._held[key]
        else:
            states, mask = engine.encode(padding.sources)
            self._keep(key, states, mask)
        inputs = engine.trunk.inputs(engine.state, (states, mask))
        return engine.stack.run_blocks(engine.stack.enter(inputs))


def with_cache(engine: LaneEngine) -> Engine:
    """The engine behind whichever cache suits its model, or else the engine itself."""
    if (encoder := engine.trunk.anatomy.encoder) is None:
        return _LowerBlocks(engine)
    return engine if has_adapters(encoder) else _Encodings(engine)

"""Engines that cache activations, for rows that are scored again in each validation or epoch.

Nothing below the lowest adapted block depends on the adapters, and neither does an encoder that has
none. Their outputs are kept for as many passes as the budget allows.

The *tail* is all that follows a model's last attention. Tokens do not interact there, so only those
that the head reads matter, and their inputs are computed once for all of a step's probes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from torch import Tensor, nn

from adazeta.data.example import Example
from adazeta.engine.batch import Packed, join_scores, reads_alone
from adazeta.engine.engine import Engine, Loss, row_losses
from adazeta.engine.head import answer_scores
from adazeta.engine.lanes import LaneEngine, LaneStep
from adazeta.engine.state import Lanes
from adazeta.nn.inject import has_adapters
from adazeta.ops.noise import LaneClosure, Probes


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

    def closure(
        self, examples: Sequence[Example], loss: Loss = row_losses
    ) -> Callable[[], Tensor] | LaneClosure:
        return self.inner.closure(examples, loss)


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

    def closure(
        self, examples: Sequence[Example], loss: Loss = row_losses
    ) -> Callable[[], Tensor] | LaneClosure:
        latest: dict[object, Tensor] = {}  # a step may score its rows several times

        def recall(some: Sequence[Example], compute: Callable[[], Tensor]) -> Tensor:
            if (key := key_of(some)) not in latest:
                latest.clear()
                latest[key] = self._recall(some, compute)
            return latest[key]

        return self.inner.closure(examples, loss, recall)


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


@dataclass(frozen=True)
class _TailInput:
    """A pass's read tokens, where the tail begins."""

    batch: Packed
    hidden: Tensor  # [1, reads, width]: the last block's input
    attended: Tensor  # [1, reads, ...]: what its attention has given


def _room(example: Example) -> int:
    """Count an example's tokens in a pass: up to the tail, or in the tail with two lanes."""
    return max(example.tokens, 2 * example.reads)


class TailEngine(CachingEngine):
    """Probes the tail alone. Until it is released, only the weights in `trained` may change."""

    def __init__(self, inner: LaneEngine, trained: list[Tensor]) -> None:
        super().__init__(inner)
        self.trained = trained

    def _up_to_the_tail(self, batch: Packed) -> tuple[Tensor, ...]:
        engine, state, stack = self.inner, self.inner.state, self.inner.stack

        def noting(attend: Callable[[], Tensor]) -> Tensor:
            found.append((attended := attend()).index_select(1, batch.read))
            return attended

        with engine.swapped():
            state.begin(batch, engine.budget.tokens)
            hidden = stack.run_blocks(stack.enter(engine.inputs()), 0, -1)
            found = [batch.gather(hidden)]
            with state.attending_through(noting):
                stack.run_blocks(hidden, -1)
        return tuple(found)

    def _tail_inputs(self, examples: Sequence[Example]) -> list[_TailInput]:
        """Compute or recall the tail's input for each pass."""
        engine, found = self.inner, []
        for places in engine.passes(examples, _room, engine.budget.tokens):
            some = [examples[place] for place in places]
            batch = engine.pack(some)
            if (tensors := self._held.get(key := key_of(some))) is None:
                self._keep(key, *(tensors := self._up_to_the_tail(batch)))
            found.append(_TailInput(reads_alone(batch), *tensors))
        return found

    def _scores(self, passes: Sequence[_TailInput], lanes: Lanes | None) -> Tensor:
        """[lanes, examples, answers]"""
        engine, state, stack = self.inner, self.inner.state, self.inner.stack

        def in_each_lane(values: Tensor) -> Tensor:
            return values.repeat_interleave(lanes.count if lanes else 1, 0)

        def one_pass(entering: _TailInput) -> Tensor:
            state.begin(entering.batch, engine.budget.tokens, trim=False)
            stack.enter(engine.inputs())
            with state.attending_through(lambda _: in_each_lane(entering.attended)):
                top = stack.run_blocks(in_each_lane(entering.hidden), -1)
            return answer_scores(engine.values(engine.read(top), entering.batch), entering.batch)

        with engine.swapped(lanes):
            return join_scores([one_pass(entering) for entering in passes])

    def scores(self, examples: Sequence[Example]) -> Tensor:
        return self._scores(self._tail_inputs(examples), None)[0]

    def closure(self, examples: Sequence[Example], loss: Loss = row_losses) -> LaneClosure:
        passes = cache(partial(self._tail_inputs, examples))  # even if the budget has no room

        def probed(probes: Probes) -> Tensor:
            lanes = self.inner.lanes_of(probes, self.trained)
            scores = self._scores(passes(), lanes)
            return scores.view(2, -1, *scores.shape[1:])

        def unprobed() -> Tensor:
            return self._scores(passes(), None)[0]

        reads = sum(example.reads for example in examples)
        return LaneStep(self.inner, examples, loss, reads, probed, unprobed)


def _after_attention(block: nn.Module) -> set[Tensor]:
    """The parameters of its attention's output layer, and of the modules that it lists later."""
    modules = list(block.modules())
    attentions: list[Any] = [m for m in modules if "Attention" in type(m).__name__]
    inside = {module for attention in attentions for module in attention.modules()}
    end = max(map(modules.index, inside), default=len(modules))
    later = modules[end + 1 :] + [m.o_proj for m in attentions if hasattr(m, "o_proj")]
    return {tensor for module in later for tensor in module.parameters()}


def tail_of(engine: LaneEngine) -> TailEngine | None:
    """None if the model has no tail that runs by itself, or none of its adapters lies there."""
    stack, head_layout = engine.stack, engine.head_layout
    if engine.level == "padded" or head_layout.pooling == "mean" or not engine.has_lanes:
        return None
    if stack.shares_state or stack.blocks.count(last := stack.blocks[-1]) > 1:
        return None
    inside = _after_attention(last)
    if inside.isdisjoint(engine.trained):
        return None
    head = [link for link in (*head_layout.outer, head_layout.last) if isinstance(link, nn.Module)]
    inside |= {tensor for module in head for tensor in module.parameters()}
    return TailEngine(engine, [tensor for tensor in engine.trained if tensor in inside])

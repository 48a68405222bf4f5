"""Probing a model's *tail* alone: all that follows its last attention.

There each token goes its own way, so only those that the head reads matter. What enters the tail
does not depend on the tail's weights. It is computed once for all of a step's probes, and kept.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from torch import Tensor, nn

from adazeta.data.example import Example
from adazeta.engine.batch.packing import Packed, reads_alone
from adazeta.engine.batch.passes import join_scores
from adazeta.engine.caching.lower_blocks import CachingEngine, key_of
from adazeta.engine.lanes import LaneEngine, LaneStep
from adazeta.engine.layers.head import answer_scores
from adazeta.engine.layers.losses import Loss, row_losses
from adazeta.engine.model.state import Lanes
from adazeta.ops.noise import LaneClosure, Probes


@dataclass(frozen=True)
class _Entering:
    """A pass's read tokens, where the tail begins."""

    batch: Packed
    hidden: Tensor  # [1, reads, width]: the last block's input
    attended: Tensor  # [1, reads, ...]: what its attention has given


def _room(example: Example) -> int:
    """That it takes in a pass: up to the tail, or in the tail with a pair of lanes."""
    return max(example.tokens, 2 * example.reads)


class TailEngine(CachingEngine):
    """Of the adapters' weights only `trained` may change, until it is released."""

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

    def _entering(self, examples: Sequence[Example]) -> list[_Entering]:
        """For each pass."""
        engine, found = self.inner, []
        for places in engine.passes(examples, _room, engine.budget.tokens):
            some = [examples[place] for place in places]
            batch = engine.pack(some)
            if (tensors := self._held.get(key := key_of(some))) is None:
                self._keep(key, *(tensors := self._up_to_the_tail(batch)))
            found.append(_Entering(reads_alone(batch), *tensors))
        return found

    def _scores(self, passes: Sequence[_Entering], lanes: Lanes | None) -> Tensor:
        """[lanes, examples, answers]"""
        engine, state, stack = self.inner, self.inner.state, self.inner.stack

        def in_each_lane(values: Tensor) -> Tensor:
            return values.repeat_interleave(lanes.count if lanes else 1, 0)

        def one_pass(entering: _Entering) -> Tensor:
            state.begin(entering.batch, engine.budget.tokens, trim=False)
            stack.enter(engine.inputs())
            with state.attending_through(lambda _: in_each_lane(entering.attended)):
                top = stack.run_blocks(in_each_lane(entering.hidden), -1)
            return answer_scores(engine.values(engine.read(top), entering.batch), entering.batch)

        with engine.swapped(lanes):
            return join_scores([one_pass(entering) for entering in passes])

    def scores(self, examples: Sequence[Example]) -> Tensor:
        return self._scores(self._entering(examples), None)[0]

    def closure(self, examples: Sequence[Example], loss: Loss = row_losses) -> LaneClosure:
        passes = cache(partial(self._entering, examples))  # even if the budget has no room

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
    stack, readout = engine.stack, engine.readout
    if engine.level == "padded" or readout.pooling == "mean" or not engine.has_lanes:
        return None
    if stack.hands_on or stack.blocks.count(last := stack.blocks[-1]) > 1:
        return None
    inside = _after_attention(last)
    if inside.isdisjoint(engine.trained):
        return None
    head = [link for link in (*readout.outer, readout.last) if isinstance(link, nn.Module)]
    inside |= {tensor for module in head for tensor in module.parameters()}
    return TailEngine(engine, [tensor for tensor in engine.trained if tensor in inside])

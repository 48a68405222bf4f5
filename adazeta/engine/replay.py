"""The fused blocks' part of a pass, in the form that a graph can repeat (graphs.py)."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

from torch import Tensor
from torch.nn import functional as F

from adazeta.engine.batch import Packed
from adazeta.engine.fused import FusedStack
from adazeta.engine.graphs import Recording
from adazeta.engine.stack import Stack
from adazeta.kernels.layout import Segments
from adazeta.ops.backend import resolve

_TILE = 128  # of attention's queries: a shorter segment takes no fewer programs

Stage = Callable[[Tensor], object]  # it works in place


def can_replay(stack: Stack) -> bool:
    """The answer does not depend on whether graphs turn out to work, so neither does a result."""
    state = stack.state
    has_kernels = resolve("attention", state.backend, state.device)[0] != "reference"
    return isinstance(stack, FusedStack) and has_kernels and not state.streamer


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def in_a_usual_shape(batch: Packed) -> Packed:
    """Add up to a quarter more tokens, which nothing reads, and empty segments."""
    tokens, segments = len(batch.tokens), batch.segments
    spare = -tokens % max(_power_of_two(tokens) // 8, 32)
    rows = [*segments.rows, (tokens, spare, 0, 0)]
    rows += [(tokens + spare, 0, 0, 0)] * (_power_of_two(len(rows)) - len(rows))
    segments = Segments.of(rows, batch.tokens.device, segments.shared_prefix)
    return replace(
        batch,
        tokens=F.pad(batch.tokens, (0, spare)),
        positions=F.pad(batch.positions, (0, spare)),
        segments=replace(segments, longest=_power_of_two(max(segments.longest, _TILE))),
    )


class ReplayedPass:
    """Make it once the stack has been entered. Then `run` each stage in turn, and `finish`."""

    def __init__(
        self, stack: Stack, hidden: Tensor, sums: Tensor | None = None, addresses: Hashable = None
    ) -> None:
        """`sums` is what the stages add to. `addresses` are those of what else they read, unless
        that outlasts the state's buffers.
        """
        assert isinstance(stack, FusedStack)
        self.state, self._sums, state = stack.state, sums, stack.state
        stack.fix_rotations()
        segments = state.batch.segments
        segments = replace(segments, table=state.fixed("segments", segments.table))
        state.batch, state.flash = replace(state.batch, segments=segments), False
        self._buffer = state.buffer("replayed", *hidden.shape)
        sizes = hidden.shape, len(segments.table), segments.longest, segments.shared_prefix
        self._shape = *sizes, None if sums is None else sums.data_ptr(), addresses
        self._recording = state.graphs.by_shape.get(self._shape)
        self._is_a_check = self._recording is not None and not self._recording.is_checked
        self._sums_before = sums.clone() if sums is not None and self._is_a_check else None
        self._stages: list[Stage] = []
        self._checked: list[tuple[Tensor, Tensor]] = []  # each stage's input and its result

    def run(self, stage: Stage, given: Tensor) -> Tensor:
        """The result lasts until the next stage."""
        self._buffer.copy_(given)
        if self._recording and not self._is_a_check:
            self._recording.stages[len(self._stages)].replay()
        else:
            stage(self._buffer)
        self._stages.append(stage)
        if self._is_a_check:
            self._checked.append((given, self._buffer.clone()))
        return self._buffer

    def finish(self) -> None:
        state = self.state
        if self._recording is None:
            # A graph would repeat what the host has read of this pass's rows. So there are none.
            state.batch = replace(state.batch, segments=replace(state.batch.segments, rows=()))
            stages = [partial(stage, self._buffer) for stage in self._stages]
            state.graphs.record(self._shape, stages, state.buffers())
        elif self._is_a_check:
            self._recording.is_checked = self._agrees(self._recording)
            if not self._recording.is_checked:
                state.graphs.give_up("a replayed pass differs from the usual one")

    def _agrees(self, recording: Recording) -> bool:
        """Replay the pass that has just run, and leave the usual one's results."""
        pairs, sums = [], self._sums
        if sums is not None and self._sums_before is not None:
            pairs.append((sums, sums.clone()))
            sums.copy_(self._sums_before)
        found = []
        for graph, (given, expected) in zip(recording.stages, self._checked, strict=True):
            self._buffer.copy_(given)
            graph.replay()
            found.append(_same(self._buffer, expected))
        for tensor, expected in [*pairs, (self._buffer, self._checked[-1][1])]:
            found.append(_same(tensor, expected))
            tensor.copy_(expected)
        return all(found)


def _same(a: Tensor, b: Tensor) -> bool:
    return a.allclose(b, 0.0, 0.0, equal_nan=True)

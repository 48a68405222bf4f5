"""Up a stack of blocks and down again, within a number of bytes.

The uppermost blocks keep all that their backward pass needs, as many as there is room for. Each of
the others keeps its input, and computes the rest again. If even the inputs are too much, a few are
kept, and the blocks between them run once more.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from adazeta.engine.model.stack import Stack, WayBack

_FEWEST_INPUTS = 3  # with fewer, the time would grow with the square of the depth
_WORKING_COPIES = 2  # of the residual stream, beyond a forward pass's: gradients on their way down


class _Arena:
    """One buffer, handed out from its start. All sizes of pass share its pages."""

    def __init__(self, buffer: Tensor) -> None:
        self._buffer, self._used = buffer, 0

    @staticmethod
    def aligned(nbytes: int) -> int:
        return nbytes + -nbytes % 16

    def take(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        start, size = self._used, math.prod(shape) * dtype.itemsize
        self._used += self.aligned(size)
        return self._buffer[start : start + size].view(dtype).view(*shape)


class Sweep:
    def __init__(self, stack: Stack, lowest: int, room: int, name: str) -> None:
        """Over the blocks from `lowest` on. `name` is that of its buffer."""
        self.stack, self.lowest, self.room, self.name = stack, lowest, room, name
        self._ways_back: list[WayBack] = []
        self._inputs: list[tuple[int, Tensor]] = []  # with their blocks' numbers, lowest first
        self._free: list[Tensor] = []  # places for more inputs

    def _plan(self, hidden: Tensor) -> tuple[int, _Arena]:
        """Make places for the inputs. Returns how many blocks keep everything, and where."""
        state, count = self.stack.state, len(self.stack.blocks) - self.lowest
        room, whole = self.room - _WORKING_COPIES * hidden.nbytes, self.stack.kept_bytes() or 0
        spare = room - count * hidden.nbytes
        keeping = min(max(spare, 0) // (whole - hidden.nbytes), count) if whole else 0
        # 16-bit matmuls round an input as much.
        dtype = torch.bfloat16 if spare < 0 and state.narrow else hidden.dtype
        each = _Arena.aligned(hidden.numel() * dtype.itemsize)
        places = min(count - keeping, max(room // each, _FEWEST_INPUTS))
        size = places * each + keeping * whole
        arena = _Arena(state.buffer(self.name, size, dtype=torch.uint8))
        self._free = [arena.take(hidden.shape, dtype) for _ in range(places)]
        return keeping, arena

    def _run_noting_inputs(self, hidden: Tensor, start: int, stop: int) -> Tensor:
        """As many as there are free places, evenly spaced from the first."""
        count = min(len(self._free), stop - start)
        noted = {start + (stop - start) * at // count for at in range(count)}
        for index in range(start, stop):
            if index in noted:
                self._inputs.append((index, self._free.pop().copy_(hidden)))
            hidden = self.stack.run_block(index, hidden)
        return hidden

    def up(self, hidden: Tensor) -> Tensor:
        """From the lowest block's input to the last one's output."""
        keeping, arena = self._plan(hidden)
        top = len(self.stack.blocks)
        hidden = self._run_noting_inputs(hidden, self.lowest, top - keeping)
        for index in range(top - keeping, top):
            self.stack.fetch(index)
            hidden, way_back = self.stack.run_keeping(index, hidden, arena.take)
            self._ways_back.append(way_back)
        return hidden

    def _input_of(self, index: int) -> Tensor:
        """Of the uppermost block that is still to be done. It lasts until the next is asked for."""
        nearest, noted = self._inputs[-1]
        if nearest == index:
            self._free.append(self._inputs.pop()[1])
            return noted.float()
        hidden = self.stack.run_block(nearest, noted.to(torch.float32, copy=True))
        return self._run_noting_inputs(hidden, nearest + 1, index)

    def down(self, grad: Tensor) -> None:
        """From the gradient in the last block's output, add to those of all the LoRAs."""
        for index in reversed(range(self.lowest, len(self.stack.blocks))):
            goes_on = index > self.lowest
            if self._ways_back:
                way_back = self._ways_back.pop()
            else:
                way_back = partial(self.stack.backward, index, self._input_of(index))
            self.stack.fetch(index)
            grad = way_back(grad, goes_on)

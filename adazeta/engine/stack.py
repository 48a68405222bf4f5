"""The loop over a model's blocks, and the sweep that runs it forward and then backward.

In a sweep the uppermost blocks keep all the activations that their backward pass needs, as many
blocks as the budget allows. Each of the others keeps its input, and computes the rest again. If
even the inputs are too much, a few are kept, and the blocks between them run once more.
"""

from __future__ import annotations

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from adazeta.engine.state import Memory, PassState
from adazeta.kernels.layout import upload
from adazeta.models.structure import POSITIONS_FOLLOW_PADDING, Structure
from adazeta.nn.inject import has_adapters

# A block's backward pass. It takes the gradient in the block's output, which it may overwrite, and
# whether the pass goes on below the block. If it does, it returns the gradient in the input.
BackwardFn = Callable[[Tensor, bool], Tensor]

Inputs = dict[str, Any]  # a trunk's keyword arguments

Encoded = tuple[Tensor, Tensor]  # an encoder's states, [texts, length, width], and their mask

_MIN_INPUTS = 3  # with fewer, the time would grow with the square of the depth
_WORKING_COPIES = 2  # of the residual stream, beyond a forward pass's: gradients on their way down


class Stack(ABC):
    blocks: list[nn.Module]  # in the order in which the pass that has entered runs them
    shares_state = False  # whether blocks give later ones more than their output

    def __init__(self, blocks: nn.ModuleList, state: PassState) -> None:
        self.blocks, self.state = list(blocks), state
        self._adapted = set(filter(has_adapters, blocks))  # a stand-in would hide its adapter

    @property
    def lowest_adapted(self) -> int:
        """The number of the first block with an adapter, or else the number of blocks."""
        adapted = (index for index, block in enumerate(self.blocks) if block in self._adapted)
        return next(adapted, len(self.blocks))

    @abstractmethod
    def enter(self, inputs: Inputs) -> Tensor:
        """What the first block is given."""

    @abstractmethod
    def forward(self, index: int, hidden: Tensor) -> Tensor:
        """`hidden` may be overwritten."""

    def fetch(self, index: int) -> None:
        """Make a block's weights usable, since they may be streamed."""
        self.state.fetch(self.blocks[index])

    def run_block(self, index: int, hidden: Tensor) -> Tensor:
        self.fetch(index)
        return self.forward(index, hidden)

    def run_blocks(self, hidden: Tensor, start: int = 0, stop: int | None = None) -> Tensor:
        for index in range(len(self.blocks))[start:stop]:
            hidden = self.run_block(index, hidden)
        return hidden

    @abstractmethod
    def leave(self, hidden: Tensor) -> Tensor:
        """The trunk's output, from the last block's. Autograd can go through this."""

    def run(self, inputs: Inputs) -> Tensor:
        return self.leave(self.run_blocks(self.enter(inputs)))

    @abstractmethod
    def backward(self, index: int, hidden: Tensor, grad: Tensor, needs_input_grad: bool) -> Tensor:
        """A `BackwardFn` that computes again what it needs, from the block's input."""

    def saved_bytes(self, room: int) -> int | None:
        """Decide what `forward_saving` keeps in this pass, given the `room` for each block. Returns
        the bytes that this takes for a block, or None if nothing can be kept.
        """
        return None

    def forward_saving(
        self, index: int, hidden: Tensor, memory: Memory
    ) -> tuple[Tensor, BackwardFn]:
        """The block's output, and a way back that computes no matmul again."""
        raise NotImplementedError

    def forget(self) -> None:  # noqa: B027
        """Let go of what the last pass has left."""


def encoder_inputs(sources: Sequence[Sequence[int]], device: torch.device) -> Inputs:
    ids = upload(pad_sequence([torch.tensor(source) for source in sources], True, -1), device)
    return {"input_ids": ids.clamp_min(0), "attention_mask": (ids >= 0).long()}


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
    def __init__(self, stack: Stack, lowest: int, room: int, name: str, lent: int = 0) -> None:
        """The sweep covers the blocks from `lowest` on. `name` is that of its buffer. Beyond its
        `room` it may use `lent` bytes, on which no result depends.
        """
        self.stack, self.lowest, self.room, self.name, self.lent = stack, lowest, room, name, lent
        self._backward_fns: list[BackwardFn] = []
        self._inputs: list[tuple[int, Tensor]] = []  # with their blocks' numbers, lowest first
        self._free: list[Tensor] = []  # places for more inputs

    def _plan(self, hidden: Tensor) -> tuple[int, _Arena]:
        """Make places for the inputs. Returns how many blocks keep everything, and where."""
        state, count = self.stack.state, len(self.stack.blocks) - self.lowest
        room = self.room - _WORKING_COPIES * hidden.nbytes
        spare = room - count * hidden.nbytes
        spare += self.lent if spare >= 0 else 0
        whole = self.stack.saved_bytes(spare // max(count, 1) + hidden.nbytes) or 0
        keeping = min(max(spare, 0) // (whole - hidden.nbytes), count) if whole else 0
        # 16-bit matmuls round an input as much.
        dtype = torch.bfloat16 if spare < 0 and state.narrow else hidden.dtype
        each = _Arena.aligned(hidden.numel() * dtype.itemsize)
        places = min(count - keeping, max(room // each, _MIN_INPUTS))
        size = places * each + keeping * whole
        arena = _Arena(state.buffer(self.name, size, dtype=torch.uint8))
        self._free = [arena.take(hidden.shape, dtype) for _ in range(places)]
        return keeping, arena

    def _run_noting_inputs(self, hidden: Tensor, start: int, stop: int) -> Tensor:
        """Run blocks, and save as many of their inputs as there are free places, evenly spaced."""
        count = min(len(self._free), stop - start)
        noted = {start + (stop - start) * at // count for at in range(count)}
        for index in range(start, stop):
            if index in noted:
                self._inputs.append((index, self._free.pop().copy_(hidden)))
            hidden = self.stack.run_block(index, hidden)
        return hidden

    def up(self, hidden: Tensor) -> Tensor:
        """Run forward from the lowest block's input, and return the last block's output."""
        keeping, arena = self._plan(hidden)
        top = len(self.stack.blocks)
        hidden = self._run_noting_inputs(hidden, self.lowest, top - keeping)
        for index in range(top - keeping, top):
            self.stack.fetch(index)
            hidden, backward_fn = self.stack.forward_saving(index, hidden, arena.take)
            self._backward_fns.append(backward_fn)
        return hidden

    def _input_of(self, index: int) -> Tensor:
        """Return the input of the uppermost block that is still to be done. It lasts until the next
        is asked for.
        """
        nearest, noted = self._inputs[-1]
        if nearest == index:
            self._free.append(self._inputs.pop()[1])
            return noted.float()
        hidden = self.stack.run_block(nearest, noted.to(torch.float32, copy=True))
        return self._run_noting_inputs(hidden, nearest + 1, index)

    def down(self, grad: Tensor) -> None:
        """From the gradient in the last block's output, add to those of all the LoRAs."""
        for index in reversed(range(self.lowest, len(self.stack.blocks))):
            needs_input_grad = index > self.lowest
            if self._backward_fns:
                backward_fn = self._backward_fns.pop()
            else:
                backward_fn = partial(self.stack.backward, index, self._input_of(index))
            self.stack.fetch(index)
            grad = backward_fn(grad, needs_input_grad)


class Trunk:
    """Makes the arguments of a model's trunk for a batch, of packed rows or of padded ones."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.config = structure, structure.config
        self._accepted = inspect.signature(structure.trunk.forward).parameters
        follows_padding = self.config.model_type in POSITIONS_FOLLOW_PADDING
        self._first_position = self.config.pad_token_id + 1 if follows_padding else 0

    def inputs(self, state: PassState, encoded: Encoded | None = None) -> Inputs:
        """For the state's batch, in each of its lanes."""
        lanes = state.lanes.count if state.lanes else 1
        batch, padding = state.batch, state.batch.padding
        rows = 1 if padding is None else len(padding.mask)

        def by_lane(values: Tensor) -> Tensor:
            return values.view(rows, -1).repeat(lanes, 1)

        inputs: Inputs = {"input_ids": by_lane(batch.tokens)}
        if padding is None:
            # Without a mask, GPT-2 reads the ids on the host.
            inputs["attention_mask"] = torch.ones_like(inputs["input_ids"])
            inputs["position_ids"] = batch.positions[None] + self._first_position
            inputs["adazeta"] = state
        else:
            inputs["attention_mask"] = by_lane(padding.mask)
        if padding is not None and encoded is not None:
            states, mask = (t[padding.source_of.repeat(lanes)] for t in encoded)
            inputs |= {"encoder_hidden_states": states, "encoder_attention_mask": mask}
        if "use_cache" in self._accepted:
            inputs["use_cache"] = False
        if kinds := getattr(self.config, "type_vocab_size", 0):
            types = batch.token_types if kinds > 1 else None
            inputs["token_type_ids"] = by_lane(0 * batch.tokens if types is None else types)
        return inputs

"""The block loop. A pass enters a stack of blocks, runs them, and leaves it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor, nn

from adazeta.engine.model.state import Memory, PassState
from adazeta.engine.model.trunk import Inputs
from adazeta.nn.inject import has_adapters

# A block's backward pass. It takes the gradient in the block's output, which it may overwrite, and
# whether the pass goes on below the block. If it does, it returns the gradient in the input.
WayBack = Callable[[Tensor, bool], Tensor]


class Stack(ABC):
    blocks: list[nn.Module]  # in the order in which the pass that has entered runs them
    hands_on = False  # whether blocks give later ones more than their output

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
        """Before any use of a block: its weights may be streamed."""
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
    def backward(self, index: int, hidden: Tensor, grad: Tensor, goes_on: bool) -> Tensor:
        """A `WayBack` that computes again what it needs, from the block's input."""

    def kept_bytes(self) -> int | None:
        """What `run_keeping` takes for a block in this pass. None if nothing can be kept."""
        return None

    def run_keeping(self, index: int, hidden: Tensor, memory: Memory) -> tuple[Tensor, WayBack]:
        """The block's output, and a way back that computes no matmul again."""
        raise NotImplementedError

    def forget(self) -> None:  # noqa: B027
        """Let go of what the last pass has left."""

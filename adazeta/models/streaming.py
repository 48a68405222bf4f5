"""A model that is larger than its memory: most blocks are there only while they run.

Whoever is about to read a block's weights calls `enter`, which lets go of the earlier blocks and
starts to fetch the next. The model's own forward pass does so through hooks.
"""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.models.structure import is_experts, linear_layers, structure_of
from adazeta.runtime.memory import MappedFiles, release_pages, touch_pages, usable_memory

_ATTRIBUTE = "adazeta_streamer"
_ALIGNMENT = 256  # bytes


def _matrices(block: nn.Module) -> list[Tensor]:
    """List the weights of a block's linear layers and experts. The engine copies the small rest
    before each pass.
    """
    experts = [
        tensor for each in block.modules() if is_experts(each) for tensor in each.parameters()
    ]
    layers = [layer.get_parameter("weight") for _, layer in linear_layers(block)]
    return list(dict.fromkeys([*layers, *experts]))


class Streamer(ABC):
    def __init__(self, model: nn.Module, blocks: Sequence[nn.Module], count: int) -> None:
        """The lowest `count` blocks are streamed: a step reads the upper ones twice."""
        self.blocks = list(blocks)
        self._numbers = {block: number for number, block in enumerate(blocks)}
        self.weights = [_matrices(block) for block in blocks[:count]]
        self._last = -1
        for block in blocks:
            block.register_forward_pre_hook(self._before_call)
        vars(model)[_ATTRIBUTE] = self

    def _before_call(self, module: nn.Module, _: Any) -> None:
        self.enter(module)

    def enter(self, module: nn.Module) -> None:
        """`module` is a block or the head."""
        number = self._numbers.get(module, len(self._numbers))
        if number != self._last:
            following = number - 1 if 0 < number < self._last else number + 1
            self._last = number
            self._move(module, number, following)

    @abstractmethod
    def _move(self, module: nn.Module, number: int, following: int) -> None:
        """Make the module's weights usable, and start on those of the block that follows."""


class FromFile(Streamer):
    """Streams blocks on a CPU. The weights are mapped, so they are always usable, and it is the
    pages that go.
    """

    def __init__(self, model: Any, blocks: Sequence[nn.Module], count: int) -> None:
        super().__init__(model, blocks, count)
        tables = [model.get_input_embeddings(), model.get_output_embeddings()]
        files = MappedFiles()
        # Any other memory would lose its content with its pages.
        self._own = [[t.data for t in own if files.hold(t)] for own in self.weights]
        self._tables = [table.weight.data for table in tables if table and files.hold(table.weight)]
        self.unmapped_bytes = sum(
            t.nbytes for own in self.weights for t in own if not files.hold(t)
        )
        for table in filter(None, tables):
            table.register_forward_pre_hook(self._before_call)
        self._reader = ThreadPoolExecutor(1, "adazeta-read-ahead")
        self._held: dict[int, Future[None]] = {}
        self._release([*self._tables, *(tensor for own in self._own for tensor in own)])

    @staticmethod
    def _release(tensors: Sequence[Tensor]) -> None:
        for tensor in tensors:
            release_pages(tensor)

    def _move(self, module: nn.Module, number: int, following: int) -> None:
        is_block = module in self._numbers
        wanted = {n for n in (number, following) if is_block and n < len(self._own)}
        for stale in self._held.keys() - wanted:
            self._held.pop(stale).result()
            self._release(self._own[stale])
        if is_block:
            self._release(self._tables)
        for new in sorted(wanted - self._held.keys(), key=lambda n: n != number):
            self._held[new] = self._reader.submit(touch_pages, self._own[new])


class FromMainMemory(Streamer):
    """Streams blocks to a GPU. Even blocks share one buffer there and odd ones another, and their
    weights are views of those. One is filled on a stream of its own while the other is in use.
    """

    def __init__(
        self, model: nn.Module, blocks: Sequence[nn.Module], count: int, device: torch.device
    ) -> None:
        """The streamed weights must still be on the CPU."""
        super().__init__(model, blocks, count)
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" else None
        # Only from pinned memory does a copy run beside the host. torch rounds each piece up to a
        # power of two, and a mapped file that large would no longer be free to leave memory.
        total = sum(tensor.nbytes for own in self.weights for tensor in own)
        pins = self._stream is not None and 2 * total < usable_memory(torch.device("cpu"))
        self._originals = [
            [t.data.pin_memory() if pins else t.data for t in own] for own in self.weights
        ]
        size = max(sum(t.nbytes + _ALIGNMENT for t in own) for own in self.weights)
        buffers = torch.empty(2, size + -size % _ALIGNMENT, dtype=torch.uint8, device=device)
        self._filled_with = [-1, -1]
        for number, own in enumerate(self.weights):
            at = 0
            for tensor in own:
                place = buffers[number % 2, at : at + tensor.nbytes]
                tensor.data = place.view(tensor.dtype).view(tensor.shape)
                at += tensor.nbytes + -tensor.nbytes % _ALIGNMENT

    def _fill(self, number: int) -> None:
        if number >= len(self.weights) or self._filled_with[number % 2] == number:
            return
        self._filled_with[number % 2] = number
        with contextlib.ExitStack() as aside:
            if stream := self._stream:  # the kernels that are queued may still read the buffer
                stream.wait_stream(torch.cuda.current_stream(stream.device))
                aside.enter_context(torch.cuda.stream(stream))
            for tensor, original in zip(self.weights[number], self._originals[number], strict=True):
                tensor.data.copy_(original, non_blocking=True)

    def _move(self, module: nn.Module, number: int, following: int) -> None:
        self._fill(number)
        if self._stream:
            torch.cuda.current_stream(self._stream.device).wait_stream(self._stream)
        self._fill(following)


def stream_all(model: Any) -> None:
    """Have a model on the CPU hold no more of its file than the block that runs."""
    structure = structure_of(model)
    if structure and not streamer_of(model):
        FromFile(model, list(structure.blocks), len(structure.blocks))


def streamer_of(model: nn.Module) -> Streamer | None:
    found: Streamer | None = vars(model).get(_ATTRIBUTE)
    return found


def fetched(model: nn.Module, layer: nn.Module) -> nn.Module:
    """The layer, with weights that can be read outside a pass, until the next is fetched."""
    if streamer := streamer_of(model):
        for block in streamer.blocks:
            if layer in block.modules():
                streamer.enter(block)
    return layer

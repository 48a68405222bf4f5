"""Exact gradients of LoRAs and a classification head, with no autograd graph over the model.

Autograd sees the loss and the head. Below them a `Sweep` goes through one block at a time.
"""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.batch.packing import Packed
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.layers.head import add_rows, answer_scores
from adazeta.engine.model.fused_stack import FusedStack
from adazeta.engine.model.stack import Stack
from adazeta.engine.model.sweep import Sweep
from adazeta.engine.model.trunk import Inputs, encoder_inputs
from adazeta.errors import RunError
from adazeta.nn.inject import LowRankAdapter, has_adapters

# From the scores of a pass's examples, [examples, answers], and their places among all that were
# given, to their part of the loss.
PassLoss = Callable[[Tensor, Sequence[int]], Tensor]

# Under this many tokens, a smaller pass loses more in its matmuls than it saves by keeping more.
_FEWEST_TOKENS = {"cpu": 256, "cuda": 4096}


class Gradients(ABC):
    """Sums the gradients of the trained tensors, side by side in one vector."""

    def __init__(self, trained: Sequence[Tensor]) -> None:
        self.trained, self._sizes = list(trained), [tensor.numel() for tensor in trained]
        self._sums = torch.empty(0)

    def release(self) -> None:
        self._sums = torch.empty(0)

    def start(self, tallies: int = 0) -> Tensor:
        """The vector, at zero. It ends in `tallies` more numbers, which are the caller's."""
        if len(self._sums) != sum(self._sizes) + tallies:
            self.release()
            self._sums = self.trained[0].new_empty(sum(self._sizes) + tallies)
        return self._sums.zero_()

    def views(self, sums: Tensor) -> list[Tensor]:
        """Each trained tensor's part of such a vector."""
        parts = sums[: sum(self._sizes)].split(self._sizes)
        return [part.view_as(tensor) for part, tensor in zip(parts, self.trained, strict=True)]

    @abstractmethod
    def add(self, examples: Sequence[Example], loss: PassLoss) -> Tensor:
        """Add the loss's gradient to the vector. Returns the loss."""


@contextlib.contextmanager
def requiring_grad(tensors: Sequence[Tensor]) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for tensor in tensors:
            undo.callback(tensor.requires_grad_, tensor.requires_grad)
            tensor.requires_grad_(True)
        yield


class SweepGradients(Gradients):
    def __init__(self, engine: LaneEngine) -> None:
        super().__init__(engine.trained)
        self.engine = engine
        adapters = [each for each in engine.model.modules() if isinstance(each, LowRankAdapter)]
        own = {tensor for adapter in adapters for tensor in adapter.parameters()}
        self._head = [tensor for tensor in self.trained if tensor not in own]
        encoder = engine.trunk.anatomy.encoder
        self._trains_encoder = encoder is not None and has_adapters(encoder)
        self.release()

    def release(self) -> None:
        super().release()
        self.engine.state.gradients = {}

    def start(self, tallies: int = 0) -> Tensor:
        sums, state = super().start(tallies), self.engine.state
        state.gradients = state.gradients or dict(zip(self.trained, self.views(sums), strict=True))
        return sums

    def add(self, examples: Sequence[Example], loss: PassLoss) -> Tensor:
        engine, total = self.engine, self._sums.new_zeros(())
        shared = engine.shared_prefix(examples)  # a pass computes it once
        room = max(self._pass_tokens() - shared, self._pass_tokens() // 2, 1)
        with engine.swapped(), requiring_grad(self._head):
            for places in engine.passes(examples, lambda e: e.tokens - shared, room):
                batch = engine.pack([examples[place] for place in places])
                total += self._add_pass(batch, loss, places)
            engine.state.trains.carry_back(engine.state.gradients)
        return total

    @property
    def _tile(self) -> int:
        """A token's gradients take as much room as its activations."""
        return max(self.engine.budget.tokens // 2, 1)

    def _pass_tokens(self) -> int:
        """Few enough for every block to keep what it needs, if that is not too few."""
        stack = self.engine.stack
        if not isinstance(stack, FusedStack):
            return self._tile
        fewest = _FEWEST_TOKENS.get(stack.state.device.type, _FEWEST_TOKENS["cpu"])
        kept = sum(block.kept_bytes(fewest) for block in stack.fused[self._lowest_of(stack) :])
        return min(max(self.engine.budget.step_bytes * fewest // max(kept, 1), fewest), self._tile)

    def _lowest_of(self, stack: Stack) -> int:
        """What a trained encoder has written, every block of the decoder reads."""
        return 0 if self._trains_encoder and stack is self.engine.stack else stack.lowest_adapted

    def _climb(self, stack: Stack, inputs: Inputs, name: str) -> tuple[Sweep, Tensor]:
        """Also the last block's output, as a leaf for autograd."""
        hidden, lowest = stack.enter(inputs), self._lowest_of(stack)
        room = self.engine.budget.step_bytes // (2 if self._trains_encoder else 1)
        sweep = Sweep(stack, lowest, room, name)
        return sweep, sweep.up(stack.run_blocks(hidden, 0, lowest)).detach().requires_grad_()

    def _add_pass(self, batch: Packed, loss: PassLoss, places: Sequence[int]) -> Tensor:
        engine, encoder = self.engine, self.engine.encoder
        engine.state.begin(batch, self._tile)
        if encoder is None or batch.padding is None or not self._trains_encoder:
            return self._through_decoder(engine.inputs(), loss, places)
        sources = encoder_inputs(batch.padding.sources, engine.state.device)
        sweep, top = self._climb(encoder, sources, "kept of the encoder")
        with torch.enable_grad():
            encoded = encoder.leave(top.clone())
        inputs = engine.trunk.inputs(engine.state, (encoded, sources["attention_mask"]))
        states = inputs["encoder_hidden_states"].requires_grad_()
        value = self._through_decoder(inputs, loss, places)
        if states.grad is None:
            raise RunError("No gradient reaches this model's encoder. Adapt its decoder alone.")
        grad = add_rows(torch.zeros_like(encoded), batch.padding.source_of, states.grad)
        sweep.down(torch.autograd.grad(encoded, top, grad)[0])
        return value

    def _through_decoder(self, inputs: Inputs, loss: PassLoss, places: Sequence[int]) -> Tensor:
        engine, state = self.engine, self.engine.state
        sweep, top = self._climb(engine.stack, inputs, "kept")
        if len(state.tiles(len(state.batch.read))) > 1:
            state.release()  # the head of a long answer needs the room of attention's buffers
        with torch.enable_grad():
            values = engine.values(engine.read(top), state.batch)
            value = loss(answer_scores(values, state.batch)[0], places)
        grads = list(torch.autograd.grad(value, [*self._head, top], materialize_grads=True))
        value = value.detach()
        del top, values  # with the graph, which holds them
        for tensor, grad in zip(self._head, grads, strict=False):
            state.gradients[tensor].add_(grad)
        sweep.down(grads.pop().contiguous())
        return value

"""Exact gradients of the trained tensors, summed into one vector.

`SweepGradients` builds no autograd graph over the model: autograd sees only the loss and the head,
and a `Sweep` goes through one block at a time. `AutogradGradients` serves all other cases. It cuts
a batch into passes whose activations fit the budget, and checkpoints blocks if one row does not.
"""

from __future__ import annotations

import contextlib
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers.modeling_layers import GradientCheckpointingLayer

from adazeta.data.example import Example
from adazeta.engine import graphs
from adazeta.engine.batch import Packed, split_by_cost
from adazeta.engine.engine import Engine
from adazeta.engine.fused import FusedStack
from adazeta.engine.head import Link, add_rows, answer_scores
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.plain import PlainEngine
from adazeta.engine.replay import ReplayedPass, can_replay, in_a_usual_shape
from adazeta.engine.stack import Inputs, Stack, Sweep, encoder_inputs
from adazeta.engine.state import PassState, TrainFactors
from adazeta.engine.stock import UNTILED, using_packed_attention
from adazeta.errors import RunError
from adazeta.models.budget import Budget, Costs
from adazeta.models.structure import device_of, is_experts, structure_of
from adazeta.nn.inject import LowRankAdapter, has_adapters
from adazeta.nn.lora import LoRA
from adazeta.ops.variants import checking_every_block
from adazeta.runtime.memory import trim_heap

# From the scores of a pass's examples, [examples, answers], and their places among all that were
# given, to their part of the loss.
PassLoss = Callable[[Tensor, Sequence[int]], Tensor]

# Under this many tokens, a smaller pass loses more in its matmuls than it saves by keeping more.
_MIN_TOKENS = {"cpu": 256, "cuda": 1024}
# A block's weights times a pass's tokens. Below this, a large GPU has done the block in less time
# than the host takes to launch it.
_LAUNCH_BOUND = 1 << 36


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
        """Split such a vector into a view for each trained tensor."""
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
        encoder = engine.trunk.structure.encoder
        self._trains_encoder = encoder is not None and has_adapters(encoder)
        self._replayed_tokens, self._longest_pass, self._is_new = 0, 0, True
        self._costs = Costs.of(engine.model.config)
        if (
            graphs.is_cuda(engine.state.device)
            and can_replay(engine.stack)
            and not self._head
            and all(isinstance(each, LoRA) for each in adapters)
        ):
            self._replayed_tokens = _LAUNCH_BOUND // self._costs.weights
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
            engine.state.trains.backward_to_cores(engine.state.gradients)
        return total

    @property
    def _tile(self) -> int:
        """A token's gradients take as much room as its activations."""
        return max(self.engine.budget.tokens // 2, 1)

    def _pass_tokens(self) -> int:
        """Few enough for every block to keep what it needs, if that is not too few."""
        stack = self.engine.stack
        if not isinstance(stack, FusedStack):
            # Each pass reads all of a mixture's experts, and they take it in slices.
            is_mixture = self.engine.parts and any(map(is_experts, self.engine.blocks.modules()))
            return self._tile * (UNTILED if is_mixture else 1)
        fewest = _MIN_TOKENS.get(stack.state.device.type, _MIN_TOKENS["cpu"])
        kept = sum(block.saved_bytes(fewest) for block in stack.fused[self._lowest_of(stack) :])
        return min(max(self.engine.budget.step_bytes * fewest // max(kept, 1), fewest), self._tile)

    def _lowest_of(self, stack: Stack) -> int:
        """What a trained encoder has written, every block of the decoder reads."""
        return 0 if self._trains_encoder and stack is self.engine.stack else stack.lowest_adapted

    def _unused_bytes(self) -> int:
        """Find what the passes so far have left of their budget. Short rows leave most of it, and
        keeping more there saves computing it again. A quantized model's user has none to spare.
        """
        state, tokens = self.engine.state, len(self.engine.state.batch.tokens)
        if state.trims_heap or self.engine.level != "fused":
            return 0
        if tokens > self._longest_pass:
            self._longest_pass = tokens * 5 // 4
            state.release()  # what was lent may be needed now
        return max(self._tile - self._longest_pass, 0) * 2 * self._costs.in_pass

    def _forward_sweep(self, stack: Stack, inputs: Inputs, name: str) -> tuple[Sweep, Tensor]:
        """Run a sweep's forward half. The last block's output is returned as a leaf for
        autograd.
        """
        hidden, lowest = stack.enter(inputs), self._lowest_of(stack)
        room = self.engine.budget.step_bytes // (2 if self._trains_encoder else 1)
        sweep = Sweep(stack, lowest, room, name, self._unused_bytes())
        return sweep, sweep.up(stack.run_blocks(hidden, 0, lowest)).detach().requires_grad_()

    def _add_pass(self, batch: Packed, loss: PassLoss, places: Sequence[int]) -> Tensor:
        engine, encoder = self.engine, self.engine.encoder
        if len(batch.tokens) <= min(self._replayed_tokens, self._tile // 2):
            return self._add_replayed_pass(in_a_usual_shape(batch), loss, places)
        engine.state.begin(batch, self._tile)
        if encoder is None or batch.padding is None or not self._trains_encoder:
            return self._through_decoder(engine.inputs(), loss, places)
        sources = encoder_inputs(batch.padding.sources, engine.state.device)
        sweep, top = self._forward_sweep(encoder, sources, "kept of the encoder")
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
        with self._checking():
            sweep, top = self._forward_sweep(self.engine.stack, inputs, "kept")
            value, grad = self._through_head(top, loss, places)
            del top
            sweep.down(grad)
        return value

    def _checking(self) -> contextlib.AbstractContextManager[None]:
        """On the first pass, a GPU's kernels are checked on every block's values."""
        is_first, self._is_new = self._is_new, False
        return checking_every_block() if is_first else contextlib.nullcontext()

    def _through_head(
        self, top: Tensor, loss: PassLoss, places: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        """Return the loss, and its gradient in the last block's output."""
        engine, state = self.engine, self.engine.state
        if len(state.tiles(len(state.batch.read))) > 1:
            state.release()  # the head of a long answer needs the room of attention's buffers
        with torch.enable_grad():
            values = engine.values(engine.read(top), state.batch)
            value = loss(answer_scores(values, state.batch)[0], places)
        *grads, grad = torch.autograd.grad(value, [*self._head, top], materialize_grads=True)
        for tensor, own in zip(self._head, grads, strict=True):
            state.gradients[tensor].add_(own)
        return value.detach(), grad.contiguous()

    def _add_replayed_pass(self, batch: Packed, loss: PassLoss, places: Sequence[int]) -> Tensor:
        """Each half of the sweep is a CUDA graph. The head runs between them, as usual."""
        engine, stack, sweeps = self.engine, self.engine.stack, list[Sweep]()
        engine.state.begin(batch, self._tile, trim=False)
        hidden, lowest = stack.enter(engine.inputs()), stack.lowest_adapted

        def up(hidden: Tensor) -> None:
            sweeps.append(Sweep(stack, lowest, engine.budget.step_bytes, "kept"))
            sweeps[-1].up(stack.run_blocks(hidden, 0, lowest))

        addresses = tuple(tensor.data_ptr() for tensor in self.trained)
        replayed = ReplayedPass(stack, hidden, self._sums, addresses)
        with self._checking():
            top = replayed.run(up, hidden).detach().requires_grad_()
            value, grad = self._through_head(top, loss, places)
            replayed.run(lambda grad: sweeps.pop().down(grad), grad)
        replayed.finish()
        return value


def _on_a_trimmed_heap(
    forward: Callable[..., Any], hidden: Tensor, *args: Any, **kwargs: Any
) -> Any:
    """The holes that earlier blocks have left would stay resident: 0.25 GB on a 135M model."""
    if hidden.is_cpu:
        trim_heap()
    return forward(hidden, *args, **kwargs)


@contextlib.contextmanager
def _checkpointed(blocks: Sequence[nn.Module]) -> Iterator[None]:
    """transformers' own switch acts in training mode alone, which would turn dropout on."""
    with contextlib.ExitStack() as undo:
        for block in blocks:
            own = vars(block)
            if "forward" in own:  # accelerate has wrapped it
                undo.callback(own.update, forward=own["forward"])
            else:
                undo.callback(own.pop, "forward")
            forward = functools.partial(_on_a_trimmed_heap, block.forward)
            own["forward"] = functools.partial(checkpoint, forward, use_reentrant=False)
        yield


@contextlib.contextmanager
def _accumulating(tensors: Sequence[Tensor], sums: Sequence[Tensor]) -> Iterator[None]:
    """Within this context, a backward pass adds each tensor's gradient to its sum."""
    for tensor, total in zip(tensors, sums, strict=True):
        tensor.grad = total if total.device == tensor.device else None
    try:
        with requiring_grad(tensors), torch.enable_grad():
            yield
        for tensor, total in zip(tensors, sums, strict=True):
            if total.device != tensor.device and tensor.grad is not None:
                total += tensor.grad.to(total.device)
    finally:
        for tensor in tensors:
            tensor.grad = None


class ScoreGradients(Gradients):
    """For an engine whose scores are differentiable, and small enough to take in one pass."""

    def __init__(self, trained: Sequence[Tensor], engine: Engine) -> None:
        super().__init__(trained)
        self.engine = engine

    def add(self, examples: Sequence[Example], loss: PassLoss) -> Tensor:
        with _accumulating(self.trained, self.views(self._sums)):
            value = loss(self.engine.scores(examples), range(len(examples)))
            value.backward()
        return value.detach()


class AutogradGradients(Gradients):
    """A classifier that `engine` runs packed does so here too, with no padding."""

    def __init__(
        self, trained: Sequence[Tensor], model: Any, budget: Budget, engine: Engine
    ) -> None:
        super().__init__(trained)
        self.model, self.budget, self.costs = model, budget, Costs.of(model.config)
        self.blocks: list[nn.Module] = [
            m for m in model.modules() if isinstance(m, GradientCheckpointingLayer)
        ]
        if not self.blocks and (structure := structure_of(model)):
            self.blocks = list(structure.blocks)
        self.state = PassState(device_of(model), "auto", TrainFactors(model))
        self.engine = engine
        self.plain, self.packed = PlainEngine(model, budget), None
        if isinstance(engine, LaneEngine) and engine.level != "padded":
            self.state.backend = engine.state.backend
            self.packed = engine if engine.head_layout.classifies else None

    def add(self, examples: Sequence[Example], loss: PassLoss) -> Tensor:
        self.engine.release()  # a validation's buffers would lie beside the activations
        room = self.budget.tokens * self.costs.in_pass + self.budget.cache_bytes
        per_block = self.costs.stored * self.model.dtype.itemsize  # for each token
        most_tokens = max(room // (per_block * self.costs.blocks), 1)
        if not (self.packed or self.plain.can_pad):
            most_tokens = 1
        total, tokens = self._sums.new_zeros(()), list(map(self._tokens, examples))
        by_length = sorted(range(len(examples)), key=tokens.__getitem__)  # this pads least
        with _accumulating(self.trained, self.views(self._sums)):
            for places in split_by_cost(by_length, tokens.__getitem__, most_tokens):
                whole_blocks = room / (per_block * sum(tokens[place] for place in places))
                # One block's room goes to the checkpointed block that is being run again.
                kept = len(self.blocks) if whole_blocks >= len(self.blocks) else whole_blocks - 1
                count = len(self.blocks) - max(math.floor(kept), 0)
                with _checkpointed(self.blocks[:count]), self._prepared():
                    scores = self._scores([examples[place] for place in places])
                    value = loss(scores.to(total.device), places)
                    value.backward()
                total += value.detach()
        return total

    def _tokens(self, example: Example) -> int:
        return example.tokens if self.packed else PlainEngine.tokens(example)

    def _prepared(self) -> contextlib.AbstractContextManager[None]:
        if self.packed is None:
            return contextlib.nullcontext()
        return using_packed_attention(self.packed.trunk.config)

    def _scores(self, examples: Sequence[Example]) -> Tensor:
        if self.packed is None:
            return self.plain.scores_in_one_pass(examples)
        head_layout = self.packed.head_layout
        trunk = self.packed.trunk
        batch = self.packed.pack(examples)
        self.state.begin(batch, len(batch.tokens))
        hidden = batch.gather(trunk.structure.trunk(**trunk.inputs(self.state))[0])
        # A trained head is fp32, and a pooler before it has the model's type.
        links: list[Link] = [*head_layout.outer, head_layout.last]
        for link in links:
            hidden = link(hidden.to(getattr(link, "weight", hidden).dtype))
        return answer_scores(hidden[:, batch.target_read, batch.target].float(), batch)[0]

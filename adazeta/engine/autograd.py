"""Gradients by autograd over the whole model: for all its weights, or on the plain path.

A batch is cut into passes whose stored activations fit the budget. If one row alone does not fit,
as many blocks as it takes are checkpointed: they store their input alone, and run again in the
backward pass.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers.modeling_layers import GradientCheckpointingLayer

from adazeta.data.example import Example
from adazeta.engine.batch.passes import split_by_cost
from adazeta.engine.engine import Engine
from adazeta.engine.gradients import Gradients, PassLoss, requiring_grad
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.layers.head import answer_scores
from adazeta.engine.model.readout import Link
from adazeta.engine.model.state import PassState
from adazeta.engine.model.trains import Trains
from adazeta.engine.plain import PlainEngine
from adazeta.models.budget import Budget, Costs
from adazeta.nn.anatomy import anatomy_of
from adazeta.nn.sites import device_of
from adazeta.runtime.memory import trim_heap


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
        if not self.blocks and (anatomy := anatomy_of(model)):
            self.blocks = list(anatomy.blocks)
        self.state = PassState(device_of(model), "auto", Trains(model))
        self.engine = engine
        self.plain, self.packed = PlainEngine(model, budget), None
        if isinstance(engine, LaneEngine) and engine.level != "padded":
            self.state.backend = engine.state.backend
            self.packed = engine if engine.readout.classifies else None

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
        return self.packed.trunk.packed_attention() if self.packed else contextlib.nullcontext()

    def _scores(self, examples: Sequence[Example]) -> Tensor:
        if self.packed is None:
            return self.plain.scores_in_one_pass(examples)
        readout, trunk, batch = self.packed.readout, self.packed.trunk, self.packed.pack(examples)
        self.state.begin(batch, len(batch.tokens))
        hidden = batch.gather(trunk.anatomy.trunk(**trunk.inputs(self.state))[0])
        # A trained head is fp32, and a pooler before it has the model's type.
        links: list[Link] = [*readout.outer, readout.last]
        for link in links:
            hidden = link(hidden.to(getattr(link, "weight", hidden).dtype))
        return answer_scores(hidden[:, batch.target_read, batch.target].float(), batch)[0]

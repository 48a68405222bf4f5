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
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.layers.head import answer_scores
from adazeta.engine.layers.losses import row_losses
from adazeta.engine.model.readout import Link
from adazeta.engine.model.state import PassState
from adazeta.engine.model.trains import Trains
from adazeta.engine.plain import PlainEngine
from adazeta.models.budget import Budget, Costs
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


class Backward:
    """A classifier that `engine` runs packed does so here too, with no padding."""

    def __init__(self, model: Any, budget: Budget, engine: Engine) -> None:
        self.model, self.budget, self.costs = model, budget, Costs.of(model.config)
        self.blocks = [m for m in model.modules() if isinstance(m, GradientCheckpointingLayer)]
        self.state = PassState(device_of(model), "auto", Trains(model))
        self.engine = engine
        self.plain, self.packed = PlainEngine(model, budget), None
        if isinstance(engine, LaneEngine) and engine.level != "padded" and not engine.window:
            self.state.backend = engine.state.backend
            self.packed = engine if engine.readout.classifies else None

    @torch.enable_grad()
    def __call__(self, examples: Sequence[Example]) -> Tensor:
        """Add the gradient of the examples' mean loss to each `grad`. Returns that loss."""
        self.engine.release()  # a validation's buffers would lie beside the activations
        room = self.budget.tokens * self.costs.in_pass + self.budget.cache_bytes
        per_block = self.costs.stored * self.model.dtype.itemsize  # for each token
        most_tokens = max(room // (per_block * self.costs.blocks), 1)
        total = torch.zeros((), device=self.state.device)
        by_length = sorted(examples, key=self._tokens)  # pads least, where there is padding
        for run in split_by_cost(by_length, self._tokens, most_tokens):
            whole_blocks = room / (per_block * sum(map(self._tokens, run)))
            # One block's room goes to the checkpointed block that is being run again.
            kept = len(self.blocks) if whole_blocks >= len(self.blocks) else whole_blocks - 1
            count = len(self.blocks) - max(math.floor(kept), 0)
            with _checkpointed(self.blocks[:count]), self._prepared():
                loss = row_losses(self._scores(run), run).sum() / len(examples)
                loss.backward()
            total += loss.detach()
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

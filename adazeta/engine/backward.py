"""Gradients by autograd, in about the memory that a forward-only step takes.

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
from adazeta.engine.base import split_by_cost
from adazeta.engine.head import Vocabulary, answer_scores, classifier_values
from adazeta.engine.losses import row_losses
from adazeta.engine.packing import pack
from adazeta.engine.plain import PlainEngine
from adazeta.engine.selection import obstacle
from adazeta.engine.state import PassState
from adazeta.engine.swapping import packed_attention, run_packed
from adazeta.models.budget import Budget, Costs
from adazeta.nn.families import FAMILIES, model_type
from adazeta.nn.inject import window_of
from adazeta.nn.sites import default_heads, device_of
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
def _without(model: nn.Module, layer: nn.Module | None) -> Iterator[None]:
    paths = [path for path, module in model.named_modules() if module is layer]
    with contextlib.ExitStack() as undo:
        for path in paths:
            assert layer is not None
            model.set_submodule(path, nn.Identity())
            undo.callback(model.set_submodule, path, layer)
        yield


class Backward:
    """A model that the lane engine knows runs packed: no padding, and each prompt once."""

    def __init__(self, model: Any, budget: Budget) -> None:
        self.model, self.budget, self.costs = model, budget, Costs.of(model.config)
        self.blocks = [m for m in model.modules() if isinstance(m, GradientCheckpointingLayer)]
        self.state = PassState(device_of(model), "reference")  # its attention is differentiable
        self.decoder = None if default_heads(model) else model.get_output_embeddings()
        trains_decoder = self.decoder is not None and self.decoder.weight.requires_grad
        unpacked = obstacle(model) or trains_decoder or window_of(model)
        self.plain = PlainEngine(model, budget) if unpacked else None

    def __call__(self, examples: Sequence[Example]) -> Tensor:
        """Add the gradient of the examples' mean loss to each `grad`. Returns that loss."""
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
        return PlainEngine.tokens(example) if self.plain else example.tokens

    @contextlib.contextmanager
    def _prepared(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if not self.plain:
                stack.enter_context(packed_attention(self.model))
                stack.enter_context(_without(self.model, self.decoder))
            yield

    def _scores(self, examples: Sequence[Example]) -> Tensor:
        if self.plain:
            return self.plain.scores_in_one_pass(examples)
        model, batch = self.model, pack(examples, self.state.device)
        self.state.begin(batch, None, trim=False, room=1.0)
        hidden = run_packed(model, self.state).index_select(1, batch.read)
        if self.decoder is None:
            return answer_scores(classifier_values(model, hidden, batch).float(), batch)[0]
        hidden = getattr(model, FAMILIES[model_type(model)].head)(hidden).float()
        vocabulary = Vocabulary(model.config, self.decoder, self.state)
        with torch.no_grad():
            values, slopes = vocabulary.values_and_slopes(hidden[0], batch)
        # It has the values' value and their gradient, and autograd never sees the vocabulary.
        moved = (hidden - hidden.detach())[0, batch.target_read]
        return answer_scores((values + (moved * slopes).sum(-1))[None], batch)[0]

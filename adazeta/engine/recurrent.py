"""Recurrent layers on packed rows: Qwen3.5's Gated DeltaNet, and LFM2's short convolution.

A segment starts from the state in which its prefix has ended. Segments come depth first, so one
slot for each depth holds all the states that are still needed. A long row goes in tiles, from each
of which the next takes the slots over.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from adazeta.engine.fused import rms_norm
from adazeta.engine.state import KeyStore, PassState
from adazeta.engine.stock import UNTILED, Proxy
from adazeta.kernels.layout import DeltaInputs, Runs, Segments
from adazeta.ops.convolution import convolution, convolution_backward
from adazeta.ops.delta_rule import delta_rule, delta_rule_backward

Run = tuple[int, int, int, int]  # a row of `Runs`

WORKING_SLOTS = 3  # for the states after a shared prefix, a prompt, and part of an answer


def _whole_runs(segments: Segments, store: KeyStore | None) -> Iterator[tuple[Run, int]]:
    """Yield a run for each segment, and for each copy into the store; each with its own slot."""
    shared, rows = segments.shared_prefix, segments.rows
    sources, targets = (store.state_sources, store.state_targets) if store else ({}, {})
    depths = [0 if start < shared else 2 if before else 1 for start, _, _, before in rows]
    for (start, length, _, _), depth, following in zip(rows, depths, [*depths[1:], 0], strict=True):
        if start in sources:
            yield (start, length, sources[start], sources[start]), sources[start]
            continue
        source = depth - 1 if depth == 2 or shared else -1
        copies = targets.get(start + length - 1, ())
        yield (start, length, source, depth if following > depth or copies else -1), depth
        yield from (((start + length, 0, depth, slot), depth) for slot in copies)


def _runs_in(tile: slice, whole: Sequence[tuple[Run, int]]) -> Iterator[Run]:
    for (start, length, source, target), own in whole:
        first, end = max(start, tile.start), min(start + length, tile.stop)
        if first < end or (not length and tile.start < start <= tile.stop):
            slots = source if first == start else own, target if end == start + length else own
            yield first - tile.start, end - first, *slots


def _tiles(state: PassState) -> list[tuple[int, Runs]]:
    """Return each tile's length and its runs. They are worked out once for a pass."""
    if not state.recurrent_tiles:
        tokens, whole = len(state.batch.tokens), list(_whole_runs(state.batch.segments, state.keys))
        tiles = state.tiles(tokens)
        state.recurrent_tiles = [
            (tile.stop - tile.start, Runs.of(list(_runs_in(tile, whole)), state.device))
            for tile in (tiles if len(tiles) > UNTILED else [slice(0, tokens)])
        ]
    return state.recurrent_tiles


class _Convolution(Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, states: Tensor, weight: Tensor, runs: Runs, backend: str
    ) -> tuple[Tensor, Tensor]:
        ctx.weight, ctx.runs, ctx.backend, states = weight, runs, backend, states.clone()
        return convolution(x, weight, runs, states, backend), states

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        above, states_grad = grads[0].contiguous(), grads[1].clone()
        below = convolution_backward(above, ctx.weight, ctx.runs, states_grad, ctx.backend)
        return below, states_grad, None, None, None


class _DeltaRule(Function):
    @staticmethod
    def forward(
        ctx: Any,
        qkv: Tensor,
        decay: Tensor,
        beta: Tensor,
        states: Tensor,
        runs: Runs,
        layer: DeltaNet,
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(qkv, decay, beta, states)
        ctx.runs, ctx.backend, states = runs, layer.state.backend, states.clone()
        return layer.recurrence((qkv, decay, beta), runs, states), states

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (qkv, decay, beta, states), states_grad = ctx.saved_tensors, grads[1].clone()
        inputs, above = (qkv, decay, beta), grads[0].contiguous()
        below = delta_rule_backward(inputs, ctx.runs, states, above, states_grad, ctx.backend)
        return *below, states_grad, None, None


class Recurrent(Proxy, ABC):
    """Without autograd the states are updated in place, since they may be a decoder's."""

    def __init__(self, original: nn.Module, state: PassState) -> None:
        super().__init__(original)
        self.state = state

    @abstractmethod
    def state_shapes(self) -> list[tuple[int, ...]]:
        """Return the shapes of one sequence's states."""

    @abstractmethod
    def tile(self, x: Tensor, runs: Runs, *states: Tensor) -> tuple[Tensor, ...]:
        """Return the layer's output for a tile, and the states after it."""

    def _convolved(
        self, layer: Any, x: Tensor, runs: Runs, states: Tensor
    ) -> tuple[Tensor, Tensor]:
        weight, backend = layer.weight.detach()[:, 0].T.contiguous(), self.state.backend
        if torch.is_grad_enabled():
            y, states = _Convolution.apply(x, states, weight, runs, backend)  # type: ignore[no-untyped-call]
        else:
            y = convolution(x, weight, runs, states, backend)
        return y if layer.bias is None else y + layer.bias, states

    def forward(self, hidden_states: Tensor, **_: Any) -> Tensor:
        state, tiles, outs = self.state, _tiles(self.state), []
        state.recurrences += 1
        if state.keys:
            states = state.keys.states(state.recurrences - 1, self.state_shapes())
        else:
            slots = (
                1 + max(0, *(run[3] for _, runs in tiles for run in runs.rows)),
                len(hidden_states),
            )
            states = [hidden_states.new_zeros(*slots, *shape) for shape in self.state_shapes()]
        parts = hidden_states.split([length for length, _ in tiles], 1)
        for x, (_length, runs) in zip(parts, tiles, strict=True):
            if len(tiles) > 1 and torch.is_grad_enabled():
                out, *states = checkpoint(self.tile, x, runs, *states, use_reentrant=False)
            else:
                out, *states = self.tile(x, runs, *states)
            outs.append(out)
        return outs[0] if len(outs) == 1 else torch.cat(outs, 1)


def _history(layer: Any) -> tuple[int, int]:
    return layer.kernel_size[0] - 1, layer.out_channels


class DeltaNet(Recurrent):
    def __init__(self, original: Any, state: PassState) -> None:
        super().__init__(original, state)
        self.taped_width = original.value_dim

    def recurrence(self, inputs: DeltaInputs, runs: Runs, states: Tensor) -> Tensor:
        """A block keeps a tape only in a pass of one tile, whose final states nothing reads."""
        return self.state.taped(self, lambda: delta_rule(inputs, runs, states, self.state.backend))

    def state_shapes(self) -> list[tuple[int, ...]]:
        own = self.original
        return [_history(own.conv1d), (own.num_v_heads, own.head_k_dim, own.head_v_dim)]

    def tile(self, x: Tensor, runs: Runs, *states: Tensor) -> tuple[Tensor, ...]:
        own, backend = self.original, self.state.backend
        qkv, history = self._convolved(own.conv1d, own.in_proj_qkv(x), runs, states[0])
        decay = -own.A_log.exp() * F.softplus(own.in_proj_a(x) + own.dt_bias)
        inputs, memory = (F.silu(qkv), decay, own.in_proj_b(x).sigmoid()), states[1]
        if torch.is_grad_enabled():
            y, memory = _DeltaRule.apply(*inputs, memory, runs, self)  # type: ignore[no-untyped-call]
        else:
            y = self.recurrence(inputs, runs, memory)
        by_head = y.unflatten(2, (own.num_v_heads, -1))
        y = rms_norm(by_head, own.norm.weight, own.norm.variance_epsilon, backend).flatten(2)
        return own.out_proj(y * F.silu(own.in_proj_z(x))), history, memory


class ShortConvolution(Recurrent):
    def state_shapes(self) -> list[tuple[int, ...]]:
        return [_history(self.original.conv)]

    def tile(self, x: Tensor, runs: Runs, *states: Tensor) -> tuple[Tensor, ...]:
        gate_before, gate_after, values = self.original.in_proj(x).chunk(3, 2)
        y, history = self._convolved(self.original.conv, gate_before * values, runs, states[0])
        return self.original.out_proj(gate_after * y), history


# These replace a module's own code, so a class is listed only once that has been read.
RECURRENT: dict[str, type[Recurrent]] = {
    "Qwen3_5GatedDeltaNet": DeltaNet,
    "Qwen3_5MoeGatedDeltaNet": DeltaNet,
    "Lfm2ShortConv": ShortConvolution,
}

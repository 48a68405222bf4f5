"""Fused modules that take the place of a stock block's norms, feed-forward network and experts.

Each runs under autograd as one function, which keeps little and takes a long row in tiles. A pass
runs under autograd only to compute a block again. So where nothing reads a network's output but the
residual stream, that pass does not compute it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function

from adazeta.engine.fused import rms_norm
from adazeta.engine.head import add_rows
from adazeta.engine.linear import FrozenLinear, Input
from adazeta.engine.state import PassState
from adazeta.engine.stock import Proxy
from adazeta.kernels.layout import KERNEL_DTYPES, Codes, RowOp, Rows
from adazeta.models.quantized import ExpertStack, interleaved
from adazeta.models.structure import takes_one_expert_at_a_time
from adazeta.ops.dequantize import float_codes
from adazeta.ops.grouped_matmul import grouped_matmul
from adazeta.ops.rowwise import rowwise, rowwise_backward

# The gates of so many tiles take about the room of a pass. Beyond that they are computed again.
_KEPT_TILES = 4


def _rows(x: Tensor) -> Rows:
    return Rows(x.reshape(-1, x.shape[-1]))


class Norm(Proxy):
    def __init__(self, original: Any, adds_one: bool, state: PassState) -> None:
        super().__init__(original)
        self.adds_one, self.state = adds_one, state
        self.eps = getattr(original, "eps", None) or original.variance_epsilon

    def forward(self, x: Tensor) -> Tensor:
        weight = getattr(self.original, "weight", None)
        gain = x.new_ones(x.shape[-1]) if weight is None else weight + self.adds_one
        return rms_norm(x.float(), gain.float(), self.eps, self.state.backend)


class _Network(Proxy):
    """A feed-forward network, whose subclass gives its two directions."""

    def __init__(
        self, original: nn.Module, is_only_added: bool, state: PassState, width: int
    ) -> None:
        super().__init__(original)
        self.is_only_added, self.state = is_only_added, state
        self.taped_width = 0 if is_only_added else width

    def compute(self, inputs: Sequence[Tensor], kept: list[Any] | None) -> Tensor:
        """Return the output, and add each tile's gates to `kept`."""
        raise NotImplementedError

    def gradients(
        self, inputs: Sequence[Tensor], kept: list[Any], grad: Tensor
    ) -> tuple[Tensor | None, ...]:
        """Return the gradient in each input, and add to those of the LoRAs."""
        raise NotImplementedError

    def output(self, inputs: Sequence[Tensor], kept: list[Any] | None) -> Tensor:
        compute = partial(self.compute, inputs, kept)
        return self.state.taped(self, compute) if self.taped_width else compute()

    def forward(self, x: Tensor, *routing: Tensor) -> Tensor:
        inputs = x.float().contiguous(), *routing
        if not torch.is_grad_enabled():
            return self.output(inputs, None)
        out: Tensor = _ThroughNetwork.apply(self, self.state.anchor, *inputs)  # type: ignore[no-untyped-call]
        return out


class _ThroughNetwork(Function):
    @staticmethod
    def forward(ctx: Any, network: _Network, anchor: Tensor, *inputs: Tensor) -> Tensor:
        ctx.network, ctx.kept, x = network, [], inputs[0]
        ctx.save_for_backward(*inputs)
        if network.is_only_added:
            return x.new_zeros(()).expand_as(x)
        keeps = len(network.state.tiles(x.shape[-2])) <= _KEPT_TILES
        return network.output(inputs, ctx.kept if keeps else None)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return (
            None,
            None,
            *ctx.network.gradients(ctx.saved_tensors, ctx.kept, grads[0].contiguous()),
        )


class GatedMlp(_Network):
    def __init__(
        self,
        original: nn.Module,
        layers: tuple[FrozenLinear, FrozenLinear],
        gate: RowOp,
        is_only_added: bool,
    ) -> None:
        """`layers` are the gates with what they gate, and the way down."""
        super().__init__(original, is_only_added, layers[0].state, layers[0].inputs)
        (self.gate_up, self.down), self.gate = layers, gate

    def _gates(self, x: Tensor, is_kept: bool = False) -> Rows:
        def fresh(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
            return x.new_empty(shape, dtype=dtype)

        return self.gate_up(Input(_rows(x)), fresh if is_kept else self.state.memory("gates"))

    def compute(self, inputs: Sequence[Tensor], kept: list[Any] | None) -> Tensor:
        (x,), out = inputs, torch.empty_like(inputs[0])
        for tile in self.state.tiles(x.shape[-2]):
            gates = self._gates(x[..., tile, :], is_kept=kept is not None)
            self.down.finish(self.down(Input(gates, self.gate)), out[..., tile, :], False)
            if kept is not None:
                kept.append(gates)
        return out

    def gradients(self, inputs: Sequence[Tensor], kept: list[Any], grad: Tensor) -> tuple[Tensor]:
        (x,), out, backend = inputs, torch.empty_like(inputs[0]), self.state.backend
        for tile in self.state.tiles(x.shape[-2]):
            gates = kept.pop(0) if kept else self._gates(x[..., tile, :])
            above = _rows(grad[..., tile, :])
            above = rowwise(
                "copy", above, self.down.blank_gradient(len(above.data)), backend=backend
            )
            back = self.down.backward(Input(gates, self.gate), above)
            assert back is not None
            gates_grad = self.gate_up.blank_gradient(len(above.data))
            rowwise_backward(self.gate, gates, back, gates_grad, backend=backend)
            back = self.gate_up.backward(Input(_rows(x[..., tile, :])), gates_grad)
            assert back is not None
            rowwise("copy", back, _rows(out[..., tile, :]), backend=backend)
        return (out,)


def _first_stack(experts: Any) -> str:
    return "gate_up_proj" if experts.has_gate else "up_proj"


def can_group(experts: Any) -> bool:
    """Whether a module is transformers' usual mixture, with weights that the kernels can read."""
    if not takes_one_expert_at_a_time(experts) or getattr(experts, "has_post_expert_norm", False):
        return False
    stacks = [getattr(experts, name, None) for name in (_first_stack(experts), "down_proj")]
    return all(
        isinstance(stack, ExpertStack)
        or (type(stack) is nn.Parameter and stack.dtype in KERNEL_DTYPES and stack.is_contiguous())
        for stack in stacks
    )


class GroupedExperts(_Network):
    """Each of a token's choices is a row. The rows are sorted by expert, and go through the grouped
    matmul a slice at a time, so that an expert is read about once however long the pass is.

    y = sum of weight * down(gate(up(x))). So d weight = <grad @ down, gate(up(x))>, and no gradient
    needs the last matmul.
    """

    def _slices(self, chosen: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield some rows' places among all choices, their experts, and where each expert's end."""
        experts, places = chosen.flatten().sort(stable=True)
        every = torch.arange(self.original.down_proj.shape[0], device=chosen.device)
        size = _KEPT_TILES * self.state.tile
        for some, own in zip(places.split(size), experts.split(size), strict=True):
            yield some, own, torch.searchsorted(own, every, right=True, out_int32=True)

    def _product(self, name: str, x: Tensor, ends: Tensor, backward: bool = False) -> Tensor:
        stack, state = getattr(self.original, name), self.state
        is_coded = isinstance(stack, ExpertStack)
        stacks: list[Codes] = stack.stacked() if is_coded else [float_codes(stack)]
        # A GGUF file has a row for each output, whichever way round the model keeps its matrices.
        lies_transposed = self.original.is_transposed and not (is_coded and stack.is_transposed)
        takes_turns = is_coded and stack.is_interleaved
        if takes_turns and backward:
            x = torch.cat([x[:, ::2], x[:, 1::2]], 1)
        options = {"integers": state.all_in_integers, "rough": state.rough}
        options["decoding"] = state.decodes
        y = grouped_matmul(
            x, stacks, ends, backward != lies_transposed, **options, backend=state.backend
        )
        return interleaved(y) if takes_turns and not backward else y

    def _bias(self, name: str, experts: Tensor) -> Tensor | None:
        has_bias = self.original.has_bias
        return getattr(self.original, f"{name}_bias")[experts].float() if has_bias else None

    def _layer(self, name: str, x: Tensor, experts: Tensor, ends: Tensor) -> Tensor:
        y, bias = self._product(name, x, ends), self._bias(name, experts)
        return y if bias is None else y.add_(bias)

    def _activated(self, gates: Tensor) -> Tensor:
        gate = self.original._apply_gate if self.original.has_gate else self.original.act_fn
        out: Tensor = gate(gates)
        return out

    def compute(self, inputs: Sequence[Tensor], kept: list[Any] | None) -> Tensor:
        (x, chosen, weights), out = inputs, torch.zeros_like(inputs[0])
        for places, experts, ends in self._slices(chosen):
            tokens = places // chosen.shape[1]
            gates = self._layer(
                _first_stack(self.original), x.index_select(0, tokens), experts, ends
            )
            y = self._layer("down_proj", self._activated(gates), experts, ends)
            add_rows(out, tokens, y.mul_(weights.flatten()[places, None]))
            if kept is not None:
                kept.append(gates)
        return out

    def gradients(
        self, inputs: Sequence[Tensor], kept: list[Any], grad: Tensor
    ) -> tuple[Tensor, None, Tensor]:
        (x, chosen, weights), first = inputs, _first_stack(self.original)
        x_grad, weights_grad = torch.zeros_like(x), x.new_empty(weights.numel())
        for places, experts, ends in self._slices(chosen):
            tokens = places // chosen.shape[1]
            gates = (
                kept.pop(0)
                if kept
                else self._layer(first, x.index_select(0, tokens), experts, ends)
            )
            with torch.enable_grad():
                activated = self._activated(gates.requires_grad_())
            above = grad.index_select(0, tokens)
            back = self._product("down_proj", above, ends, backward=True)
            slopes, bias = torch.linalg.vecdot(back, activated), self._bias("down_proj", experts)
            weights_grad[places] = (
                slopes if bias is None else slopes + torch.linalg.vecdot(above, bias)
            )
            (gates_grad,) = torch.autograd.grad(
                activated, gates, back.mul_(weights.flatten()[places, None])
            )
            add_rows(x_grad, tokens, self._product(first, gates_grad, ends, backward=True))
        return x_grad, None, weights_grad.view_as(weights)

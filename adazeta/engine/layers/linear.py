"""Frozen linear layers on lanes: fp32 in between, and the paired matmul for 16-bit arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.engine.model.stand_ins import StandIn
from adazeta.engine.model.state import PassState
from adazeta.kernels.layout import RowOp, Rows
from adazeta.nn.inject import CHILD
from adazeta.nn.lora import LoRA
from adazeta.nn.quantized import packed_weight
from adazeta.nn.tt import FusedTTAdapter
from adazeta.ops.adapter import adapt_lanes
from adazeta.ops.matmul import DequantizingMatmul, Matmul, NativeMatmul, exact
from adazeta.ops.native import THIN_ROWS
from adazeta.ops.rowwise import read_rows, rowwise
from adazeta.runtime.memory import release_pages


def _out_by_in(layer: nn.Module, weight: Tensor) -> Tensor:
    """GPT-2's Conv1D keeps its weight transposed."""
    return weight if isinstance(layer, nn.Linear) else weight.t()


class FrozenLinear:
    """Layers that read the same input, as one matmul whose outputs lie side by side."""

    def __init__(
        self, layers: Sequence[Any], kind: type[Matmul], dtype: torch.dtype, state: PassState
    ) -> None:
        self.layers, self.state = layers, state
        self._thin: Matmul | None = None  # for the few rows of decoding
        self.biased = any(layer.bias is not None for layer in layers)
        if packed := [weight for weight in map(packed_weight, layers) if weight]:
            self.inputs = packed[0].shape[1]
            self.matmul: Matmul = DequantizingMatmul(packed, kind, dtype, state.backend)
            state.trims_heap = state.device.type == "cpu"
            return
        weights = [_out_by_in(layer, layer.weight.detach()) for layer in layers]
        self.inputs = weights[0].shape[1]
        self.matmul = kind(weights)
        lie_by_output = all(weight.is_contiguous() for weight in weights)
        in_fp32 = not kind.owns_weights and self.matmul.dtype == torch.float32
        if in_fp32 and lie_by_output and exact(state.device, state.backend) == "native":
            self._thin = NativeMatmul(weights)
        if kind.owns_weights:
            for layer in layers:
                if getattr(layer.weight, "adazeta_unshared", False):
                    release_pages(layer.weight)
                layer.weight.data = layer.weight.new_empty(0)

    def _bias(self) -> Tensor | None:
        """Read on each call, since a method that trains all weights changes it."""
        if not self.biased:
            return None
        biases = [
            torch.zeros(size, device=self.state.device) if layer.bias is None else layer.bias
            for layer, size in zip(self.layers, self.matmul.sizes, strict=True)
        ]
        return (biases[0] if len(biases) == 1 else torch.cat(biases)).float()

    def close(self) -> None:
        if self.matmul.owns_weights:
            for layer, weight in zip(self.layers, self.matmul.unpack(), strict=True):
                layer.weight.data = _out_by_in(layer, weight).contiguous()
        del self.matmul, self._thin

    def __call__(
        self, x: Rows, op: RowOp = "copy", weight: Tensor | None = None, eps: float = 0.0
    ) -> Rows:
        """The layers applied to op(x). The result lasts until the next layer is called."""
        state, dtype, count = self.state, self.matmul.dtype, x.data.shape[0]
        if op != "copy" or not x.is_plain or not x.data.dtype == dtype == torch.float32:
            operand = Rows(
                state.buffer("operand", count, self.inputs, dtype=dtype),
                x.data.new_empty(count, dtype=torch.float32) if dtype == torch.float16 else None,
                paired=state.lanes is not None and dtype != torch.float32 and count % 2 == 0,
            )
            x = rowwise(op, x, operand, weight, eps, state.backend)
        product = state.buffer("product", count, self.matmul.outputs, dtype=dtype)
        matmul = self._thin if self._thin and count <= THIN_ROWS else self.matmul
        return Rows(matmul(x.data, product), x.scale, self._bias(), x.paired)


def finish(y: Rows, layer: nn.Module, state: PassState, out: Tensor, accumulate: bool) -> None:
    """Write or add a layer's output to `out`, through the layer's adapter if it has one."""
    adapter = getattr(layer, CHILD, None)
    if isinstance(adapter, FusedTTAdapter) and adapter.enabled:
        live = state.batch.live
        if live is None or live >= y.data.shape[0]:
            adapt_lanes(y, state.adapter(adapter), out, accumulate, state.backend)
            return
        out = out.view(y.data.shape)
        adapt_lanes(y[:live], state.adapter(adapter), out[:live], accumulate, state.backend)
        y, out = y[live:], out[live:]
    rowwise("add" if accumulate else "copy", y, Rows(out.view(y.data.shape)), backend=state.backend)


def add_lora(x: Rows, layer: nn.Module, state: PassState, out: Tensor) -> None:
    """Add the layer's LoRA, if it has one, to `out`. `x` is the layer's input."""
    lora = getattr(layer, CHILD, None)
    if not (isinstance(lora, LoRA) and lora.enabled):
        return
    out, live = out.view(len(x.data), -1), state.batch.live
    if live is not None:
        x, out = x[:live], out[:live]
    inputs = read_rows(x)
    state.tap.adapted(lora, inputs)
    down, up = state.weight(lora.down), state.weight(lora.up)
    codes = inputs.view(len(down), -1, inputs.shape[-1]) @ down.mT
    adapted = state.batch.padding.adapted if state.batch.padding else None
    if adapted is not None:
        codes *= adapted[:, None]
    out.view(len(up), -1, out.shape[-1]).baddbmm_(codes, up.mT, alpha=lora.scale)
    if lora.bias is not None:
        out += lora.bias if adapted is None else lora.bias * adapted[:, None]


class LaneLinear(StandIn):
    """Stands in for one linear layer and its adapter. The leading axis runs over lanes first."""

    def __init__(self, frozen: FrozenLinear) -> None:
        super().__init__(frozen.layers[0])
        self.frozen = frozen

    @property
    def weight(self) -> Tensor:
        """T5 casts a layer's input to its weight's type, and that input is to stay fp32."""
        weight: Tensor = self.original.weight
        return weight if weight.dtype == torch.float32 else weight.new_empty(0, dtype=torch.float32)

    def forward(self, x: Tensor) -> Tensor:
        layer, state = self.frozen.layers[0], self.frozen.state
        inputs = Rows(x.float().contiguous().view(-1, x.shape[-1]))
        out = inputs.data.new_empty(*x.shape[:-1], self.frozen.matmul.outputs)
        finish(self.frozen(inputs), layer, state, out, accumulate=False)
        add_lora(inputs, layer, state, out)
        return out

"""Frozen linear layers with their LoRAs, forward and backward.

Between layers everything is fp32. On lanes, 16-bit arithmetic goes through the paired matmul.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.engine.state import Memory, PassState
from adazeta.kernels.layout import RowOp, Rows
from adazeta.models.quantized import packed_weight
from adazeta.nn.inject import CHILD, LowRankAdapter
from adazeta.nn.linear_tt import LinearTT
from adazeta.nn.tt import FusedTTAdapter
from adazeta.ops.adapter import adapt_lanes
from adazeta.ops.lora import lora, lora_backward
from adazeta.ops.matmul import Matmul, NativeMatmul, exact
from adazeta.ops.native import THIN_ROWS
from adazeta.ops.quantized_matmul import (
    DequantizingMatmul,
    FloatWeight,
    IntegerMatmul,
    PackedWeight,
)
from adazeta.ops.rowwise import read_rows, rowwise
from adazeta.runtime.memory import release_pages

_ROW_MULTIPLE, _MANY_ROWS = 16, 512


def planned_rows(count: int) -> int:
    """A processor's 16-bit matmul is planned anew for each number of rows, which takes
    milliseconds, and each plan keeps megabytes. So it is given one of few numbers, and what it
    makes of the spare rows is not read. Of many rows, up to an eighth are spare.
    """
    multiple = _ROW_MULTIPLE if count <= _MANY_ROWS else 1 << (count.bit_length() - 4)
    return count + -count % multiple


@dataclass(frozen=True, slots=True)
class Input:
    """A layer's input, which is op(rows)."""

    rows: Rows
    op: RowOp = "copy"
    gain: Tensor | None = None  # this and the next are a norm's
    eps: float = 0.0
    operand: Rows | None = None  # op(rows) as the layer's matmul reads it, if that has been kept


_Placed = tuple[LowRankAdapter, int]  # with the first column that it adds to


def _out_by_in(layer: nn.Module, weight: Tensor) -> Tensor:
    """GPT-2's Conv1D keeps its weight transposed."""
    return weight if isinstance(layer, nn.Linear) else weight.t()


class FrozenLinear:
    """Layers that read the same input, as one matmul whose outputs lie side by side."""

    def __init__(
        self, layers: Sequence[Any], kind: type[Matmul], dtype: torch.dtype, state: PassState
    ) -> None:
        self.layers, self.state, self._is_joined = layers, state, False
        self._thin: Matmul | None = None  # for the few rows of decoding
        self.biased = any(layer.bias is not None for layer in layers)
        self._integers: IntegerMatmul | None = None
        if any(map(packed_weight, layers)):
            packed = self._packed_weights()
            self.inputs = packed[0].shape[1]
            self.matmul: Matmul = DequantizingMatmul(packed, kind, dtype, state.backend)
            state.trims_heap = state.device.type == "cpu"
            return
        weights = [_out_by_in(layer, layer.weight.detach()) for layer in layers]
        self.inputs = weights[0].shape[1]
        self.matmul = kind(weights)
        lie_by_output = all(weight.is_contiguous() for weight in weights)
        if (
            not kind.owns_weights
            and lie_by_output
            and exact(state.device, state.backend) == "native"
        ):
            self._thin = NativeMatmul(weights)
        if kind.owns_weights:
            for layer in layers:
                if getattr(layer.weight, "adazeta_unshared", False):
                    release_pages(layer.weight)
                layer.weight.data = layer.weight.new_empty(0)

    def _packed_weights(self) -> list[PackedWeight]:
        return [
            packed_weight(layer) or FloatWeight(_out_by_in(layer, layer.weight.detach()))
            for layer in self.layers
        ]

    def use_integers(self, integers: bool) -> None:
        weights = self._packed_weights() if integers else []
        has_kernel = integers and all(weight.codes for weight in weights)
        self._integers = IntegerMatmul(weights) if has_kernel else None

    def join(self) -> None:
        """Lay the layers' weights one below the other, so that one launch takes them all."""
        if len(self.layers) > 1 and type(self.matmul) is Matmul:
            self._is_joined, self._thin = True, None
            for layer, weight in zip(self.layers, self.matmul.join(), strict=True):
                layer.weight.data = weight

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
        for layer in self.layers if self._is_joined else ():
            layer.weight.data = layer.weight.data.clone()  # safetensors saves no shared memory
        del self.matmul, self._thin, self._integers

    def _loras(self) -> list[_Placed]:
        """Return the layers' LoRAs that are enabled."""
        columns = accumulate(self.matmul.sizes, initial=0)
        adapters = (layer._modules.get(CHILD) for layer in self.layers)
        return [
            (adapter, column)
            for adapter, column in zip(adapters, columns, strict=False)
            if isinstance(adapter, LowRankAdapter) and adapter.enabled
        ]

    @property
    def has_loras(self) -> bool:
        return bool(self._loras())

    @property
    def dtype(self) -> torch.dtype:
        """The type of the matmul's operands and results."""
        if self.state.decodes and self._integers:
            return torch.float32
        return (self._integers or self.matmul).dtype

    def _multiplied(self, count: int) -> int:
        """How many rows the matmul is given for so many."""
        is_narrow = self.dtype != torch.float32 and not self._integers
        is_planned = is_narrow and self.state.device.type == "cpu" and count > _ROW_MULTIPLE
        return planned_rows(count) if is_planned else count

    def _with_spare_rows(self, data: Tensor) -> Tensor:
        """`_blank` has made room for them."""
        count, width = data.shape
        rows = self._multiplied(count)
        return data if rows == count else data.as_strided((rows, width), (width, 1))

    def _product(self, x: Tensor, memory: Memory) -> Tensor:
        given = self._with_spare_rows(x)
        out = memory((len(given), self.matmul.outputs), self.dtype)
        if self._thin and self.dtype == torch.float32 and len(x) <= THIN_ROWS:
            return self._thin(given, out)
        if self._integers and self.state.decodes:
            return self._integers.decoding(given, out)
        return (self._integers or self.matmul)(given, out)[: len(x)]

    def _blank(self, memory: Memory, count: int, width: int) -> Rows:
        """Rows to be written, in the form that the matmul reads."""
        dtype = self.dtype
        data = memory((self._multiplied(count), width), dtype)
        return Rows(
            data[:count],
            data.new_empty(count, dtype=torch.float32) if dtype == torch.float16 else None,
            paired=self.state.lanes is not None and dtype != torch.float32 and count % 2 == 0,
        )

    def with_operand(self, x: Input, memory: Memory | None) -> Input:
        """Apply the input's op now, into `memory`, if a LoRA's gradient will need it again."""
        return replace(x, operand=self.operand(x, memory)) if memory and self.has_loras else x

    def operand(self, x: Input, memory: Memory | None = None) -> Rows:
        """Apply the input's op, into the form that the matmul reads."""
        rows = x.rows
        if x.operand is not None:
            return x.operand
        if x.op == "copy" and rows.is_plain and rows.data.dtype == self.dtype == torch.float32:
            return rows
        operand = self._blank(memory or self.state.memory("operand"), len(rows.data), self.inputs)
        return rowwise(x.op, rows, operand, x.gain, x.eps, self.state.backend)

    def __call__(self, x: Input, memory: Memory | None = None) -> Rows:
        """The layers' outputs, with their LoRAs'. They last until the next call, or in `memory`."""
        operand, memory = self.operand(x), memory or self.state.memory("product")
        y = Rows(self._product(operand.data, memory), operand.scale, self._bias(), operand.paired)
        if not (loras := self._loras()):
            return y
        if self.state.lanes is not None:
            return self._with_each_lanes_loras(operand, y, loras)
        for adapter, _ in loras:
            if isinstance(adapter, LinearTT) and adapter.awaits_inputs:
                adapter.fit_inputs(read_rows(operand))
        factors = [self.state.low_rank(*each) for each in loras]
        lora(operand, factors, y, self.state.backend, **self._lora_options)
        return y

    @property
    def _lora_options(self) -> dict[str, bool]:
        return {"rough": self.state.rough, "cublas": "cublas" in self.state.libraries}

    def _with_each_lanes_loras(self, x: Rows, y: Rows, loras: Sequence[_Placed]) -> Rows:
        """In fp32, where the lanes' small differences survive."""
        state = self.state
        if not (y.is_plain and y.data.dtype == torch.float32):
            wide = Rows(state.buffer("adapted", *y.data.shape))
            y = rowwise("copy", y, wide, backend=state.backend)
        inputs = read_rows(x)
        for adapter, column in loras:
            down, up, scale = state.lane_factors(adapter)
            out = y.data.view(len(up), -1, self.matmul.outputs).narrow(2, column, up.shape[1])
            codes = inputs.view(len(down), -1, self.inputs) @ down.mT
            out.baddbmm_(codes.view(*out.shape[:2], -1), up.mT, alpha=scale)
        return y

    def blank_gradient(self, count: int) -> Rows:
        """Where to write the gradient in the outputs, for `backward`."""
        return self._blank(self.state.memory("gradient"), count, self.matmul.outputs)

    def backward(self, x: Input, grad: Rows, needs_input_grad: bool = True) -> Rows | None:
        """Add to the LoRAs' gradients. Returns the gradient in op(rows), if that is needed."""
        state, back = self.state, None
        if needs_input_grad:
            matmul, given = self._integers or self.matmul, self._with_spare_rows(grad.data)
            out = state.buffer("product", len(given), self.inputs, dtype=self.dtype)
            back = Rows(matmul.transposed(given, out)[: len(grad.data)], grad.scale)
        if loras := self._loras():
            inputs = x.rows if x.op == "copy" else self.operand(x)
            lora_backward(
                inputs,
                [state.low_rank(*each) for each in loras],
                grad,
                [state.factor_gradients(adapter) for adapter, _ in loras],
                back,
                state.backend,
                **self._lora_options,
            )
        return back

    def finish(self, y: Rows, out: Tensor, accumulate: bool) -> None:
        """Write or add a single layer's output to `out`, through its tensor-train adapter."""
        state, adapter = self.state, self.layers[0]._modules.get(CHILD)
        if isinstance(adapter, FusedTTAdapter) and adapter.enabled:
            adapt_lanes(y, state.adapter(adapter), out, accumulate, state.backend)
            return
        op: RowOp = "add" if accumulate else "copy"
        rowwise(op, y, Rows(out.view(y.data.shape)), backend=state.backend)

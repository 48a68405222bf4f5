"""The ways to multiply by quantized weights, none of which holds a whole matrix in floats."""

from __future__ import annotations

import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from adazeta.kernels.layout import KERNEL_DTYPES, Codes
from adazeta.ops import matmul
from adazeta.ops.backend import resolve
from adazeta.ops.dequantize import dequantize, float_codes
from adazeta.ops.grouped_matmul import grouped_matmul
from adazeta.ops.integer_matmul import integer_bits, integer_matmul
from adazeta.ops.matmul import Matmul, slabs

_FEW_ROWS = 16  # a GPU multiplies so many in less time than it takes to write the weights out


class PackedWeight(ABC):
    """A quantized [out, in] matrix."""

    codes: Codes | None = None  # if it is in a format that has kernels
    columns: Tensor | None = None  # for each input, its column in `codes`, unless they are the same

    def __init__(self, outputs: int, inputs: int) -> None:
        self.shape = outputs, inputs

    @abstractmethod
    def rows(
        self, span: slice, dtype: torch.dtype = torch.float32, backend: str = "auto"
    ) -> Tensor:
        """Dequantized."""

    def slab(self, span: slice, dtype: torch.dtype, backend: str) -> Tensor:
        """The same, but it may be overwritten by the next slab of any weight."""
        return self.rows(span, dtype, backend)


class _SlabMemory(threading.local):
    """If each slab had its own, glibc would keep hundreds of megabytes of the holes they leave."""

    buffer = torch.empty(0, dtype=torch.uint8)

    def take(self, rows: int, columns: int, dtype: torch.dtype) -> Tensor:
        size = rows * columns * dtype.itemsize
        if len(self.buffer) < size:
            with torch.inference_mode(False):
                self.buffer = self.buffer.new_empty(size)
        return self.buffer[:size].view(dtype).view(rows, columns)


_SLABS = _SlabMemory()


class CodedWeight(PackedWeight):
    codes: Codes

    def __init__(self, codes: Codes, columns: Tensor | None = None) -> None:
        super().__init__(*codes.shape)
        self.codes, self.columns = codes, columns

    def _read(self, start: int, out: Tensor, backend: str) -> Tensor:
        rows = dequantize(self.codes, start, out, backend)
        return rows if self.columns is None else rows.index_select(1, self.columns)

    def rows(
        self, span: slice, dtype: torch.dtype = torch.float32, backend: str = "auto"
    ) -> Tensor:
        start, stop, _ = span.indices(self.shape[0])
        out = self.codes.data.new_empty(stop - start, self.shape[1], dtype=dtype)
        return self._read(start, out, backend)

    def slab(self, span: slice, dtype: torch.dtype, backend: str) -> Tensor:
        if not self.codes.data.is_cpu:
            return self.rows(span, dtype, backend)
        start, stop, _ = span.indices(self.shape[0])
        return self._read(start, _SLABS.take(stop - start, self.shape[1], dtype), backend)


class FloatWeight(PackedWeight):
    """One that is not quantized."""

    def __init__(self, weight: Tensor) -> None:
        super().__init__(weight.shape[0], weight.shape[1])
        self.weight = weight
        if type(weight) is Tensor and weight.is_contiguous() and weight.dtype in KERNEL_DTYPES:
            self.codes = float_codes(weight)

    def rows(
        self, span: slice, dtype: torch.dtype = torch.float32, backend: str = "auto"
    ) -> Tensor:
        return self.weight[span].to(dtype, copy=True)


class DequantizingMatmul(Matmul):
    """Another matmul, on a slab of the weights at a time."""

    def __init__(
        self, weights: Sequence[PackedWeight], kind: type[Matmul], dtype: torch.dtype, backend: str
    ):
        self.backend = backend
        self.packed, self.sizes = weights, [weight.shape[0] for weight in weights]
        self.outputs, self.dtype = sum(self.sizes), kind.operand_dtype(dtype)
        self._inner = kind([torch.empty(0, 0, dtype=self.dtype)])

    def _can_unpack(self, device: torch.device) -> bool:
        has_kernel = resolve("grouped_matmul", self.backend, device)[0] == "triton"
        return has_kernel and all(each.codes for each in self.packed)

    def unpacking(self, x: Tensor, out: Tensor) -> Tensor:
        """Unpack the weights inside the matmul. All of them must have `codes`."""
        rows, ends = x.float(), x.new_full((1,), len(x), dtype=torch.int32)
        if (columns := self.packed[0].columns) is not None:
            rows = torch.empty_like(rows).index_copy_(1, columns, rows)
        stacks, rough = [each.codes for each in self.packed if each.codes], x.itemsize < 4
        return out.copy_(grouped_matmul(rows, stacks, ends, rough=rough, backend=self.backend))

    def __call__(self, x: Tensor, out: Tensor) -> Tensor:
        if x.is_cuda and len(x) <= _FEW_ROWS and self._can_unpack(x.device):
            return self.unpacking(x, out)
        for weight, part in zip(self.packed, self._parts(out), strict=True):
            for span in slabs(weight.shape, x.device):
                self._inner.multiply(x, weight.slab(span, self.dtype, self.backend), part[:, span])
        return out

    def transposed(self, grad: Tensor, out: Tensor) -> Tensor:
        """The slabs' products are summed in fp32: there may be hundreds."""
        is_wide = out.dtype == torch.float32
        total = out.zero_() if is_wide else torch.zeros_like(out, dtype=torch.float32)
        for weight, part in zip(self.packed, self._parts(grad), strict=True):
            for span in slabs(weight.shape, grad.device):
                slab = weight.slab(span, self.dtype, self.backend)
                self._inner.multiply(part[:, span], slab.t(), out, accumulate=is_wide)
                if not is_wide:
                    total += out
        return out if is_wide else out.copy_(total)


class IntegerMatmul(Matmul):
    """8-bit integers, by csrc/integer_matmul.cpp. Every weight must have `codes`."""

    def __init__(self, weights: Sequence[PackedWeight]) -> None:
        self.packed, self.sizes = weights, [weight.shape[0] for weight in weights]
        self.outputs = sum(self.sizes)
        self.dtype = torch.bfloat16  # it rounds less than bytes do, and halves what a sweep keeps
        self._codes = [weight.codes for weight in weights if weight.codes]
        self._columns = weights[0].columns  # such a matrix shares its matmul with no other
        self._inputs = None if self._columns is None else self._columns.argsort()

    def __call__(self, x: Tensor, out: Tensor) -> Tensor:
        return integer_matmul(self._as_stored(x), self._codes, out, transposed=False)

    def decoding(self, x: Tensor, out: Tensor) -> Tensor:
        return integer_matmul(self._as_stored(x), self._codes, out, False, decoding=True)

    def _as_stored(self, x: Tensor) -> Tensor:
        return x.contiguous() if self._inputs is None else x.index_select(1, self._inputs)

    def transposed(self, grad: Tensor, out: Tensor) -> Tensor:
        integer_matmul(grad, self._codes, out, transposed=True)
        return out if self._columns is None else out.index_select(1, self._columns)


def _rates(dtype: torch.dtype, backend: str, floats: str, quantized: bool) -> dict[str, float]:
    shape, kind = matmul.MEASURED_SHAPE, matmul.MATMULS[floats]
    weight: PackedWeight = FloatWeight(values := torch.full(shape, 0.01, dtype=dtype))
    rival = kind([values])
    if quantized:
        data, scales = torch.ones(values.numel(), dtype=torch.uint8), torch.ones(shape[0])
        weight = CodedWeight(Codes("int8", shape, data, scales, shape[1]))
        rival = DequantizingMatmul([weight], kind, dtype, backend)
    return matmul.rates_of({floats: rival, "integer": IntegerMatmul([weight])})


@functools.cache
def integers_are_faster(dtype: torch.dtype, backend: str, floats: str, quantized: bool) -> bool:
    """Whether they beat the matmul `floats` on this processor: on weights of that type, or on
    quantized ones that are first turned into it.
    """
    if not integer_bits(torch.device("cpu"), backend):
        return False
    measure = functools.partial(_rates, dtype, backend, floats, quantized)
    what = f"{dtype}|{'quantized' if quantized else 'floats'}|{floats}"
    rates = matmul.remembered_rates(what, [floats, "integer"], measure)
    return rates["integer"] > rates[floats]

"""Layers with quantized weights: bitsandbytes' 8 and 4 bits, and a GGUF file's blocks as they lie
in the file.

They are read a slab of rows at a time, so that no layer is ever whole in floating point.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import logging
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adazeta.errors import InputError, first_line
from adazeta.kernels.layout import Codes
from adazeta.ops.dequantize import gguf_codes
from adazeta.ops.matmul import Matmul, slabs
from adazeta.ops.quantized_matmul import CodedWeight, DequantizingMatmul, FloatWeight, PackedWeight

BITS = {"int8": 8.0, "int4": 4.5}  # per weight, scales included
BLOCK = 64  # weights that share a scale in 4 bits


def library() -> Any:
    """Import bitsandbytes. On a processor with bf16 units it would fetch a kernel from the hub
    through the package `kernels`. None of ours needs that, so the package is hidden meanwhile.
    """
    modules: dict[str, Any] = sys.modules
    loaded, modules["kernels"] = modules.get("kernels"), None
    its_logger = logging.getLogger("bitsandbytes")
    level = its_logger.level
    its_logger.setLevel(logging.ERROR)  # or it advises installing that package
    try:
        return importlib.import_module("bitsandbytes.functional")
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(f"--quantize needs bitsandbytes: {first_line(error)}") from None
    finally:
        its_logger.setLevel(level)
        del modules["kernels"]
        if loaded:
            modules["kernels"] = loaded


def import_library_first() -> None:
    """Import bitsandbytes before peft or transformers does, which would let it fetch that
    kernel.
    """
    with contextlib.suppress(InputError):
        library()


def _in_8_bits(shape: Sequence[int], data: Tensor, scales: Tensor) -> CodedWeight:
    flat = data.view(-1).view(torch.uint8)
    return CodedWeight(Codes("int8", (shape[0], shape[1]), flat, scales.float(), shape[1]))


@functools.cache
def _table(kind: str, device: torch.device) -> Tensor:
    values: Tensor = library().get_4bit_type(kind, device="cpu")
    return values.to(device, torch.float32)


def _in_4_bits(
    shape: Sequence[int], data: Tensor, scales: Tensor, block: int, kind: str
) -> CodedWeight:
    flat, table = data.view(-1).view(torch.uint8), _table(kind, data.device)
    return CodedWeight(Codes("table4", (shape[0], shape[1]), flat, scales.float(), block, table))


class _Subclass(FloatWeight):
    """A tensor subclass that can slice and dequantize itself, as torchao's can."""

    def rows(
        self, span: slice, dtype: torch.dtype = torch.float32, backend: str = "auto"
    ) -> Tensor:
        start, stop, _ = span.indices(self.shape[0])
        return self.weight[start:stop].dequantize().to(dtype)


class _Product(torch.autograd.Function):
    """The backward pass dequantizes again, where autograd would keep every slab."""

    @staticmethod
    def forward(context: Any, x: Tensor, matmul: Matmul) -> Tensor:
        context.matmul, context.shape = matmul, x.shape
        rows = x.reshape(-1, x.shape[-1]).to(matmul.dtype).contiguous()
        y = matmul(rows, rows.new_empty(len(rows), matmul.outputs))
        return y.view(*x.shape[:-1], matmul.outputs).to(x.dtype)

    @staticmethod
    def backward(context: Any, grad: Tensor) -> tuple[Tensor, None]:
        matmul = context.matmul
        rows = grad.reshape(-1, matmul.outputs).to(matmul.dtype).contiguous()
        back = matmul.transposed(rows, rows.new_empty(len(rows), context.shape[-1]))
        return back.view(context.shape).to(grad.dtype), None


def packed_product(x: Tensor, *weights: PackedWeight) -> Tensor:
    """x @ cat(weights).T"""
    matmul = DequantizingMatmul(weights, Matmul, x.dtype, "auto")
    y: Tensor = _Product.apply(x, matmul)  # type: ignore[no-untyped-call]
    return y


def quantize(weight: Tensor, kind: str, device: torch.device) -> tuple[Tensor, Tensor]:
    """A matrix's bytes and scales. int8 has one for each output, and NF4 one for 64 weights."""
    count, scales, bnb = weight.numel(), [], library()
    size = count if kind == "int8" else -(-count // 2)
    data, at = torch.empty(size, dtype=torch.int8, device=device), 0
    for span in slabs(weight.shape, device, 1 << 18):
        part = weight[span].to(device).contiguous()
        if kind == "int8":
            packed, largest, _ = bnb.int8_vectorwise_quant(part.half())
            packed[largest == 0] = 0
        else:
            packed, state = bnb.quantize_4bit(part, blocksize=BLOCK, quant_type="nf4")
            largest = state.absmax
        data[at : (at := at + packed.numel())] = packed.view(-1).view(torch.int8)
        scales.append(largest)
    return data, torch.cat(scales).float()


def _packed(shape: Sequence[int], kind: str, data: Tensor, scales: Tensor) -> CodedWeight:
    if kind == "int8":
        return _in_8_bits(shape, data, scales)
    return _in_4_bits(shape, data, scales, BLOCK, "nf4")


class QuantizedLinear(nn.Module):
    """A layer in 8 or 4 bits. Its `weight` is int8 for both, since T5 casts its inputs to any other
    type.
    """

    scales: Tensor

    def __init__(
        self, shape: Sequence[int], kind: str, data: Tensor, scales: Tensor, bias: Any = None
    ) -> None:
        super().__init__()
        self.out_features, self.in_features = shape
        self.kind, self.weight, self.bias = kind, nn.Parameter(data, requires_grad=False), bias
        self.register_buffer("scales", scales)

    def packed(self) -> PackedWeight:
        shape = self.out_features, self.in_features
        return _packed(shape, self.kind, self.weight.data, self.scales)

    def forward(self, x: Tensor) -> Tensor:
        wide = x.float() if x.is_cpu else x
        y = packed_product(wide, self.packed())
        return (y if self.bias is None else y + self.bias).to(x.dtype)


def interleaved(halves: Tensor) -> Tensor:
    """Let the two halves of the last axis take turns."""
    return torch.stack(halves.chunk(2, -1), -1).flatten(-2)


class ExpertMatrix:
    """An expert's quantized matrix. The usual product takes it as it is, and others in floats."""

    def __init__(self, stack: ExpertStack, expert: int) -> None:
        self.stack, self.parts = stack, stack.parts(expert)

    def _in_order(self, outputs: Tensor) -> Tensor:
        return interleaved(outputs) if self.stack.is_interleaved else outputs

    def floats(self) -> Tensor:
        weight = torch.cat([part.rows(slice(None), self.stack.dtype) for part in self.parts])
        return self._in_order(weight.T) if self.stack.is_transposed else weight

    def __getattr__(self, name: str) -> Any:
        return getattr(self.floats(), name)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if len(args) == 2 and isinstance(matrix := args[1], cls) and not kwargs:
            usual = (
                (Tensor.matmul, Tensor.__matmul__) if matrix.stack.is_transposed else (F.linear,)
            )
            if function in usual:
                return matrix._in_order(packed_product(args[0], *matrix.parts))
        plain = [each.floats() if isinstance(each, cls) else each for each in args]
        return function(*plain, **(kwargs or {}))


class ExpertStack(nn.Module, ABC):
    """Stands for the experts' matrices, [experts, rows, columns]."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    is_transposed = False  # whether the model has the transposes of these matrices
    is_interleaved = False  # and if so, whether it has the outputs of two parts take turns

    @abstractmethod
    def parts(self, expert: int) -> list[PackedWeight]:
        """Return the weights that make up an expert's matrix, from its first rows to its last."""

    def stacked(self) -> list[Codes]:
        """Return those parts for all experts, each expert's below the last one's."""
        raise NotImplementedError

    def __getitem__(self, expert: Any) -> ExpertMatrix:
        return ExpertMatrix(self, int(expert))


class QuantizedStack(ExpertStack):
    scales: Tensor

    def __init__(
        self, shape: Sequence[int], kind: str, data: Tensor, scales: Tensor, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.shape, self.kind, self.dtype = tuple(shape), kind, dtype
        self.weight = nn.Parameter(data, requires_grad=False)
        self.register_buffer("scales", scales)

    def stacked(self) -> list[Codes]:
        experts, rows, columns = self.shape
        return [_packed((experts * rows, columns), self.kind, self.weight.data, self.scales).codes]

    def parts(self, expert: int) -> list[PackedWeight]:
        (whole,), (_, rows, columns) = self.stacked(), self.shape
        own = torch.arange(expert * rows, (expert + 1) * rows, device=self.weight.device)
        return [CodedWeight(replace(whole, shape=(rows, columns), order=own))]


def _bnb_4bit(layer: Any) -> PackedWeight | None:
    state = layer.weight.quant_state
    if state is None or getattr(state, "packing_format_for_cpu", False):
        return None
    layer.support_avx512bf16_for_cpu = False  # or its next call would repack the weight
    largest = state.absmax
    if state.nested:
        largest = library().dequantize_blockwise(largest, state.state2) + state.offset
    return _in_4_bits(state.shape, layer.weight.data, largest, state.blocksize, state.quant_type)


def _bnb_8bit(layer: Any) -> PackedWeight | None:
    largest = layer.state.SCB if layer.weight.SCB is None else layer.weight.SCB
    return None if largest is None else _in_8_bits(layer.weight.shape, layer.weight.data, largest)


def _torchao(layer: Any) -> PackedWeight | None:
    if not type(layer.weight).__module__.startswith("torchao."):
        return None
    weight = _Subclass(layer.weight)
    try:
        weight.rows(slice(1))
    except (NotImplementedError, AssertionError, RuntimeError, ValueError):  # a tiled layout
        return None
    return weight


_READERS: dict[str, Callable[[Any], PackedWeight | None]] = {
    "Linear4bit": _bnb_4bit,
    "Linear8bitLt": _bnb_8bit,
    "Linear": _torchao,
}


def packed_weight(layer: nn.Module) -> PackedWeight | None:
    """A quantized layer's weight, if it is in a form that can be read."""
    if isinstance(layer, QuantizedLinear):
        return layer.packed()
    reader, home = _READERS.get(type(layer).__name__), type(layer).__module__.partition(".")[0]
    return reader(layer) if reader and home in ("bitsandbytes", "torch") else None


def is_quantized(model: nn.Module) -> bool:
    return bool(getattr(model, "is_quantized", False)) or any(map(packed_weight, model.modules()))


def rounded(weight: Tensor, kind: str) -> Tensor:
    """A matrix, or a stack of them, in fp32 with the values that quantizing gives it."""
    flat = weight.flatten(0, -2)
    packed = _packed(flat.shape, kind, *quantize(flat, kind, weight.device))
    return packed.rows(slice(None)).reshape(weight.shape).clone()


@dataclass(frozen=True)
class Blocks:
    kind: str  # the GGUF type's name
    inputs: int
    data: Tensor  # [..., rows, a row's bytes], in int8 as any quantized layer's weight is

    def weight(self, order: Tensor | None = None, columns: Tensor | None = None) -> CodedWeight:
        return CodedWeight(gguf_codes(self.kind, self.data, self.inputs, order), columns)


def _frozen(data: Tensor) -> nn.Parameter:
    return data if isinstance(data, nn.Parameter) else nn.Parameter(data, requires_grad=False)


def rows_at(layer: GGUFLinear | GGUFEmbedding, index: Tensor) -> Tensor:
    """Dequantize rows of an embedding or a head to fp32: [*index.shape, width]."""
    blocks = layer.blocks()
    chosen = Blocks(blocks.kind, blocks.inputs, blocks.data[index.flatten()])
    return chosen.weight().rows(slice(None)).view(*index.shape, blocks.inputs)


class GGUFLinear(QuantizedLinear):
    """`order` has the file's row for each output, and `columns` its column for each input."""

    order: Tensor | None
    columns: Tensor | None

    def __init__(
        self,
        blocks: Blocks,
        original: Any,
        order: Tensor | None = None,
        columns: Tensor | None = None,
    ) -> None:
        nn.Module.__init__(self)
        self.out_features, self.in_features = len(blocks.data), blocks.inputs
        self.kind, self.weight, self.bias = blocks.kind, _frozen(blocks.data), original.bias
        self.register_buffer("order", order, persistent=False)
        self.register_buffer("columns", columns, persistent=False)
        self.was_transposed = not isinstance(original, nn.Linear)  # as GPT-2's Conv1D is

    def blocks(self) -> Blocks:
        return Blocks(self.kind, self.in_features, self.weight.data)

    def packed(self) -> PackedWeight:
        return self.blocks().weight(self.order, self.columns)

    def first_rows(self, count: int) -> Tensor:
        """Return the first rows of the weight that the original layer would have."""
        if self.was_transposed:
            return self.packed().rows(slice(None)).T[:count]
        return self.packed().rows(slice(count))


class GGUFEmbedding(nn.Embedding):
    """An embedding in GGUF blocks. The output is multiplied by `scale`, and has its type."""

    def __init__(self, blocks: Blocks, original: nn.Embedding) -> None:
        nn.Module.__init__(self)
        self.num_embeddings, self.embedding_dim = len(blocks.data), blocks.inputs
        self.padding_idx = original.padding_idx
        self.kind, self.weight = blocks.kind, _frozen(blocks.data)
        self.scale = _frozen(torch.tensor(float(getattr(original, "embed_scale", 1.0))))

    def blocks(self) -> Blocks:
        return Blocks(self.kind, self.embedding_dim, self.weight.data)

    def first_rows(self, count: int) -> Tensor:
        return self.blocks().weight().rows(slice(count))

    def forward(self, input: Tensor) -> Tensor:
        return rows_at(self, input).to(self.scale.dtype) * self.scale

    def extra_repr(self) -> str:
        return f"{self.num_embeddings}, {self.embedding_dim}, {self.kind}"


class GGUFStack(ExpertStack):
    """A file may keep the experts' gates apart from the matrices that they gate."""

    def __init__(self, parts: Sequence[Blocks], dtype: torch.dtype, experts: Any) -> None:
        super().__init__()
        self.is_transposed = experts.is_transposed
        self.is_interleaved = not experts.is_concatenated and len(parts) > 1
        self.kinds, self.dtype = [part.kind for part in parts], dtype
        rows = sum(part.data.shape[1] for part in parts)
        self.shape = len(parts[0].data), rows, parts[0].inputs
        for number, part in enumerate(parts):
            self.register_parameter(f"part{number}", _frozen(part.data))

    def parts(self, expert: int) -> list[PackedWeight]:
        stored = zip(self.kinds, self.parameters(), strict=True)
        return [Blocks(kind, self.shape[2], data.data[expert]).weight() for kind, data in stored]

    def stacked(self) -> list[Codes]:
        stored = zip(self.kinds, self.parameters(), strict=True)
        return [gguf_codes(kind, data.data, self.shape[2]) for kind, data in stored]

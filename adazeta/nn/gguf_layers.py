"""Layers whose weights are a GGUF file's blocks, as they lie in the file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.kernels.layout import Codes
from adazeta.nn.quantized import ExpertStack, QuantizedLinear
from adazeta.ops.quantized_matmul import CodedWeight, PackedWeight


@dataclass(frozen=True)
class Blocks:
    kind: str  # the GGUF type's name
    inputs: int
    data: Tensor  # [..., rows, a row's bytes], in int8 as any quantized layer's weight is

    def weight(self, order: Tensor | None = None) -> PackedWeight:
        data = self.data.view(torch.uint8).flatten(0, -2)
        return CodedWeight(Codes(self.kind, (len(data), self.inputs), data, order=order))


def _frozen(data: Tensor) -> nn.Parameter:
    return data if isinstance(data, nn.Parameter) else nn.Parameter(data, requires_grad=False)


def rows_at(layer: GGUFLinear | GGUFEmbedding, index: Tensor) -> Tensor:
    """Of an embedding or a head, in fp32: [*index.shape, width]."""
    blocks = layer.blocks()
    chosen = Blocks(blocks.kind, blocks.inputs, blocks.data[index.flatten()])
    return chosen.weight().rows(slice(None)).view(*index.shape, blocks.inputs)


class GGUFLinear(QuantizedLinear):
    """`order` has for each output the file's row: llama.cpp rearranges queries and keys."""

    order: Tensor | None

    def __init__(self, blocks: Blocks, order: Tensor | None, original: Any) -> None:
        nn.Module.__init__(self)
        self.out_features, self.in_features = len(blocks.data), blocks.inputs
        self.kind, self.weight, self.bias = blocks.kind, _frozen(blocks.data), original.bias
        self.register_buffer("order", order, persistent=False)
        self.was_transposed = not isinstance(original, nn.Linear)  # as GPT-2's Conv1D is

    def blocks(self) -> Blocks:
        return Blocks(self.kind, self.in_features, self.weight.data)

    def packed(self) -> PackedWeight:
        return self.blocks().weight(self.order)

    def first_rows(self, count: int) -> Tensor:
        """Of the weight that the original layer would have."""
        if self.was_transposed:
            return self.packed().rows(slice(None)).T[:count]
        return self.packed().rows(slice(count))


class GGUFEmbedding(nn.Embedding):
    """Its output has the type of `scale`, which only Gemma's is not 1."""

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

    def __init__(self, parts: Sequence[Blocks], dtype: torch.dtype) -> None:
        super().__init__()
        self.kinds, self.dtype = [part.kind for part in parts], dtype
        rows = sum(part.data.shape[1] for part in parts)
        self.shape = len(parts[0].data), rows, parts[0].inputs
        for number, part in enumerate(parts):
            self.register_parameter(f"part{number}", _frozen(part.data))

    def parts(self, expert: int) -> list[PackedWeight]:
        stored = zip(self.kinds, self.parameters(), strict=True)
        return [Blocks(kind, self.shape[2], data.data[expert]).weight() for kind, data in stored]

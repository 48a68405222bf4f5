"""From quantized weights to the type that a matmul takes, in one pass."""

from __future__ import annotations

import torch
from torch import Tensor

from adazeta.kernels.layout import Codes
from adazeta.ops.backend import kernel_for


def dequantize(codes: Codes, first: int, out: Tensor, backend: str = "auto") -> Tensor:
    """Fill `out`, which is contiguous, with the weights from the `first` on."""
    end, per_byte = first + out.numel(), 1 if codes.table is None else 2
    fits = end <= min(codes.data.numel() * per_byte, codes.scales.numel() * codes.block)
    if first < 0 or not fits or not out.is_contiguous() or codes.scales.dtype != torch.float32:
        raise ValueError(f"Weights {first} to {end} are not all there, or `out` is not contiguous.")
    if out.numel():
        kernel_for("dequantize", backend, out.device)(codes, first, out)
    return out


def dequantize_reference(codes: Codes, first: int, out: Tensor) -> None:
    end, data = first + out.numel(), codes.data.view(-1)
    if codes.table is None:
        values = data[first:end].view(torch.int8).float() * (1 / 127)
    else:
        pairs = data[first // 2 : (end + 1) // 2]
        indices = torch.stack([pairs >> 4, pairs & 15], 1).view(-1)[first % 2 :][: out.numel()]
        values = codes.table[indices.int()]
    blocks = codes.scales[first // codes.block : -(-end // codes.block)]
    scales = blocks.repeat_interleave(codes.block)[first % codes.block :][: out.numel()]
    out.view(-1).copy_(values * scales)

"""From quantized weights to the type that a matmul takes, in one pass."""

from __future__ import annotations

import torch
from torch import Tensor

from adazeta.kernels.layout import FLOAT_TYPES, GGUF_TYPES, RUN_BYTES, Codes
from adazeta.ops.backend import kernel_for
from adazeta.ops.gguf_types import block_type, codebook


def check_codes(codes: Codes) -> None:
    """Kernels trust the shape. They trust `order` too: it is the caller's to check."""
    outputs, inputs = codes.shape
    weights = (outputs if codes.order is None else 1) * inputs
    is_whole = codes.data.numel() * 256 >= weights * RUN_BYTES[codes.format]
    if codes.scales is not None:
        is_whole &= codes.scales.numel() * codes.block >= weights
        is_whole &= codes.scales.dtype == torch.float32
    elif codes.table is None:
        is_whole &= codebook(codes.format, codes.data.device) is None
    if not is_whole or not codes.data.is_contiguous():
        raise ValueError(f"The {codes.format} weights of shape {codes.shape} are not all there.")


def dequantize(codes: Codes, first: int, out: Tensor, backend: str = "auto") -> Tensor:
    """Fill `out`, which is contiguous, with the rows from the `first` on."""
    check_codes(codes)
    (outputs, inputs), end = codes.shape, first + len(out)
    if first < 0 or end > outputs or out.shape[1:] != (inputs,) or not out.is_contiguous():
        raise ValueError(f"Rows {first} to {end} are not all there, or `out` does not fit them.")
    if out.numel():
        kernel_for("dequantize", backend, out.device)(codes, first, out)
    return out


def dequantize_reference(codes: Codes, first: int, out: Tensor) -> None:
    rows = torch.arange(first, first + len(out), device=codes.data.device)
    rows = rows if codes.order is None else codes.order[rows]
    inputs, data = codes.shape[1], codes.data.view(-1)
    if codes.scales is None:
        out.copy_(_from_gguf_blocks(data, codes.format, rows, inputs))
        return
    at = rows[:, None] * inputs + torch.arange(inputs, device=rows.device)
    if codes.table is None:
        values = data.view(torch.int8)[at].float() * (1 / 127)
    else:
        pairs = data[at // 2]
        values = codes.table[torch.where(at % 2 == 0, pairs >> 4, pairs & 15).int()]
    out.copy_(values * codes.scales[at // codes.block])


def _from_gguf_blocks(data: Tensor, kind: str, rows: Tensor, inputs: int) -> Tensor:
    _, weights, nbytes = GGUF_TYPES[kind]
    stored = data.view(-1, inputs // weights * nbytes)[rows]
    if kind in FLOAT_TYPES:
        return stored.view(FLOAT_TYPES[kind])
    return block_type(kind).dequantize(stored.view(-1, nbytes)).view(len(rows), inputs)


def gguf_codes(kind: str, data: Tensor, inputs: int, order: Tensor | None = None) -> Codes:
    """Describe a matrix or a stack of them in a GGUF type. data: [..., a row's bytes]."""
    data = data.view(torch.uint8).flatten(0, -2)
    shape = len(data if order is None else order), inputs
    return Codes(kind, shape, data, table=codebook(kind, data.device), order=order)


def float_codes(weights: Tensor) -> Codes:
    kind = next(name for name, dtype in FLOAT_TYPES.items() if dtype == weights.dtype)
    return gguf_codes(kind, weights.detach(), weights.shape[-1])

"""A matmul by quantized weights in 8-bit integers, on a processor.

The sum goes in groups of 256 terms. In each, x is rounded with a scale for each row, and the
weights with one for each column of the result. The outliers of x are not rounded.

In `decoding` no weight is rounded. For the commonest GGUF types, x is rounded in parts of 16.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from adazeta.kernels.layout import KERNEL_DTYPES, MOST_MATRICES, Codes
from adazeta.ops import native
from adazeta.ops.backend import resolve
from adazeta.ops.dequantize import check_codes, dequantize

GROUP = 256
DECODED_IN_BYTES = "Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q8_0", "Q4_K", "Q5_K", "Q6_K"
OUTLIER = 16  # times the mean size of a group's terms


def integer_bits(device: torch.device, backend: str) -> int:
    """How many bits the kernel rounds a weight to here, or 0 if there is no kernel."""
    is_native = device.type == "cpu" and resolve("dequantize", backend, device)[0] == "native"
    return native.cpu_kernels().integer_bits if is_native else 0


def integer_matmul(
    x: Tensor, matrices: Sequence[Codes], out: Tensor, transposed: bool, decoding: bool = False
) -> Tensor:
    """Write x @ cat(matrices).T to `out`, or if `transposed`, x @ cat(matrices)."""
    kernels, inputs = native.cpu_kernels(), matrices[0].shape[1]
    if not kernels.integer_bits or len(matrices) > MOST_MATRICES:
        raise ValueError(f"The {kernels.build} build has no kernel for {len(matrices)} matrices.")
    for codes in matrices:
        check_codes(codes)
        if codes.shape[1] != inputs:
            raise ValueError(f"{codes.format} weights of shape {codes.shape} cannot be taken.")
    outputs = sum(codes.shape[0] for codes in matrices)
    depth, columns = (outputs, inputs) if transposed else (inputs, outputs)
    fit = (x.shape, out.shape) == ((len(x), depth), (len(x), columns))
    if not (fit and x.is_contiguous() and out.is_contiguous()):
        raise ValueError(f"Expected rows of {depth} and {columns}, not {x.shape} and {out.shape}.")
    if x.dtype != out.dtype or x.dtype not in KERNEL_DTYPES:
        raise ValueError(f"Expected one floating-point type, not {x.dtype} and {out.dtype}.")
    if len(x):
        kernels.integer_matmul(x, matrices, out, transposed, kernels.integer_bits, decoding)
    return out


def _rounded(rows: Tensor, levels: int) -> Tensor:
    """Quantized weights give many near ties. A fused multiply-add settles them as fp64 does."""
    most = rows.abs().amax(1, keepdim=True).clamp_min(1e-30)
    factor = torch.full_like(most, levels) / most
    return (rows.double() * factor).round().float() * (most / levels)


def integer_matmul_reference(
    x: Tensor, matrices: Sequence[Codes], out: Tensor, transposed: bool, bits: int
) -> None:
    weights = torch.cat([dequantize(m, 0, torch.empty(m.shape), "reference") for m in matrices])
    by_column = weights.T if transposed else weights
    total = torch.zeros(out.shape)
    for terms, own in zip(x.float().split(GROUP, 1), by_column.split(GROUP, 1), strict=True):
        outliers = terms * (terms.abs() > OUTLIER * terms.abs().mean(1, keepdim=True))
        kept = _rounded(terms - outliers, 127) + outliers
        total += kept @ _rounded(own, 2 ** (bits - 1) - 1).T
    out.copy_(total)


def decoding_reference(x: Tensor, matrices: Sequence[Codes], out: Tensor, bits: int) -> None:
    for codes, part in zip(matrices, out.split([m.shape[0] for m in matrices], 1), strict=True):
        terms = x.float()
        if codes.format in DECODED_IN_BYTES:
            terms = _rounded(terms.view(-1, 16), 2 ** (bits - 1) - 1).view_as(x)
        part.copy_(terms @ dequantize(codes, 0, torch.empty(codes.shape), "reference").T)

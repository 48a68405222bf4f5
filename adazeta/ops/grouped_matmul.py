"""The matmuls of all of a mixture's experts in one call. Only those that have rows are read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from adazeta.kernels.layout import MOST_MATRICES, Codes
from adazeta.ops import native
from adazeta.ops.backend import kernel_for
from adazeta.ops.dequantize import check_codes, dequantize


def grouped_matmul(
    x: Tensor,
    stacks: Sequence[Codes],
    ends: Tensor,
    transposed: bool = False,
    *,
    integers: bool = False,
    decoding: bool = False,
    rough: bool = False,
    backend: str = "auto",
) -> Tensor:
    """Multiply each expert's rows by cat(its matrices).T or, if `transposed`, by cat(its matrices).

    x is fp32, and sorted by expert. `ends`, int32 and on the device, says where each one's rows
    end. A stack has the experts' matrices one below the other. With `integers` a processor rounds
    as `integer_matmul` does, and with `rough` a GPU may round the operands to 11 bits.
    """
    outputs, inputs = sum(stack.shape[0] for stack in stacks) // len(ends), stacks[0].shape[1]
    depth, columns = (outputs, inputs) if transposed else (inputs, outputs)
    for stack in stacks:
        check_codes(stack)
        if stack.shape[0] % len(ends) or stack.shape[1] != inputs:
            raise ValueError(
                f"{stack.shape} is no stack of {len(ends)} matrices of width {inputs}."
            )
    if x.shape[1:] != (depth,) or x.dtype != torch.float32 or len(stacks) > MOST_MATRICES:
        raise ValueError(f"Expected fp32 rows of {depth}, not {x.dtype} of shape {x.shape}.")
    x, out = x.contiguous(), x.new_empty(len(x), columns)
    if integers:
        native.cpu_kernels().grouped_integer_matmul(x, stacks, ends, out, transposed, decoding)
    else:
        kernel_for("grouped_matmul", backend, x.device)(x, stacks, ends, out, transposed, rough)
    return out


def _groups(ends: Tensor) -> Iterator[tuple[int, slice]]:
    for expert, (start, end) in enumerate(pairwise([0, *ends.tolist()])):
        if end > start:
            yield expert, slice(start, end)


def grouped_matmul_reference(
    x: Tensor, stacks: Sequence[Codes], ends: Tensor, out: Tensor, transposed: bool, rough: bool
) -> None:
    sizes = [stack.shape[0] // len(ends) for stack in stacks]
    for expert, rows in _groups(ends):
        weight = x.new_empty(sum(sizes), stacks[0].shape[1])
        for stack, part in zip(stacks, weight.split(sizes), strict=True):
            dequantize(stack, expert * len(part), part, "reference")
        out[rows] = x[rows] @ (weight if transposed else weight.T)

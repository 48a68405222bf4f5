"""The dequantizing kernel: a program takes a run of one row's weights."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import narrow
from adazeta.kernels.gguf_blocks import weight_in_block
from adazeta.kernels.layout import FLOAT_TYPES, GGUF_TYPES, Codes

_RUN = 1024


@triton.jit
def weights_at(
    data: tl.tensor,
    scales: tl.tensor,
    table: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    inputs: tl.tensor,
    FORMAT: tl.constexpr,
    BLOCK: tl.constexpr,
    BLOCK_BYTES: tl.constexpr,
) -> tl.tensor:
    """Read weights of any format into fp32. All places must be in range, as no load is masked."""
    at = row * inputs + column
    if FORMAT == "int8":
        values = tl.load(data + at).to(tl.int8, bitcast=True).to(tl.float32) * (1 / 127)
    elif FORMAT == "table4":
        pairs = tl.load(data + at // 2).to(tl.int32)
        values = tl.load(table + tl.where(at % 2 == 0, pairs >> 4, pairs & 15))
    elif BLOCK == 1:
        values = tl.load(data + at).to(tl.float32)
    else:
        block = data + (row * (inputs // BLOCK) + column // BLOCK) * BLOCK_BYTES
        values = weight_in_block(block, column % BLOCK, table, FORMAT)
    if scales is not None:
        values *= tl.load(scales + at // BLOCK)
    return values


def format_of(codes: Codes) -> tuple[tuple[Tensor | None, ...], dict[str, Any]]:
    """Return the tensors and the constants that `weights_at` takes."""
    data, kind = codes.data, GGUF_TYPES.get(codes.format)
    data = data.view(FLOAT_TYPES[codes.format]) if codes.format in FLOAT_TYPES else data
    sizes = {
        "BLOCK": kind.weights if kind else codes.block,
        "BLOCK_BYTES": kind.nbytes if kind else 0,
    }
    return (data, codes.scales, codes.table), {"FORMAT": codes.format, **sizes}


@triton.jit(do_not_specialize=["first"])
def dequantize_kernel(
    data: tl.tensor,
    scales: tl.tensor,
    table: tl.tensor,
    order: tl.tensor,
    out: tl.tensor,
    first: tl.tensor,
    inputs: tl.tensor,
    FORMAT: tl.constexpr,
    BLOCK: tl.constexpr,
    BLOCK_BYTES: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    own_row, columns = tl.program_id(0).to(tl.int64), tl.program_id(1) * RUN + tl.arange(0, RUN)
    row = first + own_row if order is None else tl.load(order + first + own_row)
    column = tl.minimum(columns, inputs - 1)
    values = weights_at(data, scales, table, row, column, inputs, FORMAT, BLOCK, BLOCK_BYTES)
    narrowed = narrow(values, out.dtype.element_ty)
    tl.store(out + own_row * inputs + columns, narrowed, columns < inputs)


def dequantize(codes: Codes, first: int, out: Tensor) -> None:
    (rows, inputs), (tensors, constants) = out.shape, format_of(codes)
    with torch.cuda.device_of(out):
        dequantize_kernel[(rows, triton.cdiv(inputs, _RUN))](
            *tensors, codes.order, out, first, inputs, **constants, RUN=_RUN, num_warps=4
        )

"""The dequantizing kernel: a program takes a run of one row's weights."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import narrow
from adazeta.kernels.gguf_blocks import bytes_of_32, eight_parts, nibbles, sixteen_parts
from adazeta.kernels.layout import RUN_BYTES, Codes

_RUN = 1024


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
    column = tl.minimum(columns, inputs - 1)  # so that no load needs a mask
    at = row * inputs + column
    block, i = data + at // BLOCK * BLOCK_BYTES, column % BLOCK  # in GGUF's formats
    if FORMAT == "int8":
        values = tl.load(data + at).to(tl.int8, bitcast=True).to(tl.float32) * (1 / 127)
    elif FORMAT == "table4":
        pairs = tl.load(data + at // 2).to(tl.int32)
        values = tl.load(table + tl.where(at % 2 == 0, pairs >> 4, pairs & 15))
    elif FORMAT == "Q8_0":
        values = bytes_of_32(block, i)
    elif FORMAT == "Q6_K":
        values = sixteen_parts(block, i)
    elif BLOCK == 256:
        values = eight_parts(block, i, FORMAT == "Q5_K")
    else:
        has_minimum: tl.constexpr = (FORMAT == "Q4_1") | (FORMAT == "Q5_1")
        values = nibbles(block, i, has_minimum, (FORMAT == "Q5_0") | (FORMAT == "Q5_1"))
    if scales is not None:
        values *= tl.load(scales + at // BLOCK)
    narrowed = narrow(values, out.dtype.element_ty)
    tl.store(out + own_row * inputs + columns, narrowed, columns < inputs)


def dequantize(codes: Codes, first: int, out: Tensor) -> None:
    rows, inputs = out.shape
    block = codes.block or (256 if codes.format.endswith("_K") else 32)
    with torch.cuda.device_of(out):
        dequantize_kernel[(rows, triton.cdiv(inputs, _RUN))](
            *(codes.data, codes.scales, codes.table, codes.order, out, first, inputs),
            FORMAT=codes.format,
            BLOCK=block,
            BLOCK_BYTES=RUN_BYTES[codes.format] * block // 256,
            RUN=_RUN,
            num_warps=4,
        )

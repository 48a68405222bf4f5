"""The dequantizing kernel: a program takes a run of weights."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import narrow
from adazeta.kernels.layout import Codes

_RUN = 1024


@triton.jit(do_not_specialize=["first", "count"])
def dequantize_kernel(
    data: tl.tensor,
    scales: tl.tensor,
    table: tl.tensor,
    out: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    BLOCK: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    own = tl.program_id(0).to(tl.int64) * RUN + tl.arange(0, RUN)
    at, mask = first + own, own < count
    if table is None:
        values = tl.load(data + at, mask, other=0).to(tl.int8, bitcast=True).to(tl.float32) * (
            1 / 127
        )
    else:
        pairs = tl.load(data + at // 2, mask, other=0).to(tl.int32)
        values = tl.load(table + tl.where(at % 2 == 0, pairs >> 4, pairs & 15))
    values *= tl.load(scales + at // BLOCK, mask, other=0.0)
    tl.store(out + own, narrow(values, out.dtype.element_ty), mask)


def dequantize(codes: Codes, first: int, out: Tensor) -> None:
    with torch.cuda.device_of(out):
        dequantize_kernel[(triton.cdiv(out.numel(), _RUN),)](
            *(codes.data, codes.scales, codes.table, out, first, out.numel()),
            BLOCK=codes.block,
            RUN=_RUN,
            num_warps=4,
        )

"""The drop-in layer in one launch: a program takes a block of rows from the cores to the output.

It contracts each tile of the thin factors in registers as it needs it. The rows are read twice,
for the projection and for the residual; the second read is meant to come from L2.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import dot_precision, narrow
from adazeta.kernels.factors import factor_tile
from adazeta.kernels.lane_adapter import lane_adapter
from adazeta.kernels.layout import AdapterWeights, Rows


@triton.jit(do_not_specialize=["count"])
def adapter_kernel(
    x: tl.tensor,
    out: tl.tensor,
    cores: tl.tuple,
    down_bias: tl.tensor,
    up_bias: tl.tensor,
    count: tl.tensor,
    WIDTH: tl.constexpr,
    BOTTLENECK: tl.constexpr,
    MODES: tl.constexpr,
    RANK: tl.constexpr,
    RANKS: tl.constexpr,
    PRECISION: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    rows = (tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None]

    codes = tl.zeros((ROWS, RANKS), tl.float32)
    for at in range(0, WIDTH, COLUMNS):
        c = at + tl.arange(0, COLUMNS)
        mask = (rows < count) & (c[None, :] < WIDTH)
        values = tl.load(x + rows * WIDTH + c[None, :], mask, other=0.0).to(tl.float32)
        tile = factor_tile(cores, 0, c, c < WIDTH, MODES, 0, RANK, RANKS)
        codes = tl.dot(values, tile, codes, input_precision=PRECISION)

    inner = tl.zeros((ROWS, RANKS), tl.float32)
    for at in range(0, BOTTLENECK, 16):
        b = at + tl.arange(0, 16)
        tile_b = factor_tile(cores, 0, b, b < BOTTLENECK, MODES, 1, RANK, RANKS)
        hidden = tl.dot(codes, tl.trans(tile_b), input_precision=PRECISION)
        hidden += tl.load(down_bias + b, b < BOTTLENECK, other=0.0)[None, :]
        tile_b = factor_tile(cores, 0, b, b < BOTTLENECK, MODES, 2, RANK, RANKS)
        inner = tl.dot(tl.where(hidden < 0, 0.0, hidden), tile_b, inner, input_precision=PRECISION)

    for at in range(0, WIDTH, COLUMNS):
        c = at + tl.arange(0, COLUMNS)
        places, mask = rows * WIDTH + c[None, :], (rows < count) & (c[None, :] < WIDTH)
        tile = factor_tile(cores, 0, c, c < WIDTH, MODES, 3, RANK, RANKS)
        values = tl.dot(inner, tl.trans(tile), input_precision=PRECISION)
        values += tl.load(up_bias + c, c < WIDTH, other=0.0)[None, :]
        values += tl.load(x + places, mask, other=0.0).to(tl.float32)
        tl.store(out + places, narrow(values, out.dtype.element_ty), mask)


def adapter(x: Rows, weights: AdapterWeights, out: Tensor, accumulate: bool) -> None:
    if weights.lanes or accumulate or not x.is_plain:  # the engine's calls
        lane_adapter(x, weights, out, accumulate)
        return
    tensors, count = weights.tensors, len(x.data)
    # Every block repeats the contraction, so blocks grow once there are enough to fill a GPU.
    rows = 16 if count <= 4096 else 32
    with torch.cuda.device_of(out):
        adapter_kernel[(triton.cdiv(count, rows),)](
            *(x.data, out, (*tensors[:6], *tensors[7:13]), tensors[6], tensors[13], count),
            WIDTH=weights.width,
            BOTTLENECK=weights.bottleneck,
            MODES=tuple(weights.modes),
            RANK=weights.rank,
            RANKS=max(16, triton.next_power_of_2(weights.rank)),
            PRECISION=dot_precision(),
            ROWS=rows,
            COLUMNS=64,
            num_warps=4,
            enable_fp_fusion=True,
            num_stages=1,
        )

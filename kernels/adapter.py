"""The adapter kernel: a program takes a block of one lane's rows from the cores to the output.

It contracts each tile of the thin factors in registers as it needs it. The rows are read twice,
for the projection and for the residual; the second read is meant to come from L2.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import dot_precision, narrow, read_rows
from adazeta.kernels.layout import AdapterWeights, Rows


@triton.jit
def _factor_tile(
    cores: tl.tuple,
    lane_offset: tl.tensor,
    columns: tl.tensor,
    valid: tl.tensor,
    MODES: tl.constexpr,
    SIDE: tl.constexpr,
    RANK: tl.constexpr,
    RANKS: tl.constexpr,
) -> tl.tensor:
    """[columns, RANKS] of a thin factor. Sides 0 and 2 are inputs, 1 and 3 outputs."""
    K0: tl.constexpr = MODES[3 * SIDE]
    K1: tl.constexpr = MODES[3 * SIDE + 1]
    K2: tl.constexpr = MODES[3 * SIDE + 2]
    first = cores[3 * SIDE] + lane_offset + (columns // (K1 * K2) * RANK)[:, None]
    middle = cores[3 * SIDE + 1] + lane_offset + (columns // K2 % K1 * RANK)[:, None]
    last, k = cores[3 * SIDE + 2] + lane_offset, (columns % K2)[:, None]
    r = tl.arange(0, RANKS)[None, :]
    mask = valid[:, None] & (r < RANK)
    # Go from the core at the train's end, through the middle one, to the one with the open rank.
    if SIDE % 2 == 0:
        end = tl.load(first + r, mask, other=0.0)
        middle, middle_step = middle + r * (K1 * RANK), 1
        opened, opened_step = last + k * RANK + r, K2 * RANK
    else:
        end = tl.load(last + r * K2 + k, mask, other=0.0)
        middle, middle_step = middle + r, K1 * RANK
        opened, opened_step = first + r * (K0 * RANK), 1
    tile = tl.zeros_like(end)
    for b in range(RANK):
        weight = tl.sum(end * tl.load(middle + b * middle_step, mask, other=0.0), 1)
        tile += weight[:, None] * tl.load(opened + b * opened_step, mask, other=0.0)
    return tile


@triton.jit(do_not_specialize=["lane_rows", "half", "lane_stride"])
def adapter_kernel(
    x: tl.tensor,
    x_scale: tl.tensor,
    x_bias: tl.tensor,
    out: tl.tensor,
    cores: tl.tuple,
    down_bias: tl.tensor,
    up_bias: tl.tensor,
    lane_rows: tl.tensor,
    half: tl.tensor,
    lane_stride: tl.tensor,
    WIDTH: tl.constexpr,
    BOTTLENECK: tl.constexpr,
    MODES: tl.constexpr,
    RANK: tl.constexpr,
    RANKS: tl.constexpr,
    PAIRED: tl.constexpr,
    ACCUMULATE: tl.constexpr,
    PRECISION: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    lane = tl.program_id(1).to(tl.int64)
    offset = lane * lane_stride
    local = (tl.program_id(0) * ROWS + tl.arange(0, ROWS))[:, None]
    rows = lane * lane_rows + tl.minimum(local, lane_rows - 1)

    codes = tl.zeros((ROWS, RANKS), tl.float32)
    for at in range(0, WIDTH, COLUMNS):
        c = at + tl.arange(0, COLUMNS)
        values = read_rows(
            x, x_scale, x_bias, rows, c[None, :], c[None, :] < WIDTH, half, WIDTH, PAIRED
        )
        tile = _factor_tile(cores, offset, c, c < WIDTH, MODES, 0, RANK, RANKS)
        codes = tl.dot(values, tile, codes, input_precision=PRECISION)

    inner = tl.zeros((ROWS, RANKS), tl.float32)
    for at in range(0, BOTTLENECK, 16):
        b = at + tl.arange(0, 16)
        tile_b = _factor_tile(cores, offset, b, b < BOTTLENECK, MODES, 1, RANK, RANKS)
        hidden = tl.dot(codes, tl.trans(tile_b), input_precision=PRECISION)
        hidden += tl.load(down_bias + offset + b, b < BOTTLENECK, other=0.0)[None, :]
        tile_b = _factor_tile(cores, offset, b, b < BOTTLENECK, MODES, 2, RANK, RANKS)
        inner = tl.dot(tl.where(hidden < 0, 0.0, hidden), tile_b, inner, input_precision=PRECISION)

    for at in range(0, WIDTH, COLUMNS):
        c = at + tl.arange(0, COLUMNS)
        tile = _factor_tile(cores, offset, c, c < WIDTH, MODES, 3, RANK, RANKS)
        values = tl.dot(inner, tl.trans(tile), input_precision=PRECISION)
        values += tl.load(up_bias + offset + c, c < WIDTH, other=0.0)[None, :]
        values += read_rows(
            x, x_scale, x_bias, rows, c[None, :], c[None, :] < WIDTH, half, WIDTH, PAIRED
        )
        target, mask = out + rows * WIDTH + c[None, :], (local < lane_rows) & (c[None, :] < WIDTH)
        if ACCUMULATE:
            values += tl.load(target, mask, other=0.0)
        tl.store(target, narrow(values, out.dtype.element_ty), mask)


def adapter(x: Rows, weights: AdapterWeights, out: Tensor, accumulate: bool) -> None:
    lanes, tensors = weights.lanes or 1, weights.tensors
    lane_rows = len(x.data) // lanes
    # Every block repeats the contraction, so blocks grow once there are enough to fill a GPU.
    rows = 16 if len(x.data) <= 4096 else 32
    with torch.cuda.device_of(out):
        adapter_kernel[triton.cdiv(lane_rows, rows), lanes](
            *(
                x.data,
                x.scale,
                x.bias,
                out,
                (*tensors[:6], *tensors[7:13]),
                tensors[6],
                tensors[13],
            ),
            *(lane_rows, len(x.data) // 2, weights.lane_stride),
            WIDTH=weights.width,
            BOTTLENECK=weights.bottleneck,
            MODES=tuple(weights.modes),
            RANK=weights.rank,
            RANKS=max(16, triton.next_power_of_2(weights.rank)),
            PAIRED=x.paired,
            ACCUMULATE=accumulate,
            PRECISION=dot_precision(),
            ROWS=rows,
            COLUMNS=64,
            num_warps=4,
            enable_fp_fusion=True,
            num_stages=1,
        )

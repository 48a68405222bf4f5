"""The adapter for the engine's lanes, in three launches that fill a GPU even on a few rows.

The first contracts each lane's cores, once, into its four thin factors. The second projects the
rows onto the first factor, and the third goes on from there to the output. Those two cut the width
into *spans*, and a program takes one span of a block of one lane's rows.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import dot_precision, narrow, read_rows
from adazeta.kernels.factors import factor_tile
from adazeta.kernels.layout import AdapterWeights, Rows

_ROWS, _COLUMNS = 16, 64  # of a tile
_PROGRAMS = 512  # that keep a large GPU busy
_MAX_SPANS = 16  # each program of the last launch sums over them


@triton.jit
def _tile_places(
    lane: tl.tensor, side: tl.tensor, c: tl.tensor, LONGEST: tl.constexpr, RANKS: tl.constexpr
) -> tl.tensor:
    """Into the factors, [lanes, 4 sides, LONGEST, RANKS]."""
    return ((lane * 4 + side) * LONGEST + c[:, None]) * RANKS + tl.arange(0, RANKS)[None, :]


@triton.jit(do_not_specialize=["lane_stride"])
def contract_kernel(
    cores: tl.tuple,
    factors: tl.tensor,
    lane_stride: tl.tensor,
    WIDTH: tl.constexpr,
    BOTTLENECK: tl.constexpr,
    LONGEST: tl.constexpr,
    MODES: tl.constexpr,
    RANK: tl.constexpr,
    RANKS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    first, lane = tl.program_id(0) * COLUMNS, tl.program_id(1).to(tl.int64)
    c = first + tl.arange(0, COLUMNS)
    for side in tl.static_range(4):
        size = BOTTLENECK if side == 1 or side == 2 else WIDTH
        if first < size:
            tile = factor_tile(cores, lane * lane_stride, c, c < size, MODES, side, RANK, RANKS)
            tl.store(factors + _tile_places(lane, side, c, LONGEST, RANKS), tile)


@triton.jit(do_not_specialize=["lane_rows", "half", "span"])
def project_kernel(
    x: tl.tensor,
    x_scale: tl.tensor,
    x_bias: tl.tensor,
    factors: tl.tensor,
    codes: tl.tensor,
    lane_rows: tl.tensor,
    half: tl.tensor,
    span: tl.tensor,
    WIDTH: tl.constexpr,
    LONGEST: tl.constexpr,
    RANKS: tl.constexpr,
    PAIRED: tl.constexpr,
    PRECISION: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """codes: [rows, spans, RANKS], each span's part of the sum."""
    part, lane = tl.program_id(1), tl.program_id(2).to(tl.int64)
    local = (tl.program_id(0) * ROWS + tl.arange(0, ROWS))[:, None]
    rows = lane * lane_rows + tl.minimum(local, lane_rows - 1)
    total = tl.zeros((ROWS, RANKS), tl.float32)
    for at in range(part * span, tl.minimum((part + 1) * span, WIDTH), COLUMNS):
        c = at + tl.arange(0, COLUMNS)
        values = read_rows(
            x, x_scale, x_bias, rows, c[None, :], c[None, :] < WIDTH, half, WIDTH, PAIRED
        )
        tile = tl.load(factors + _tile_places(lane, 0, c, LONGEST, RANKS))
        total = tl.dot(values, tile, total, input_precision=PRECISION)
    places = (rows * tl.num_programs(1) + part) * RANKS + tl.arange(0, RANKS)[None, :]
    tl.store(codes + places, total, local < lane_rows)


@triton.jit(do_not_specialize=["lane_rows", "half", "span", "lane_stride"])
def expand_kernel(
    x: tl.tensor,
    x_scale: tl.tensor,
    x_bias: tl.tensor,
    factors: tl.tensor,
    codes: tl.tensor,
    lane_rows: tl.tensor,
    half: tl.tensor,
    span: tl.tensor,
    out: tl.tensor,
    down_bias: tl.tensor,
    up_bias: tl.tensor,
    lane_stride: tl.tensor,
    BOTTLENECK: tl.constexpr,
    ACCUMULATE: tl.constexpr,
    WIDTH: tl.constexpr,
    LONGEST: tl.constexpr,
    RANKS: tl.constexpr,
    PAIRED: tl.constexpr,
    PRECISION: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    part, parts, lane = tl.program_id(1), tl.num_programs(1), tl.program_id(2).to(tl.int64)
    local = (tl.program_id(0) * ROWS + tl.arange(0, ROWS))[:, None]
    rows = lane * lane_rows + tl.minimum(local, lane_rows - 1)
    total = tl.zeros((ROWS, RANKS), tl.float32)
    for other in range(parts):
        total += tl.load(codes + (rows * parts + other) * RANKS + tl.arange(0, RANKS)[None, :])

    inner = tl.zeros((ROWS, RANKS), tl.float32)
    for at in range(0, BOTTLENECK, 16):
        b = at + tl.arange(0, 16)
        tile_b = tl.load(factors + _tile_places(lane, 1, b, LONGEST, RANKS))
        hidden = tl.dot(total, tl.trans(tile_b), input_precision=PRECISION)
        hidden += tl.load(down_bias + lane * lane_stride + b, b < BOTTLENECK, other=0.0)[None, :]
        tile_b = tl.load(factors + _tile_places(lane, 2, b, LONGEST, RANKS))
        inner = tl.dot(tl.where(hidden < 0, 0.0, hidden), tile_b, inner, input_precision=PRECISION)

    for at in range(part * span, tl.minimum((part + 1) * span, WIDTH), COLUMNS):
        c = at + tl.arange(0, COLUMNS)
        tile = tl.load(factors + _tile_places(lane, 3, c, LONGEST, RANKS))
        values = tl.dot(inner, tl.trans(tile), input_precision=PRECISION)
        values += tl.load(up_bias + lane * lane_stride + c, c < WIDTH, other=0.0)[None, :]
        values += read_rows(
            x, x_scale, x_bias, rows, c[None, :], c[None, :] < WIDTH, half, WIDTH, PAIRED
        )
        target, mask = out + rows * WIDTH + c[None, :], (local < lane_rows) & (c[None, :] < WIDTH)
        if ACCUMULATE:
            values += tl.load(target, mask, other=0.0)
        tl.store(target, narrow(values, out.dtype.element_ty), mask)


def _contracted(weights: AdapterWeights) -> Tensor:
    lanes, tensors = weights.lanes or 1, weights.tensors
    tiles = triton.cdiv(max(weights.width, weights.bottleneck), _COLUMNS)
    ranks = max(16, triton.next_power_of_2(weights.rank))
    factors = tensors[0].new_empty(lanes, 4, tiles * _COLUMNS, ranks)
    contract_kernel[tiles, lanes](
        *((*tensors[:6], *tensors[7:13]), factors, weights.lane_stride),
        WIDTH=weights.width,
        BOTTLENECK=weights.bottleneck,
        LONGEST=factors.shape[2],
        MODES=tuple(weights.modes),
        RANK=weights.rank,
        RANKS=ranks,
        COLUMNS=_COLUMNS,
        num_warps=4,
    )
    return factors


def grid_and_span(width: int, lanes: int, lane_rows: int) -> tuple[tuple[int, int, int], int]:
    """The fewer rows there are, the finer the width is cut."""
    blocks = triton.cdiv(lane_rows, _ROWS)
    wanted = min(triton.cdiv(_PROGRAMS, blocks * lanes), _MAX_SPANS)
    span = _COLUMNS * triton.cdiv(width, _COLUMNS * wanted)
    return (blocks, triton.cdiv(width, span), lanes), span


def lane_adapter(x: Rows, weights: AdapterWeights, out: Tensor, accumulate: bool) -> None:
    count, lanes = len(x.data), weights.lanes or 1
    grid, span = grid_and_span(weights.width, lanes, count // lanes)
    with torch.cuda.device_of(out):
        factors = _contracted(weights)
        codes = factors.new_empty(count, grid[1], factors.shape[3])
        arguments = x.data, x.scale, x.bias, factors, codes, count // lanes, count // 2, span
        options = {
            "WIDTH": weights.width,
            "LONGEST": factors.shape[2],
            "RANKS": factors.shape[3],
            "PAIRED": x.paired,
            "PRECISION": dot_precision(),
            "ROWS": _ROWS,
            "COLUMNS": _COLUMNS,
            "num_warps": 4,
            "num_stages": 1,
        }
        project_kernel[grid](*arguments, **options)
        expand_kernel[grid](
            *(*arguments, out, weights.tensors[6], weights.tensors[13], weights.lane_stride),
            BOTTLENECK=weights.bottleneck,
            ACCUMULATE=accumulate,
            **options,
        )

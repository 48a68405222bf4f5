"""The experts' matmul, which with one expert also multiplies few rows by quantized weights.

A program takes a tile of one expert's rows, and unpacks the weights that it
multiplies them by. The host never learns how many rows an expert has.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import dot_precision, no_spills
from adazeta.kernels.dequantize import format_of, weights_at
from adazeta.kernels.layout import Codes

_WARPS = 8
# Rows, columns and terms of a tile. Few rows need narrow ones, to give every processor a program.
_TILE, _THIN_TILE = (64, 64, 16), (16, 32, 64)


@triton.jit
def grouped_matmul_kernel(
    x: tl.tensor,
    out: tl.tensor,
    ends: tl.tensor,
    data: tl.tensor,
    scales: tl.tensor,
    table: tl.tensor,
    order: tl.tensor,
    X_STRIDE: tl.constexpr,
    OUT_STRIDE: tl.constexpr,
    EXPERTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    INPUTS: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    ACCUMULATE: tl.constexpr,
    PRECISION: tl.constexpr,
    FORMAT: tl.constexpr,
    BLOCK: tl.constexpr,
    BLOCK_BYTES: tl.constexpr,
    ALL_EXPERTS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    each = tl.arange(0, ALL_EXPERTS)
    stops = tl.load(ends + each, each < EXPERTS, other=0)
    starts = tl.load(ends + each - 1, (each > 0) & (each < EXPERTS), other=0)
    tiles = (stops - starts + ROWS - 1) // ROWS
    is_passed = tl.cumsum(tiles, 0) <= tl.program_id(0)
    expert = tl.sum(is_passed.to(tl.int32))
    if expert >= EXPERTS:
        return
    tile = tl.program_id(0) - tl.sum(tl.where(is_passed, tiles, 0))
    rows = tl.sum(tl.where(each == expert, starts, 0)) + tile * ROWS + tl.arange(0, ROWS)[:, None]
    rows, present = rows.to(tl.int64), rows < tl.load(ends + expert)
    DEPTH: tl.constexpr = OUTPUTS if TRANSPOSED else INPUTS
    WIDTH: tl.constexpr = INPUTS if TRANSPOSED else OUTPUTS
    columns = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    within, first = tl.minimum(columns, WIDTH - 1), expert.to(tl.int64) * OUTPUTS
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    for at in range(0, DEPTH, STEP):
        terms = at + tl.arange(0, STEP)
        inputs = tl.load(x + rows * X_STRIDE + terms[None, :], present & (terms < DEPTH), other=0.0)
        terms = tl.minimum(terms, DEPTH - 1)
        if TRANSPOSED:
            row, column = first + terms[:, None], within[None, :]
        else:
            row, column = first + within[None, :], terms[:, None]
        if order is not None:
            row = tl.load(order + row)
        weights = weights_at(data, scales, table, row, column, INPUTS, FORMAT, BLOCK, BLOCK_BYTES)
        total = tl.dot(inputs, weights, total, input_precision=PRECISION)
    to, mask = out + rows * OUT_STRIDE + columns[None, :], present & (columns < WIDTH)
    if ACCUMULATE:
        total += tl.load(to, mask)
    tl.store(to, total, mask)


def grouped_matmul(
    x: Tensor, stacks: Sequence[Codes], ends: Tensor, out: Tensor, transposed: bool, rough: bool
) -> None:
    experts, done = len(ends), 0
    rows, columns, depth = _THIN_TILE if len(x) <= _THIN_TILE[0] * experts else _TILE
    tiles = triton.cdiv(len(x), rows) + min(experts, len(x))  # an expert's last may be short
    for stack in stacks:
        outputs, inputs = stack.shape[0] // experts, stack.shape[1]
        own = slice(done, done + outputs)
        left, result = (x[:, own], out) if transposed else (x, out[:, own])
        tensors, constants = format_of(stack)
        with torch.cuda.device_of(x):
            grouped_matmul_kernel[(tiles, triton.cdiv(result.shape[1], columns))](
                *(left, result, ends, *tensors, stack.order),
                X_STRIDE=x.shape[1],
                OUT_STRIDE=out.shape[1],
                EXPERTS=experts,
                OUTPUTS=outputs,
                INPUTS=inputs,
                TRANSPOSED=transposed,
                ACCUMULATE=transposed and done > 0,
                PRECISION="tf32" if rough and not torch.version.hip else dot_precision(),
                ALL_EXPERTS=triton.next_power_of_2(experts),
                ROWS=rows,
                COLUMNS=columns,
                STEP=depth,
                **constants,
                **no_spills(_WARPS),
            )
        done += outputs

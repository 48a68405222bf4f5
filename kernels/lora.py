"""The LoRA kernels. A program takes a few rows, or for the factors' gradients a few columns.

The LoRAs of one matmul come as tuples, with an entry for each. `shapes` holds each one's rank,
first column and number of columns in turn.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import dot_precision, narrow, no_spills, read_rows
from adazeta.kernels.layout import LowRank, Rows

_ROWS, _COLUMNS = 16, 64
_SPLITS = 4  # programs that share out a row's columns: a batch alone has too few rows to fill a GPU


@triton.jit
def _thin(
    factor: tl.tensor,
    rank: tl.tensor,
    width: tl.tensor,
    c: tl.tensor,
    IS_UP: tl.constexpr,
    RANKS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Where columns `c` of a factor lie, as [RANKS, columns], and which of those exist."""
    r = tl.arange(0, RANKS)[:, None]
    return factor + (c * rank + r if IS_UP else r * width + c), (r < rank) & (c < width)


@triton.jit
def _project(
    x: tl.tensor,
    scale: tl.tensor,
    rows: tl.tensor,
    first: tl.tensor,
    width: tl.tensor,
    factor: tl.tensor,
    rank: tl.tensor,
    STRIDE: tl.constexpr,
    IS_UP: tl.constexpr,
    RANKS: tl.constexpr,
    COLUMNS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """[rows, RANKS]: `width` columns of x, from `first` on, through a factor."""
    codes = tl.zeros((rows.shape[0], RANKS), tl.float32)
    for at in range(0, width, COLUMNS):
        c = at + tl.arange(0, COLUMNS)[None, :]
        values = read_rows(x, scale, None, rows, first + c, c < width, 0, STRIDE, False)
        places, mask = _thin(factor, rank, width, c, IS_UP, RANKS)
        thin = tl.load(places, mask, other=0.0)
        codes = tl.dot(values, tl.trans(thin), codes, input_precision=PRECISION)
    return codes


@triton.jit
def _add(
    values: tl.tensor, to: tl.tensor, scale: tl.tensor, rows: tl.tensor, mask: tl.tensor
) -> None:
    if scale is not None:
        values /= tl.load(scale + rows)
    values += tl.load(to, mask, other=0.0).to(tl.float32)
    tl.store(to, narrow(values, to.dtype.element_ty), mask)


@triton.jit(do_not_specialize=["count"])
def lora_kernel(
    x: tl.tensor,
    x_scale: tl.tensor,
    y: tl.tensor,
    y_scale: tl.tensor,
    downs: tl.tuple,
    ups: tl.tuple,
    scales: tl.tuple,
    shapes: tl.tuple,
    count: tl.tensor,
    INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    RANKS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    wanted = (tl.program_id(0) * ROWS + tl.arange(0, ROWS))[:, None].to(tl.int64)
    rows = tl.minimum(wanted, count - 1)
    for i in tl.static_range(len(downs)):
        rank, first, width = shapes[3 * i], shapes[3 * i + 1], shapes[3 * i + 2]
        codes = scales[i] * _project(
            x, x_scale, rows, 0, INPUTS, downs[i], rank, INPUTS, False, RANKS, COLUMNS, PRECISION
        )
        for at in range(tl.program_id(1) * COLUMNS, width, tl.num_programs(1) * COLUMNS):
            c = at + tl.arange(0, COLUMNS)[None, :]
            places, mask = _thin(ups[i], rank, width, c, True, RANKS)
            added = tl.dot(codes, tl.load(places, mask, other=0.0), input_precision=PRECISION)
            _add(
                added, y + rows * OUTPUTS + first + c, y_scale, rows, (wanted < count) & (c < width)
            )


@triton.jit(do_not_specialize=["count"])
def lora_codes_kernel(
    x: tl.tensor,
    x_scale: tl.tensor,
    grad: tl.tensor,
    grad_scale: tl.tensor,
    downs: tl.tuple,
    ups: tl.tuple,
    scales: tl.tuple,
    shapes: tl.tuple,
    count: tl.tensor,
    codes: tl.tensor,
    INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    RANKS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """codes: [rows, LoRAs, 2, RANKS], for x through `down` and the gradient through `up`."""
    wanted = (tl.program_id(0) * ROWS + tl.arange(0, ROWS))[:, None].to(tl.int64)
    rows = tl.minimum(wanted, count - 1)
    for i in tl.static_range(len(downs)):
        rank, first, width = shapes[3 * i], shapes[3 * i + 1], shapes[3 * i + 2]
        if tl.program_id(1) == 0:
            found = _project(
                x,
                x_scale,
                rows,
                0,
                INPUTS,
                downs[i],
                rank,
                INPUTS,
                False,
                RANKS,
                COLUMNS,
                PRECISION,
            )
        else:
            found = _project(
                grad, grad_scale, rows, first, width, ups[i], rank, OUTPUTS, True, RANKS, COLUMNS,
                PRECISION,
            )  # fmt: skip
        to = codes + ((wanted * len(downs) + i) * 2 + tl.program_id(1)) * RANKS
        tl.store(
            to + tl.arange(0, RANKS)[None, :], tl.where(wanted < count, found * scales[i], 0.0)
        )


@triton.jit(do_not_specialize=["count"])
def lora_backward_kernel(
    x: tl.tensor,
    x_scale: tl.tensor,
    grad: tl.tensor,
    grad_scale: tl.tensor,
    downs: tl.tuple,
    down_grads: tl.tuple,
    up_grads: tl.tuple,
    shapes: tl.tuple,
    count: tl.tensor,
    codes: tl.tensor,
    out: tl.tensor,
    out_scale: tl.tensor,
    INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    RANKS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """A program sums over all the rows, in their order, so that a step can be repeated exactly."""
    c, r = tl.program_id(0) * COLUMNS + tl.arange(0, COLUMNS)[None, :], tl.arange(0, RANKS)[None, :]
    for i in tl.static_range(len(downs)):
        rank, first, width = shapes[3 * i], shapes[3 * i + 1], shapes[3 * i + 2]
        total = tl.zeros((RANKS, COLUMNS), tl.float32)
        if tl.program_id(1) == 0:
            places, mask = _thin(downs[i], rank, INPUTS, c, False, RANKS)
            down = tl.load(places, mask, other=0.0)
            for at in range(0, count if tl.program_id(0) * COLUMNS < INPUTS else 0, ROWS):
                wanted = (at + tl.arange(0, ROWS))[:, None].to(tl.int64)
                rows = tl.minimum(wanted, count - 1)
                back = tl.load(codes + ((wanted * len(downs) + i) * 2 + 1) * RANKS + r)
                values = read_rows(x, x_scale, None, rows, c, c < INPUTS, 0, INPUTS, False)
                total = tl.dot(tl.trans(back), values, total, input_precision=PRECISION)
                if out is not None:
                    added, own = tl.dot(back, down, input_precision=PRECISION), wanted < count
                    _add(added, out + rows * INPUTS + c, out_scale, rows, own & (c < INPUTS))
            places, mask = _thin(down_grads[i], rank, INPUTS, c, False, RANKS)
        else:
            for at in range(0, count if tl.program_id(0) * COLUMNS < width else 0, ROWS):
                wanted = (at + tl.arange(0, ROWS))[:, None].to(tl.int64)
                rows = tl.minimum(wanted, count - 1)
                forth = tl.load(codes + (wanted * len(downs) + i) * 2 * RANKS + r)
                values = read_rows(
                    grad, grad_scale, None, rows, first + c, c < width, 0, OUTPUTS, False
                )
                total = tl.dot(tl.trans(forth), values, total, input_precision=PRECISION)
            places, mask = _thin(up_grads[i], rank, width, c, True, RANKS)
        tl.store(places, tl.load(places, mask) + total, mask)
        tl.debug_barrier()  # the next LoRA adds to the same columns of `out`


def _described(loras: Sequence[LowRank]) -> tuple[tuple[Any, ...], ...]:
    downs, ups = tuple(each.down for each in loras), tuple(each.up for each in loras)
    shapes = tuple(n for each in loras for n in (len(each.down), each.column, len(each.up)))
    return downs, ups, tuple(float(each.scale) for each in loras), shapes


def _options(x: Rows, loras: Sequence[LowRank], y: Rows) -> dict[str, Any]:
    return {
        "INPUTS": x.data.shape[1],
        "OUTPUTS": y.data.shape[1],
        "RANKS": max(16, *(triton.next_power_of_2(len(each.down)) for each in loras)),
        "ROWS": _ROWS,
        "COLUMNS": _COLUMNS,
        "PRECISION": dot_precision(),
        "enable_fp_fusion": True,
        **no_spills(4),
    }


def lora(x: Rows, loras: Sequence[LowRank], y: Rows) -> None:
    count = len(x.data)
    with torch.cuda.device_of(y.data):
        lora_kernel[triton.cdiv(count, _ROWS), _SPLITS](
            x.data, x.scale, y.data, y.scale, *_described(loras), count, **_options(x, loras, y)
        )


def lora_backward(
    x: Rows,
    loras: Sequence[LowRank],
    grad: Rows,
    grads: Sequence[tuple[Tensor, Tensor]],
    out: Rows | None,
) -> None:
    (count, inputs), options = x.data.shape, _options(x, loras, grad)
    downs, ups, scales, shapes = _described(loras)
    blocks, widest = triton.cdiv(count, _ROWS), max(inputs, *map(len, ups))
    codes = downs[0].new_empty(blocks * _ROWS, len(loras), 2, options["RANKS"])
    rows = x.data, x.scale, grad.data, grad.scale
    with torch.cuda.device_of(codes):
        lora_codes_kernel[blocks, 2](*rows, downs, ups, scales, shapes, count, codes, **options)
        lora_backward_kernel[triton.cdiv(widest, _COLUMNS), 2](
            *(*rows, downs, *zip(*grads, strict=True), shapes, count, codes),
            *((out.data, out.scale) if out else (None, None)),
            **options,
        )

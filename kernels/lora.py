"""The LoRA kernels. One adds a low-rank product to a few rows, in either direction. The other sums
the factors' gradients for a few columns.

The LoRAs of one matmul come as tuples, with an entry for each. A *side* is what a factor touches:
the rows' data and scales, the factors, and each one's first column and number of columns in turn.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import dot_precision, narrow, no_spills, read_rows
from adazeta.kernels.layout import LowRank, Rows

_ROWS = 32  # with 16 ranks, that gives each of four warps a tile of its own
_FEW_PROGRAMS = 16  # with fewer, as in decoding, several share a row's columns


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
    side: tl.tuple,
    rows: tl.tensor,
    rank: tl.tensor,
    i: tl.constexpr,
    STRIDE: tl.constexpr,
    IS_UP: tl.constexpr,
    RANKS: tl.constexpr,
    COLUMNS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """[rows, RANKS]: a side's rows through its factor number `i`."""
    first, width = side[3][2 * i], side[3][2 * i + 1]
    codes = tl.zeros((rows.shape[0], RANKS), tl.float32)
    for at in range(0, width, COLUMNS):
        c = at + tl.arange(0, COLUMNS)[None, :]
        values = read_rows(side[0], side[1], None, rows, first + c, c < width, 0, STRIDE, False)
        places, mask = _thin(side[2][i], rank, width, c, IS_UP, RANKS)
        thin = tl.load(places, mask, other=0.0)
        codes = tl.dot(values, tl.trans(thin), codes, input_precision=PRECISION)
    return codes


@triton.jit(do_not_specialize=["count"])
def lora_kernel(
    source: tl.tuple,
    target: tl.tuple,
    inputs: tl.tuple,
    ranks: tl.tuple,
    scales: tl.tuple,
    count: tl.tensor,
    kept: tl.tensor,
    SOURCE: tl.constexpr,
    TARGET: tl.constexpr,
    RANKS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Adds `source`, through both factors, to `target`. SOURCE and TARGET are their rows' widths.

    Backward, `source` is the gradient, and `target` may have no data. Then `kept` gets
    [rows, LoRAs, 2, RANKS]: the gradient through `up`, and the `inputs` through `down`.
    """
    BACKWARD: tl.constexpr = kept is not None
    wanted = (tl.program_id(0) * ROWS + tl.arange(0, ROWS))[:, None].to(tl.int64)
    rows, present = tl.minimum(wanted, count - 1), wanted < count
    for i in tl.static_range(len(ranks)):
        codes = _project(source, rows, ranks[i], i, SOURCE, BACKWARD, RANKS, COLUMNS, PRECISION)
        codes *= scales[i]
        if BACKWARD:
            to = kept + (rows * len(ranks) + i) * 2 * RANKS + tl.arange(0, RANKS)[None, :]
            tl.store(to, codes, present)
            forth = _project(inputs, rows, ranks[i], i, TARGET, False, RANKS, COLUMNS, PRECISION)
            tl.store(to + RANKS, forth * scales[i], present)
        if target[0] is not None:
            first, width = target[3][2 * i], target[3][2 * i + 1]
            for at in range(tl.program_id(1) * COLUMNS, width, tl.num_programs(1) * COLUMNS):
                c = at + tl.arange(0, COLUMNS)[None, :]
                places, mask = _thin(target[2][i], ranks[i], width, c, not BACKWARD, RANKS)
                added = tl.dot(codes, tl.load(places, mask, other=0.0), input_precision=PRECISION)
                if target[1] is not None:
                    added /= tl.load(target[1] + rows)
                out, inside = target[0] + rows * TARGET + first + c, present & (c < width)
                added += tl.load(out, inside, other=0.0).to(tl.float32)
                tl.store(out, narrow(added, out.dtype.element_ty), inside)
            tl.debug_barrier()  # backward, the next LoRA adds to the same columns


@triton.jit(do_not_specialize=["count"])
def lora_factors_kernel(
    sides: tl.tuple,
    ranks: tl.tuple,
    count: tl.tensor,
    kept: tl.tensor,
    INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    RANKS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """`sides` are the inputs' and the gradient's, with the factors' gradients for the factors.

    A program sums over all the rows, in their order, so that a step can be repeated exactly.
    """
    c, r = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)[None, :], tl.arange(0, RANKS)[None, :]
    for each in tl.static_range(2 * len(ranks)):
        side = sides[each % 2]
        first, width = side[3][each // 2 * 2], side[3][each // 2 * 2 + 1]
        if (tl.program_id(0) == each) & (tl.program_id(1) * COLUMNS < width):
            total = tl.zeros((COLUMNS, RANKS), tl.float32)
            for at in range(0, count, ROWS):
                wanted = (at + tl.arange(0, ROWS))[:, None].to(tl.int64)
                own = kept + (wanted * 2 * len(ranks) + each) * RANKS + r
                codes, rows = tl.load(own, wanted < count, other=0.0), tl.minimum(wanted, count - 1)
                values = read_rows(
                    side[0], side[1], None, rows, first + c, c < width, 0,
                    OUTPUTS if each % 2 else INPUTS, False,
                )  # fmt: skip
                total = tl.dot(tl.trans(values), codes, total, input_precision=PRECISION)
            places, mask = _thin(side[2][each // 2], ranks[each // 2], width, c, each % 2, RANKS)
            tl.store(places, tl.load(places, mask) + tl.trans(total), mask)


def _side(rows: Rows | None, factors: Sequence[Tensor], spans: Sequence[slice]) -> tuple[Any, ...]:
    columns = tuple(n for span in spans for n in (span.start, span.stop - span.start))
    return *((rows.data, rows.scale) if rows else (None, None)), tuple(factors), columns


def _input_side(rows: Rows | None, downs: Sequence[Tensor]) -> tuple[Any, ...]:
    return _side(rows, downs, [slice(0, down.shape[1]) for down in downs])


def _described(loras: Sequence[LowRank]) -> tuple[tuple[int, ...], tuple[float, ...]]:
    return tuple(len(each.down) for each in loras), tuple(float(each.scale) for each in loras)


def _options(loras: Sequence[LowRank], rough: bool) -> dict[str, Any]:
    """TF32 holds 16-bit rows exactly, and takes one pass through the tensor cores."""
    ranks = max(16, *(triton.next_power_of_2(len(each.down)) for each in loras))
    return {
        "RANKS": ranks,
        "ROWS": _ROWS,
        "COLUMNS": 128 if rough and ranks == 16 else 64,
        "PRECISION": "tf32" if rough and not torch.version.hip else dot_precision(),
        "enable_fp_fusion": True,
        **no_spills(4),
    }


def lora(x: Rows, loras: Sequence[LowRank], y: Rows, rough: bool) -> None:
    (count, inputs), outputs = x.data.shape, y.data.shape[1]
    source = _input_side(x, [each.down for each in loras])
    target = _side(y, [each.up for each in loras], [each.columns for each in loras])
    blocks = triton.cdiv(count, _ROWS)
    with torch.cuda.device_of(y.data):
        lora_kernel[blocks, max(_FEW_PROGRAMS // blocks, 1)](
            *(source, target, None, *_described(loras), count, None, inputs, outputs),
            **_options(loras, rough),
        )


def lora_backward(
    x: Rows,
    loras: Sequence[LowRank],
    grad: Rows,
    grads: Sequence[tuple[Tensor, Tensor]],
    out: Rows | None,
    rough: bool,
) -> None:
    (count, inputs), outputs, options = x.data.shape, grad.data.shape[1], _options(loras, rough)
    downs, ups = [each.down for each in loras], [each.up for each in loras]
    (ranks, scales), spans = _described(loras), [each.columns for each in loras]
    down_grads, up_grads = zip(*grads, strict=True)
    kept = downs[0].new_empty(count, len(loras), 2, options["RANKS"])
    with torch.cuda.device_of(kept):
        lora_kernel[triton.cdiv(count, _ROWS), 1](
            *(_side(grad, ups, spans), _input_side(out, downs), _input_side(x, downs)),
            *(ranks, scales, count, kept, outputs, inputs),
            **options,
        )
        options |= {"ROWS": options["COLUMNS"], "COLUMNS": 64}
        lora_factors_kernel[2 * len(loras), triton.cdiv(max(inputs, *map(len, ups)), 64)](
            (_input_side(x, down_grads), _side(grad, up_grads, spans)),
            *(ranks, count, kept, inputs, outputs),
            **options,
        )

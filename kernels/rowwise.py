"""The kernels between two matmuls: a program takes one row, or one row of each sign."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import narrow, power_of_two, read_rows
from adazeta.kernels.layout import GATE_TERMS, RowOp, Rows


@triton.jit
def _values(
    x: tl.tensor,
    scale: tl.tensor,
    bias: tl.tensor,
    weight: tl.tensor,
    row: tl.tensor,
    c: tl.tensor,
    half: tl.tensor,
    factor: tl.tensor,
    WIDTH: tl.constexpr,
    OP: tl.constexpr,
    PAIRED: tl.constexpr,
) -> tl.tensor:
    if OP == "swiglu" or OP == "geglu":
        gate = read_rows(x, scale, bias, row, c, c < WIDTH, half, 2 * WIDTH, PAIRED)
        values = read_rows(x, scale, bias, row, WIDTH + c, c < WIDTH, half, 2 * WIDTH, PAIRED)
        if OP == "swiglu":
            values *= gate * tl.sigmoid(gate)
        else:  # GELU's tanh form
            values *= gate * tl.sigmoid(1.5957691216 * gate * (1.0 + 0.044715 * gate * gate))
    else:
        values = read_rows(x, scale, bias, row, c, c < WIDTH, half, WIDTH, PAIRED)
        if OP == "rms_norm":
            values = values * factor * tl.load(weight + c, c < WIDTH, other=0.0)
        if OP == "gelu":
            values *= 0.5 + 0.5 * tl.erf(values * 0.7071067812)
    return values


@triton.jit(do_not_specialize=["half"])
def rowwise_kernel(
    x: tl.tensor,
    scale: tl.tensor,
    bias: tl.tensor,
    weight: tl.tensor,
    out: tl.tensor,
    out_scale: tl.tensor,
    half: tl.tensor,
    eps: tl.tensor,
    WIDTH: tl.constexpr,
    OP: tl.constexpr,
    PAIRED: tl.constexpr,
    PAIR: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    twin = row + half
    factor, twin_factor = 1.0, 1.0
    if OP == "rms_norm":
        squares, twin_squares = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
        for at in range(0, WIDTH, BLOCK):
            c = at + tl.arange(0, BLOCK)
            a = read_rows(x, scale, bias, row, c, c < WIDTH, half, WIDTH, PAIRED)
            squares += a * a
            if PAIR:
                b = read_rows(x, scale, bias, twin, c, c < WIDTH, half, WIDTH, PAIRED)
                twin_squares += b * b
        factor = 1.0 / tl.sqrt_rn(tl.sum(squares, 0) / WIDTH + eps)
        twin_factor = 1.0 / tl.sqrt_rn(tl.sum(twin_squares, 0) / WIDTH + eps)

    # Scaled output takes two sweeps: the first finds each row's largest value.
    top, twin_top = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
    inverse, twin_inverse = 1.0, 1.0
    for sweep in tl.static_range(1 if out_scale is None else 0, 2):
        for at in range(0, WIDTH, BLOCK):
            c = at + tl.arange(0, BLOCK)
            a = _values(x, scale, bias, weight, row, c, half, factor, WIDTH, OP, PAIRED)
            if OP == "add":
                base = out if weight is None else weight
                a += tl.load(base + row * WIDTH + c, c < WIDTH, other=0.0)
            b = a
            if PAIR:
                b = _values(x, scale, bias, weight, twin, c, half, twin_factor, WIDTH, OP, PAIRED)
                a, b = (a + b) * 0.5, (a - b) * 0.5
            if sweep == 0:
                top, twin_top = tl.maximum(top, tl.abs(a)), tl.maximum(twin_top, tl.abs(b))
            else:
                tl.store(
                    out + row * WIDTH + c, narrow(a * inverse, out.dtype.element_ty), c < WIDTH
                )
                if PAIR:
                    narrowed = narrow(b * twin_inverse, out.dtype.element_ty)
                    tl.store(out + twin * WIDTH + c, narrowed, c < WIDTH)
        if sweep == 0:
            power, twin_power = power_of_two(top), power_of_two(twin_top)
            inverse, twin_inverse = tl.div_rn(1.0, power), tl.div_rn(1.0, twin_power)
            tl.store(out_scale + row, power)
            if PAIR:
                tl.store(out_scale + twin, twin_power)


def rowwise(op: RowOp, x: Rows, out: Rows, weight: Tensor | None, eps: float) -> None:
    count, width = out.data.shape
    with torch.cuda.device_of(out.data):
        rowwise_kernel[(count // 2 if out.paired else count,)](
            *(x.data, x.scale, x.bias, weight, out.data, out.scale, count // 2, float(eps)),
            WIDTH=width,
            OP=op,
            PAIRED=x.paired,
            PAIR=out.paired,
            BLOCK=min(triton.next_power_of_2(width), 1024),
            num_warps=4,
            enable_fp_fusion=True,
        )


@triton.jit
def rowwise_backward_kernel(
    x: tl.tensor,
    scale: tl.tensor,
    bias: tl.tensor,
    grad: tl.tensor,
    grad_scale: tl.tensor,
    weight: tl.tensor,
    out: tl.tensor,
    out_scale: tl.tensor,
    eps: tl.tensor,
    WIDTH: tl.constexpr,
    LINEAR: tl.constexpr,
    CUBIC: tl.constexpr,
    ACCUMULATE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A norm, if there is a weight. Else a gate: g * sigmoid(LINEAR * g + CUBIC * g^3)."""
    INNER: tl.constexpr = WIDTH // 2
    row = tl.program_id(0).to(tl.int64)
    if weight is not None:
        squares, products = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
        for at in range(0, WIDTH, BLOCK):
            c = at + tl.arange(0, BLOCK)
            a = read_rows(x, scale, bias, row, c, c < WIDTH, 0, WIDTH, False)
            g = read_rows(grad, grad_scale, None, row, c, c < WIDTH, 0, WIDTH, False)
            squares += a * a
            products += a * g * tl.load(weight + c, c < WIDTH, other=0.0)
        factor = 1.0 / tl.sqrt_rn(tl.sum(squares, 0) / WIDTH + eps)
        along = tl.sum(products, 0) / WIDTH * factor * factor

    top, inverse = tl.zeros((BLOCK,), tl.float32), 1.0
    for sweep in tl.static_range(1 if out_scale is None else 0, 2):
        for at in range(0, WIDTH, BLOCK):
            c = at + tl.arange(0, BLOCK)
            inside = c < WIDTH
            if weight is not None:
                a = read_rows(x, scale, bias, row, c, inside, 0, WIDTH, False)
                g = read_rows(grad, grad_scale, None, row, c, inside, 0, WIDTH, False)
                slope = factor * (g * tl.load(weight + c, inside, other=0.0) - a * along)
            else:
                unit = tl.where(c < INNER, c, c - INNER)
                a = read_rows(x, scale, bias, row, unit, inside, 0, WIDTH, False)
                value = read_rows(x, scale, bias, row, INNER + unit, inside, 0, WIDTH, False)
                g = read_rows(grad, grad_scale, None, row, unit, inside, 0, INNER, False)
                cdf = tl.sigmoid(a * (LINEAR + CUBIC * a * a))
                steepness = 1 + a * (1 - cdf) * (LINEAR + 3 * CUBIC * a * a)
                slope = g * cdf * tl.where(c < INNER, value * steepness, a)
            if ACCUMULATE:
                slope += tl.load(out + row * WIDTH + c, inside, other=0.0)
            if sweep == 0:
                top = tl.maximum(top, tl.abs(slope))
            else:
                tl.store(
                    out + row * WIDTH + c, narrow(slope * inverse, out.dtype.element_ty), inside
                )
        if sweep == 0:
            power = power_of_two(top)
            inverse = tl.div_rn(1.0, power)
            tl.store(out_scale + row, power)


def rowwise_backward(
    op: RowOp, x: Rows, grad: Rows, out: Rows, weight: Tensor | None, eps: float, accumulate: bool
) -> None:
    count, width = out.data.shape
    linear, cubic = GATE_TERMS.get(op, (0.0, 0.0))
    with torch.cuda.device_of(out.data):
        rowwise_backward_kernel[(count,)](
            *(x.data, x.scale, x.bias, grad.data, grad.scale, weight, out.data, out.scale),
            float(eps),
            WIDTH=width,
            LINEAR=linear,
            CUBIC=cubic,
            ACCUMULATE=accumulate,
            BLOCK=min(triton.next_power_of_2(width), 1024),
            num_warps=4,
            enable_fp_fusion=True,
        )

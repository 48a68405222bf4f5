"""What stands between two matmuls: unpairing, an RMS norm, GELU, a gate or a sum, and pairing."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from adazeta.kernels.layout import GATE_TERMS, RowOp, Rows
from adazeta.ops.backend import kernel_for


def rowwise(
    op: RowOp,
    x: Rows,
    out: Rows,
    weight: Tensor | None = None,
    eps: float = 0.0,
    backend: str = "auto",
) -> Rows:
    """Write op(x) into `out`, in its form. For a gate, a row of x is the gate, then the value.

    "add" adds x to an `out` of plain fp32. Given a `weight` of that form, it writes weight + x.
    """
    count, width = out.data.shape
    check_rows(x, count, 2 * width if op.endswith("glu") else width)
    check_rows(out, count, width)
    if op == "add":
        for rows in out, out if weight is None else Rows(weight):
            check_rows(rows, count, width)
            _require_plain_fp32(rows)
    if count:
        kernel_for("rowwise", backend, out.data.device)(op, x, out, weight, eps)
    return out


def rowwise_backward(
    op: RowOp,
    x: Rows,
    grad: Rows,
    out: Rows,
    weight: Tensor | None = None,
    eps: float = 0.0,
    accumulate: bool = False,
    backend: str = "auto",
) -> Rows:
    """From the gradient in op(x), for a norm or a gate, write or add the gradient in x to `out`."""
    count, width = x.data.shape
    if op not in ("rms_norm", "swiglu", "geglu") or x.paired or grad.paired or out.paired:
        raise ValueError("Only norms and gates go backward, on rows that are not paired.")
    for rows, wanted in (
        (x, width),
        (grad, width if op == "rms_norm" else width // 2),
        (out, width),
    ):
        check_rows(rows, count, wanted)
    if accumulate:
        _require_plain_fp32(out)
    if count:
        kernel = kernel_for("rowwise_backward", backend, out.data.device)
        kernel(op, x, grad, out, weight, eps, accumulate)
    return out


def _require_plain_fp32(out: Rows) -> None:
    if not (out.is_plain and out.data.dtype == torch.float32):
        raise ValueError("Only plain fp32 rows can be added to.")


def check_rows(x: Rows, count: int, width: int) -> None:
    if x.data.shape != (count, width) or not x.data.is_contiguous() or (x.paired and count % 2):
        raise ValueError(
            f"Expected {count} contiguous rows of width {width}, in pairs if paired; got shape "
            f"{tuple(x.data.shape)} with strides {x.data.stride()}."
        )


def read_rows(x: Rows) -> Tensor:
    """The fp32 values that the rows stand for."""
    values = x.data.float() if x.scale is None else x.data.float() * x.scale[:, None]
    if not x.paired:
        return values if x.bias is None else values + x.bias
    mean, difference = values.chunk(2)
    mean = mean if x.bias is None else mean + x.bias
    return torch.cat([mean + difference, mean - difference])


def write_rows(values: Tensor, out: Rows) -> None:
    """Make `out` stand for fp32 values."""
    if out.paired:
        # The signs differ by less than 16 bits can resolve, so their difference gets its own rows.
        plus, minus = values.chunk(2)
        values = torch.cat([plus + minus, plus - minus]).mul_(0.5)
    if out.scale is not None:
        exponents = values.abs().amax(-1).view(torch.int32) & 0x7F800000
        out.scale.copy_(exponents.view(torch.float32).clamp_min(2.0**-100))
        values = values / out.scale[:, None]
    out.data.copy_(values)


def _applied(op: RowOp, values: Tensor, weight: Tensor | None, eps: float) -> Tensor:
    if op == "rms_norm":
        return F.rms_norm(values, values.shape[-1:], weight, eps)
    if op.endswith("glu"):
        gate, value = values.chunk(2, dim=-1)
        return (F.silu(gate) if op == "swiglu" else F.gelu(gate, approximate="tanh")) * value
    return F.gelu(values) if op == "gelu" else values


def rowwise_reference(op: RowOp, x: Rows, out: Rows, weight: Tensor | None, eps: float) -> None:
    values = _applied(op, read_rows(x), weight, eps)
    if op == "add":
        values = values + (out.data if weight is None else weight)
    write_rows(values, out)


def rms_norm_slopes(x: Tensor, grad: Tensor, weight: Tensor, eps: float) -> Tensor:
    factor = (x.square().mean(-1, keepdim=True) + eps).rsqrt()
    normed, grad = x * factor, grad * weight
    return factor * (grad - normed * (grad * normed).mean(-1, keepdim=True))


def rowwise_backward_reference(
    op: RowOp, x: Rows, grad: Rows, out: Rows, weight: Tensor | None, eps: float, accumulate: bool
) -> None:
    values, above = read_rows(x), read_rows(grad)
    if weight is not None:
        slopes = rms_norm_slopes(values, above, weight, eps)
    else:
        # Both gates are g * sigmoid(linear * g + cubic * g^3).
        linear, cubic = GATE_TERMS[op]
        gate, value = values.chunk(2, dim=-1)
        cdf = torch.sigmoid(gate * (linear + cubic * gate.square()))
        steepness = 1 + gate * (1 - cdf) * (linear + 3 * cubic * gate.square())
        slopes = torch.cat([above * cdf * value * steepness, above * cdf * gate], dim=-1)
    write_rows(out.data + slopes if accumulate else slopes, out)

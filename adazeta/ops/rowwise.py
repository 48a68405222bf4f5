"""What stands between two matmuls: unpairing, an RMS norm, a gate or a sum, and pairing."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from adazeta.kernels.layout import RowOp, Rows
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

    "add" adds x to an `out` of plain fp32.
    """
    count, width = out.data.shape
    check_rows(x, count, 2 * width if op.endswith("glu") else width)
    check_rows(out, count, width)
    if op == "add" and not (out.is_plain and out.data.dtype == torch.float32):
        raise ValueError("Only plain fp32 rows can be added to.")
    if count:
        kernel_for("rowwise", backend, out.data.device)(op, x, out, weight, eps)
    return out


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


def rowwise_reference(op: RowOp, x: Rows, out: Rows, weight: Tensor | None, eps: float) -> None:
    values = read_rows(x)
    if op == "rms_norm":
        values = F.rms_norm(values, values.shape[-1:], weight, eps)
    elif op == "add":
        values = out.data + values
    elif op != "copy":
        gate, value = values.chunk(2, dim=-1)
        values = (F.silu(gate) if op == "swiglu" else F.gelu(gate, approximate="tanh")) * value
    if out.paired:
        # The signs differ by less than 16 bits can resolve, so their difference gets its own rows.
        plus, minus = values.chunk(2)
        values = torch.cat([plus + minus, plus - minus]).mul_(0.5)
    if out.scale is not None:
        exponents = values.abs().amax(-1).view(torch.int32) & 0x7F800000
        out.scale.copy_(exponents.view(torch.float32).clamp_min(2.0**-100))
        values = values / out.scale[:, None]
    out.data.copy_(values)

"""The LoRAs on the layers of one matmul, in fp32 on rows of any type.

With `rough` a GPU may round the operands to 11 bits. With `cublas`, torch's matmuls take rows in
bf16, and round the factors to that.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from adazeta.kernels.layout import MOST_LORAS, LowRank, Rows
from adazeta.ops.backend import kernel_for
from adazeta.ops.rowwise import check_rows, read_rows


def _check(x: Rows, loras: Sequence[LowRank], y: Rows) -> None:
    (count, inputs), outputs = x.data.shape, y.data.shape[1]
    check_rows(x, count, inputs)
    check_rows(y, count, outputs)
    if x.paired or y.paired or x.bias is not None or not 0 < len(loras) <= MOST_LORAS:
        raise ValueError(f"Expected 1 to {MOST_LORAS} LoRAs, on rows with no pairs or bias.")
    for each in loras:
        down, up = each.down, each.up
        if down.shape != (up.shape[1], inputs) or each.column + len(up) > outputs:
            raise ValueError(f"{down.shape} and {up.shape} are no LoRA from {inputs} to {outputs}.")


def _is_fusable(tensors: Sequence[Tensor]) -> bool:
    return all(t.dtype == torch.float32 and t.is_contiguous() for t in tensors)


def lora(
    x: Rows,
    loras: Sequence[LowRank],
    y: Rows,
    backend: str = "auto",
    *,
    rough: bool = False,
    cublas: bool = False,
) -> None:
    """Add each LoRA's output to its columns of y, whose scales stay."""
    _check(x, loras, y)
    if cublas and y.data.dtype == torch.bfloat16:
        _by_matmuls(x, loras, y)
    elif x.data.shape[0]:
        fusable = _is_fusable([t for each in loras for t in (each.down, each.up)])
        kernel_for("lora", backend, x.data.device, fusable)(x, loras, y, rough)


def lora_backward(
    x: Rows,
    loras: Sequence[LowRank],
    grad: Rows,
    grads: Sequence[tuple[Tensor, Tensor]],
    out: Rows | None,
    backend: str = "auto",
    *,
    rough: bool = False,
    cublas: bool = False,
) -> None:
    """From the gradient in y, add those in each `down` and `up` to `grads`, and x's to `out`."""
    _check(x, loras, grad)
    if out is not None:
        check_rows(out, *x.data.shape)
    if cublas and grad.data.dtype == torch.bfloat16:
        _backward_by_matmuls(x, loras, grad, grads, out)
    elif x.data.shape[0]:
        factors = [t for each in loras for t in (each.down, each.up)]
        fusable = _is_fusable([*factors, *(t for pair in grads for t in pair)])
        kernel = kernel_for("lora_backward", backend, x.data.device, fusable)
        kernel(x, loras, grad, grads, out, rough)


def _in_bf16(x: Rows, loras: Sequence[LowRank]) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
    """Return x, all the `down` factors together, and x through each of them."""
    inputs, downs = x.data.bfloat16(), torch.cat([each.down for each in loras]).bfloat16()
    return inputs, downs, (inputs @ downs.T).split([len(each.down) for each in loras], 1)


def _by_matmuls(x: Rows, loras: Sequence[LowRank], y: Rows) -> None:
    for each, codes in zip(loras, _in_bf16(x, loras)[2], strict=True):
        y.data[:, each.columns].addmm_(codes, each.up.bfloat16().T, alpha=each.scale)


def _backward_by_matmuls(
    x: Rows,
    loras: Sequence[LowRank],
    grad: Rows,
    grads: Sequence[tuple[Tensor, Tensor]],
    out: Rows | None,
) -> None:
    inputs, downs, all_codes = _in_bf16(x, loras)
    aboves = [grad.data[:, each.columns] for each in loras]
    ups = ((each.up * each.scale).bfloat16() for each in loras)
    back = torch.cat([above @ up for above, up in zip(aboves, ups, strict=True)], 1)
    down_grads = (back.T @ inputs).split([len(each.down) for each in loras])
    for at, (down_grad, up_grad) in enumerate(grads):
        down_grad += down_grads[at]
        up_grad.add_(aboves[at].T @ all_codes[at], alpha=loras[at].scale)
    if out is not None:
        out.data.addmm_(back, downs)


def _add(values: Tensor, to: Rows, columns: slice = slice(None)) -> None:
    to.data[:, columns] += values if to.scale is None else values / to.scale[:, None]


def lora_reference(x: Rows, loras: Sequence[LowRank], y: Rows, rough: bool) -> None:
    inputs = read_rows(x)
    for each in loras:
        _add(inputs @ each.down.float().T @ (each.scale * each.up.float().T), y, each.columns)


def lora_backward_reference(
    x: Rows,
    loras: Sequence[LowRank],
    grad: Rows,
    grads: Sequence[tuple[Tensor, Tensor]],
    out: Rows | None,
    rough: bool,
) -> None:
    inputs, above, backs = read_rows(x), read_rows(grad), []
    for each, (down_grad, up_grad) in zip(loras, grads, strict=True):
        own = above[:, each.columns] * each.scale
        backs.append(own @ each.up.float())
        down_grad += backs[-1].T @ inputs
        up_grad += own.T @ (inputs @ each.down.float().T)
    if out is not None:
        _add(torch.cat(backs, 1) @ torch.cat([each.down.float() for each in loras]), out)

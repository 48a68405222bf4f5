"""Checking a GPU kernel on the first real call of each variant that it is compiled in.

Triton compiles a kernel anew for other types, widths and options, so small problems alone
(selfcheck.py) would check variants that a run never uses.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from adazeta.errors import first_line, is_out_of_memory
from adazeta.kernels.layout import AdapterWeights, Codes, Rows
from adazeta.ops.selfcheck import TOLERANCE, relative_error

Kernel = Callable[..., None]

# Which argument a kernel writes. The noise kernel's variants are all among the small problems.
_OUTPUT = {"adapter": 2, "rowwise": 2, "rotary": 6, "attention": 8, "dequantize": 2}
_REAL_VALUES = 10  # times the tolerance: a model's activations have outliers, and rows are long


def _variant(argument: Any) -> object:
    """What of an argument a kernel may be specialized on: not how many rows or tokens there are."""
    if isinstance(argument, Tensor):
        return argument.dtype, argument.shape[-1], argument.shape[1] if argument.dim() == 4 else 0
    if isinstance(argument, Rows):
        return (
            _variant(argument.data),
            argument.scale is None,
            argument.bias is None,
            argument.paired,
        )
    if isinstance(argument, AdapterWeights):
        return argument.bottleneck, argument.rank, argument.lanes is None
    if isinstance(argument, Codes):
        return argument.block, argument.table is None
    return argument if isinstance(argument, bool | str | float) else type(argument)


def _with_own_output(arguments: Sequence[Any], at: int) -> list[Any]:
    out = arguments[at]
    if isinstance(out, Rows):
        out = replace(
            out, data=out.data.clone(), scale=None if out.scale is None else out.scale.clone()
        )
    return [*arguments[:at], out if isinstance(out, Rows) else out.clone(), *arguments[at + 1 :]]


def _values(out: Rows | Tensor) -> Tensor:
    if isinstance(out, Tensor):
        return out
    return out.data if out.scale is None else out.data * out.scale[:, None]


def _problem(kernel: Kernel, reference: Kernel, arguments: Sequence[Any], at: int) -> str | None:
    ours, theirs = _with_own_output(arguments, at), _with_own_output(arguments, at)
    with torch.no_grad():
        reference(*theirs)
    try:
        kernel(*ours)
    except Exception as error:  # a compiler or a driver can raise anything
        if is_out_of_memory(error):
            raise
        return first_line(error)
    is_rough = arguments[-1] is True and at == _OUTPUT["attention"]
    dtype = torch.float16 if is_rough else theirs[at].data.dtype
    found, expected = _values(ours[at]), _values(theirs[at])
    difference = relative_error(found, expected)
    if expected.isfinite().all() and not difference <= _REAL_VALUES * TOLERANCE[dtype]:
        return f"it differs from the reference by {difference:.1e}"
    return None


def checking_variants(
    op: str, kernel: Kernel, reference: Kernel, warn: Callable[[str], None]
) -> Kernel:
    """A variant that fails gives way to the reference."""
    if op not in _OUTPUT:
        return kernel
    chosen: dict[object, Kernel] = {}

    def checked(*arguments: Any) -> None:
        if (variant := tuple(map(_variant, arguments))) not in chosen:
            if problem := _problem(kernel, reference, arguments, _OUTPUT[op]):
                warn(f"Not using the {op} kernel on this model's shapes: {problem}.")
            chosen[variant] = reference if problem else kernel
        chosen[variant](*arguments)

    return checked

"""Checking a GPU kernel on the first real call of each variant that it is compiled in.

Triton compiles a kernel anew for other types, widths and options, so small problems alone
(selfcheck.py) would check variants that a run never uses.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from adazeta.errors import first_line, is_out_of_memory
from adazeta.kernels.layout import AdapterWeights, AttentionRule, Codes, LowRank, Rows
from adazeta.ops.selfcheck import TOLERANCE, relative_error

Kernel = Callable[..., None]

# Which arguments a kernel writes. The noise kernel's variants are all among the small problems.
_OUTPUTS = {
    "adapter": (2,),
    "rowwise": (2,),
    "rotary": (6,),
    "attention": (2, 3),
    "dequantize": (2,),
    "lora": (2,),
    "rowwise_backward": (3,),
    "rotary_backward": (6,),
    "attention_backward": (5,),
    "lora_backward": (3, 4),
    "convolution": (3, 4),
    "convolution_backward": (3, 4),
    "delta_rule": (2, 3),
    "delta_rule_backward": (4, 5),
    "grouped_matmul": (3,),
}
# How these round depends on their values, which differ from block to block.
_SENSITIVE = "attention", "delta_rule"
_REAL_VALUES = 10  # times the tolerance: a model's activations have outliers, and rows are long


def _variant(argument: Any) -> object:
    """What of an argument a kernel may be specialized on: not how many rows or tokens there are."""
    if isinstance(argument, Tensor):
        if argument.dim() == 3:  # attention's log-sums, whose last axis is the tokens
            return Tensor
        return argument.dtype, argument.shape[-1]
    if isinstance(argument, tuple | list):  # attention's heads are counted along the second axis
        heads = [t.shape[1] for t in argument if isinstance(t, Tensor) and t.dim() == 4]
        return *map(_variant, argument), *heads
    if isinstance(argument, AttentionRule):
        return argument.causal, argument.softcap, argument.rough
    if isinstance(argument, LowRank):
        return argument.up.shape, argument.column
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
        return argument.format, argument.block, argument.order is None
    return argument if isinstance(argument, bool | str | float) else type(argument)


def _copied(out: Any) -> Any:
    if isinstance(out, Rows):
        return replace(out, data=out.data.clone(), scale=_copied(out.scale))
    if isinstance(out, tuple | list):
        return tuple(map(_copied, out))
    return None if out is None else out.clone()


def _values(out: Any) -> Iterator[tuple[Tensor, torch.dtype]]:
    """Each tensor that was written, and the type that it was rounded to."""
    if isinstance(out, Rows):
        yield out.data if out.scale is None else out.data * out.scale[:, None], out.data.dtype
    elif isinstance(out, Tensor):
        yield out, out.dtype
    else:
        for each in out or ():
            yield from _values(each)


def _as_if_trained(argument: Any) -> Any:
    """A new LoRA's `up` is zero, which would hide any fault in its product."""
    if isinstance(argument, list | tuple) and argument and isinstance(argument[0], LowRank):
        seeded = torch.Generator().manual_seed(0)
        ups = (torch.randn(each.up.shape, generator=seeded, device="cpu") for each in argument)
        return [replace(a, up=up.to(a.up)) for a, up in zip(argument, ups, strict=True)]
    return argument


@contextlib.contextmanager
def _without_tf32() -> Iterator[None]:
    """With a caller's TF32, the reference would be the one that is off. Of torch's two settings,
    the newer can always be read, and the older sets both: torch raises where they differ.
    """
    settings = torch.backends.cuda.matmul
    with contextlib.ExitStack() as undo:
        if settings.fp32_precision == "tf32":
            undo.callback(setattr, settings, "allow_tf32", True)
            settings.allow_tf32 = False
        yield


def _problem(op: str, kernel: Kernel, reference: Kernel, arguments: Sequence[Any]) -> str | None:
    arguments = list(map(_as_if_trained, arguments))
    ours, theirs = (
        [_copied(each) if at in _OUTPUTS[op] else each for at, each in enumerate(arguments)]
        for _ in range(2)
    )
    with torch.no_grad(), _without_tf32():
        reference(*theirs)
    try:
        kernel(*ours)
    except Exception as error:  # a compiler or a driver can raise anything
        if is_out_of_memory(error):
            raise
        return first_line(error)
    is_rough = any(isinstance(each, AttentionRule) and each.rough for each in arguments)
    is_rough |= op in ("grouped_matmul", "lora", "lora_backward") and arguments[-1]
    outputs = (_values([side[at] for at in _OUTPUTS[op]]) for side in (ours, theirs))
    for (found, dtype), (expected, _) in zip(*outputs, strict=True):
        difference = relative_error(found, expected)
        allowed = _REAL_VALUES * TOLERANCE[torch.float16 if is_rough else dtype]
        if expected.isfinite().all() and not difference <= allowed:
            return f"it differs from the reference by {difference:.1e}"
    return None


_checks_every_block = threading.Event()  # autograd has threads of its own


@contextlib.contextmanager
def checking_every_block() -> Iterator[None]:
    """Within this context, the sensitive ops are checked on each call."""
    _checks_every_block.set()
    try:
        yield
    finally:
        _checks_every_block.clear()


def checking_variants(
    op: str, kernel: Kernel, reference: Kernel, warn: Callable[[str], None]
) -> Kernel:
    """A variant that fails gives way to the reference."""
    if op not in _OUTPUTS:
        return kernel
    chosen: dict[object, Kernel] = {}

    def checked(*arguments: Any) -> None:
        variant = tuple(map(_variant, arguments))
        again = _checks_every_block.is_set() and op.startswith(_SENSITIVE)
        if variant not in chosen or (again and chosen[variant] is kernel):
            if problem := _problem(op, kernel, reference, arguments):
                warn(f"Not using the {op} kernel on this model's shapes: {problem}.")
            chosen[variant] = reference if problem else kernel
        chosen[variant](*arguments)

    return checked

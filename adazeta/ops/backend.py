"""Which implementation runs an op on a device."""

from __future__ import annotations

import functools
import importlib
import logging
from collections.abc import Callable

import torch

from adazeta.errors import InputError, first_line
from adazeta.ops import native
from adazeta.ops.native import Unavailable
from adazeta.settings import BACKENDS

Kernel = Callable[..., None]

OPS = (
    *("adapter", "noise", "rowwise", "rotary", "attention", "dequantize", "lora"),
    *("rowwise_backward", "rotary_backward", "attention_backward", "lora_backward"),
    *("convolution", "convolution_backward", "delta_rule", "delta_rule_backward", "grouped_matmul"),
)
_PREFERENCE = {"cpu": ("native",), "cuda": ("triton", "native")}

logger = logging.getLogger(__name__)


def check_backend(backend: str) -> str:
    if backend not in BACKENDS:
        raise InputError(f"The backend {backend!r} is not one of {', '.join(BACKENDS)}.")
    return backend


def reference(op: str) -> Kernel:
    """Return an op's PyTorch reference, which runs on any device."""
    return load(op, "reference", torch.device("cpu"))


def load(op: str, backend: str, device: torch.device) -> Kernel:
    """One backend's kernel for an op, unchecked. Raises Unavailable."""
    kernel: Kernel
    module = op.removesuffix("_backward")
    if backend == "reference":
        kernel = getattr(importlib.import_module(f"adazeta.ops.{module}"), f"{op}_reference")
    elif backend == "triton":
        try:
            import triton
        except ImportError as error:
            raise Unavailable("Triton is not installed") from error
        if device.type != ("cpu" if triton.knobs.runtime.interpret else "cuda"):
            raise Unavailable("Triton runs on a GPU, or on the CPU with TRITON_INTERPRET=1")
        kernel = getattr(importlib.import_module(f"adazeta.kernels.{module}"), op)
    elif device.type == "cpu":
        kernel = getattr(native.cpu_kernels(), op)
    elif device.type == "cuda" and op == "noise" and not torch.version.hip:
        kernel = native.CudaKernels().noise
    else:
        raise Unavailable(f"there is no native {op} kernel for this device")
    return kernel


@functools.cache
def _warn_once(message: str) -> None:
    logger.warning(message)


def _needs_check(device: torch.device) -> bool:
    return device.type != "cpu"


@functools.cache
def resolve(op: str, backend: str, device: torch.device) -> tuple[str, Kernel]:
    """The name of the backend that runs `op`, and its kernel.

    A backend that is asked for by name and cannot run is an error. A GPU kernel must first agree
    with the reference, and is passed over with a warning if it does not.
    """
    from adazeta.ops.selfcheck import disagreement
    from adazeta.ops.variants import checking_variants

    automatic = check_backend(backend) == "auto"
    for name in _PREFERENCE.get(device.type, ()) if automatic else (backend,):
        try:
            kernel = load(op, name, device)
        except Unavailable as reason:
            if name == "native" and device.type == "cuda" and op != "noise":
                continue  # on a GPU, the native backend is its noise kernel and the reference
            if not automatic:
                raise InputError(f"The {name} backend cannot run on {device}: {reason}.") from None
            if name == _PREFERENCE[device.type][0]:
                _warn_once(f"Running on the slower reference path: {reason}.")
            continue
        if name != "reference" and _needs_check(device):
            try:
                problem = disagreement(op, kernel, reference, device)
            except Exception as error:  # a compiler or a driver can raise anything
                problem = first_line(error)
            if problem:
                _warn_once(f"Not using the {name} {op} kernel on {device}: {problem}.")
                continue
            kernel = checking_variants(op, kernel, load(op, "reference", device), _warn_once)
        return name, kernel
    return "reference", load(op, "reference", device)


def kernel_for(op: str, backend: str, device: torch.device, fusable: bool = True) -> Kernel:
    """The kernel to call. Kernels take contiguous fp32, bf16 and fp16; the reference, anything."""
    return resolve(op, backend if fusable else "reference", device)[1]

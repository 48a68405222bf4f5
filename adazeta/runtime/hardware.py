"""A run's device, reading from it without a wait, and what this machine has installed."""

from __future__ import annotations

import contextlib
import platform
import sys
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import torch
from torch import Tensor

import adazeta
from adazeta.errors import InputError, first_line
from adazeta.runtime.launcher import launched


def pick_device(name: str) -> torch.device:
    """Apple's GPU is taken only by name. workflows/devices.py gives that name where it pays."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda" and launched()[1] > 1:
        name = f"cuda:{launched()[2]}"
    try:
        device = torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"--device {name} cannot be used here: {first_line(error)}") from None
    if device.type == "meta":
        raise InputError("--device meta holds no weights. Use cpu or cuda.")
    return device


def processor_name() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def versions() -> dict[str, str]:
    found = {"adazeta": adazeta.__version__, "python": platform.python_version()}
    found["torch"] = str(torch.__version__)  # unlike its metadata, this always names the build
    for package in ("triton", "transformers", "datasets", "safetensors"):
        try:
            is_a_port = package == "triton" and sys.platform == "win32"
            found[package] = metadata.version("triton-windows" if is_a_port else package)
        except metadata.PackageNotFoundError:
            found[package] = "not installed"
    return found


@dataclass(frozen=True)
class Hardware:
    device: str
    name: str
    threads: int


def describe(device: torch.device) -> Hardware:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else processor_name()
    return Hardware(str(device), name, torch.get_num_threads())


class AsyncCopy:
    def __init__(self, values: Tensor) -> None:
        self._values, self._arrived = values, None
        if values.device.type == "cuda":  # a plain read would wait for all that is queued by then
            pinned = torch.empty_like(values, device="cpu", pin_memory=True)
            self._values = pinned.copy_(values, non_blocking=True)
            self._arrived = torch.cuda.current_stream(values.device).record_event()

    def wait(self) -> list[float]:
        if self._arrived is not None:
            self._arrived.synchronize()
        return self._values.tolist()

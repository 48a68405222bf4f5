"""What this machine is, and how much of its memory a run has used."""

from __future__ import annotations

import contextlib
import platform
import re
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import adazeta
from adazeta.errors import InputError, first_line
from adazeta.launcher import launched
from adazeta.ops.matmul import processor_name


def pick_device(name: str) -> torch.device:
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


def peak_memory(device: torch.device) -> int:
    """Bytes: of tensors on a GPU, or resident for the whole process on a CPU."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return resident_memory("VmHWM")


def resident_memory(field: str = "VmRSS") -> int:
    """Of this process, in bytes. Off Linux it is the peak so far."""
    with contextlib.suppress(OSError):  # getrusage would count the parent's peak too
        if found := re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text()):
            return int(found[1]) * 1024
    if sys.platform == "win32":
        return 0
    import resource

    scale = 1 if platform.system() == "Darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * scale


def versions() -> dict[str, str]:
    found = {"adazeta": adazeta.__version__, "python": platform.python_version()}
    for package in ("torch", "triton", "transformers", "datasets", "safetensors"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "not installed"
    return found


def hardware(device: torch.device) -> dict[str, Any]:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else processor_name()
    return {"device": str(device), "name": name, "threads": torch.get_num_threads()}

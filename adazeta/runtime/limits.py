"""How much memory and how many processors this process may use, in a container too."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from adazeta.runtime.memory import resident_memory

CONTROL_GROUPS = Path("/sys/fs/cgroup")
MEMBERSHIPS = Path("/proc/self/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in version 2 and in version 1."""
    with contextlib.suppress(OSError):
        for line in MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own, root = Path(path.lstrip("/")), CONTROL_GROUPS / (controllers and controller)
                yield from (root / each for each in (own, *own.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _room_in(group: Path) -> float:
    limit = _words(group / "memory.max") or _words(group / "memory.limit_in_bytes")
    if not limit or not limit[0].isdigit():
        return math.inf
    words = _words(group / "memory.stat")
    used = dict(zip(words[::2], words[1::2], strict=False))
    # Cached files count against the limit too, but they give way.
    return int(limit[0]) - int(used.get("anon") or used.get("total_rss") or 0)


def usable_memory(device: torch.device) -> int:
    """What is free on a GPU. Or what is free in main memory, and what this process holds of it."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = min([psutil.virtual_memory().available, *map(_room_in, _groups("memory"))])
    return int(free) + resident_memory()


def _processors_in(group: Path) -> float:
    old = [*_words(group / "cpu.cfs_quota_us"), *_words(group / "cpu.cfs_period_us")]
    share = _words(group / "cpu.max") or old
    return int(share[0]) / int(share[1]) if len(share) == 2 and share[0].isdigit() else math.inf


def keep_to_processor_limit() -> None:
    """torch starts a thread for each of the host's cores, and a container then stalls them all."""
    most = min(map(_processors_in, _groups("cpu")), default=math.inf)
    if most < torch.get_num_threads() and not os.environ.get("OMP_NUM_THREADS"):
        torch.set_num_threads(max(round(most), 1))

"""How much memory this process holds, how much memory and how many processors it may use, in a
container too, and giving memory back to the system.
"""

from __future__ import annotations

import contextlib
import ctypes
import gc
import math
import mmap
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil
import torch
from torch import Tensor

_HEAP_SLACK = 64 << 20
_NEVER_REUSED = 32 << 20  # glibc maps a block of this size anew each time

CONTROL_GROUPS = Path("/sys/fs/cgroup")
MEMBERSHIPS = Path("/proc/self/cgroup")


def resident_memory() -> int:
    return int(psutil.Process().memory_info().rss)


def peak_memory(device: torch.device) -> int:
    """Bytes: of tensors on a GPU, or resident for the whole process on a CPU."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    if sys.platform == "linux":  # psutil has no peak here, and getrusage counts the parent's too
        (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
        return int(kibibytes) * 1024
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _advise(tensor: Tensor, advice: int) -> None:
    """Linux's madvise, on the pages that lie wholly within the tensor."""
    start = -(-tensor.data_ptr() // mmap.PAGESIZE) * mmap.PAGESIZE
    length = (tensor.data_ptr() + tensor.nbytes - start) // mmap.PAGESIZE * mmap.PAGESIZE
    if tensor.is_cpu and tensor.is_contiguous() and length > 0:
        ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), advice)


def release_pages(tensor: Tensor) -> None:
    """Weights loaded from safetensors map the file, and would stay resident until all are gone.

    The tensor's content is lost, unless it is a mapped file's and has not been changed.
    """
    if sys.platform == "linux":
        _advise(tensor, mmap.MADV_DONTNEED)


def output_like(tensor: Tensor) -> Tensor:
    """Allocate a tensor for a kernel to fill. A large one gets huge pages, as small ones fault in
    too slowly.
    """
    out = torch.empty_like(tensor)
    if sys.platform == "linux" and out.nbytes >= _NEVER_REUSED:
        _advise(out, mmap.MADV_HUGEPAGE)
    return out


def touch_pages(tensors: Sequence[Tensor]) -> None:
    """Have them read from their files. NumPy does this on one thread, and lets others run."""
    for tensor in tensors:
        tensor.view(-1).view(torch.uint8).numpy()[:: mmap.PAGESIZE].max()


class MappedFiles:
    """Where this process has mapped files, at this time."""

    def __init__(self) -> None:
        self._spans = [range(1 << 64)]  # elsewhere than on Linux, no page is ever released
        if sys.platform == "linux":
            pattern = r"^(\w+)-(\w+) \S+ \S+ \S+ [1-9]"  # a file has an inode
            found = re.findall(pattern, Path("/proc/self/maps").read_text(), re.MULTILINE)
            self._spans = [range(int(start, 16), int(end, 16)) for start, end in found]

    def hold(self, tensor: Tensor) -> bool:
        return tensor.is_contiguous() and any(tensor.data_ptr() in span for span in self._spans)


def trim_heap() -> None:
    """glibc often cannot reuse the hole that a large tensor leaves, and keeps it resident."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


@contextlib.contextmanager
def leaving_no_model() -> Iterator[None]:
    """Around a call that loads a model, which cycles of references would keep in memory.

    The caller's next model might not fit beside it. A collection is slow, so a tiny one may stay.
    """

    def held() -> int:
        gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        return resident_memory() + sum(map(torch.cuda.memory_allocated, gpus))

    before = held()
    try:
        yield
    finally:
        if held() > before + _HEAP_SLACK:
            gc.collect()
            trim_heap()


class HeapWatch:
    """Keeps a long run's memory level. Passes of ever new sizes leave ever more holes in the heap,
    but trimming it before each would have each fault all of its pages in again.
    """

    def __init__(self) -> None:
        self._usual: int | None = None  # resident bytes, one pass after the last trim

    def before_pass(self) -> None:
        resident = resident_memory()
        if self._usual is None:
            self._usual = resident
        elif resident > self._usual + _HEAP_SLACK:
            trim_heap()
            self._usual = None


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

"""Memory for a kernel's large CPU output.

The allocator hands a large block back to the system when it is freed, and faulting its pages in
again takes five times as long as the adapter. So the block of the last output to die is kept.
"""

from __future__ import annotations

import ctypes
import weakref
from collections import deque

import torch
from torch import Tensor

_SMALLEST, _LARGEST = 4 << 20, 128 << 20  # bytes; at most one block is ever held back
_spare: deque[Tensor] = deque(maxlen=1)


def empty_like(x: Tensor) -> Tensor:
    """As torch.empty_like, for contiguous x."""
    size = x.nbytes
    if not (_SMALLEST <= size <= _LARGEST and x.is_cpu):
        return torch.empty_like(x)
    try:
        block = _spare.pop()
    except IndexError:
        block = None
    if block is None or not size <= len(block) <= 2 * size:
        block = x.new_empty(size, dtype=torch.uint8)
    # The output's storage owns the lease, so it ends only when no view of the output is left.
    # It has one nominal length, because ctypes keeps a type for each.
    lease = (ctypes.c_char * _LARGEST).from_address(block.data_ptr())
    weakref.finalize(lease, _spare.append, block).atexit = False
    return torch.frombuffer(lease, dtype=x.dtype, count=x.numel()).view(x.shape).detach()

"""How many threads the native kernels get, and keeping torch's own out of their way.

torch gives each of its threads an equal part of an operation, and waits for the slowest. Between
operations they spin for milliseconds. Both cost much on a machine that is doing anything else.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

import torch


class _Lent(threading.local):
    count = 0


_lent = _Lent()


def thread_count() -> int:
    return _lent.count or torch.get_num_threads()


@contextlib.contextmanager
def kernels_alone() -> Iterator[None]:
    """Leave torch one thread, for work of which the native kernels do nearly all."""
    usual, earlier = torch.get_num_threads(), _lent.count
    _lent.count = thread_count()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _lent.count = earlier
        torch.set_num_threads(usual)

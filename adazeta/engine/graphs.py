"""Graphs, for passes whose kernels take less time than launching them does: CUDA's, and on a CPU a
list of calls.

A graph repeats its launches with the same addresses and sizes. So a pass is known by its *shape*,
and reads its inputs from fixed buffers. The first pass of a shape runs as usual, and is then
captured. The second runs both ways, and they must agree bit for bit. Later ones are replayed.
"""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from adazeta.errors import first_line
from adazeta.ops.native import deferring_to

logger = logging.getLogger(__name__)

Launches = Callable[[], object]

_MOST_SHAPES = 64  # each takes a few MB on the host and on the device


def is_cuda(device: torch.device) -> bool:
    """Whether launches are costly enough to shape a training step around them."""
    return device.type == "cuda"


class HostGraph(TorchDispatchMode):
    """Keeps each call of a native kernel or of torch, with its arguments."""

    def __init__(self, work: Launches) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._calls, self._tensors = list[Launches](), list[object]()
        with self, deferring_to(self._calls):
            work()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = functools.partial(func, *args, **(kwargs := kwargs or {}))
        if func._schema.is_mutable:
            self._calls.append(call)
            return kwargs.get("out", args[0])
        self._tensors.append(result := call())  # a kernel knows it by its address
        if not isinstance(result, Tensor) and not func.is_view:
            raise RuntimeError(f"{func} gives no tensor")
        if not (func.is_view or "empty" in func.__name__):
            self._calls.append(lambda: result.copy_(call()))
        return result

    def replay(self) -> None:
        for call in self._calls:
            call()


@functools.cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """Graphs share memory only if they were captured on the same stream."""
    return torch.cuda.Stream(device)


def capture(work: Launches, device: torch.device, beside: Any) -> Any:
    """Record what `work` launches, and run none of it. It shares the memory of a graph `beside`."""
    if device.type == "cpu":
        return HostGraph(work)
    graph, pool = torch.cuda.CUDAGraph(), beside and beside.pool()
    usual = torch.cuda.stream(torch.cuda.current_stream(device))  # a failed capture leaves its own
    with usual, torch.cuda.graph(graph, pool, _side_stream(device), "thread_local"):
        work()
    return graph


@dataclass
class Recording:
    stages: list[Any]  # a graph for each
    buffers: object  # the graphs know only their addresses, so this keeps them alive
    is_checked: bool = False


class Graphs:
    def __init__(self, device: torch.device) -> None:
        self.device, self.work = device, True
        self.by_shape: dict[Hashable, Recording] = {}

    def forget(self) -> None:
        """Call this when a buffer that they may read has moved."""
        self.by_shape.clear()

    def give_up(self, reason: str) -> None:
        logger.warning("Not replaying passes as graphs: %s.", reason)
        self.work = False
        self.forget()

    def record(self, shape: Hashable, stages: Sequence[Launches], buffers: object) -> None:
        if not self.work or len(self.by_shape) >= _MOST_SHAPES:
            return
        graphs = [each.stages[0] for each in self.by_shape.values()][:1]
        try:
            for stage in stages:
                graphs.append(capture(stage, self.device, graphs[0] if graphs else None))
        except Exception as error:  # a driver can raise anything
            self.give_up(first_line(error))
        else:
            self.by_shape[shape] = Recording(graphs[-len(stages) :], buffers)

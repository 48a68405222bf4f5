"""Evaluating a plain closure at a step's probes, one after another."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from adazeta.kernels.layout import Draw, TensorTable
from adazeta.ops.noise import Directions, Probes, noise


def as_loss(value: Any) -> Tensor:
    """A closure's result as a tensor of its own, as precise as the device allows."""
    if isinstance(value, Tensor):
        if value.numel() != 1:
            raise TypeError(f"The closure must return one number, not shape {tuple(value.shape)}.")
        return value.reshape(()).to(torch.float32 if value.is_mps else torch.float64, copy=True)
    if not hasattr(value, "__float__"):
        raise TypeError(f"The closure must return a number, not {type(value).__name__}.")
    return torch.tensor(float(value), dtype=torch.float64)


def _same_randomness(tables: Sequence[TensorTable]) -> Any:
    """A context that puts torch's generators back, so that the next call draws the same dropout."""
    devices = {table.device for table in tables if table.device.type != "cpu"}
    kind = next((device.type for device in devices), "cpu")
    return torch.random.fork_rng(devices=list(devices), device_type=kind)


def _evaluate(closure: Callable[[], Any]) -> Tensor | float:
    torch.clear_autocast_cache()  # it would hand back casts of the weights before they moved
    result = closure()
    return as_loss(result) if isinstance(result, Tensor) else float(as_loss(result))


def evaluate_as_it_is(closure: Callable[[], Any], probes: Probes) -> Tensor | float:
    """Evaluate the closure at the unperturbed weights, with the dropout of the first query."""
    with _same_randomness(probes.tables):
        return _evaluate(closure)


@contextlib.contextmanager
def holding(tensors: Sequence[Tensor], values: Sequence[Tensor]) -> Iterator[None]:
    """Meanwhile the tensors hold other values."""
    own = [tensor.clone() for tensor in tensors]
    try:
        torch._foreach_copy_(list(tensors), list(values))
        yield
    finally:
        torch._foreach_copy_(list(tensors), own)


@contextlib.contextmanager
def _restored(tables: Sequence[TensorTable], backend: str) -> Iterator[list[Tensor]]:
    """Gives a copy of each table's weights, from which they then come back bit for bit."""
    no_terms = torch.empty(1, 0)
    originals = [torch.empty(1, t.numel, dtype=t.dtype, device=t.device) for t in tables]
    for table, original in zip(tables, originals, strict=True):
        noise(table, no_terms, Draw(0, 0), out=original, backend=backend)
    try:
        yield originals
    finally:
        for table, original in zip(tables, originals, strict=True):
            noise(table, no_terms, Draw(0, 0), source=original, backend=backend)
        torch.clear_autocast_cache()


def probe_from_copy(closure: Callable[[], Any], probes: Probes, backend: str) -> list[list[Any]]:
    """[2][queries] results."""
    tables, plus, minus = probes.tables, [], []

    def move(by: float, query: int) -> None:
        draw = Draw(probes.seed, probes.step, query)
        for table, original in zip(tables, originals, strict=True):
            noise(table, torch.tensor([[by]]), draw, source=original, backend=backend)

    with _restored(tables, backend) as originals:
        for query in range(probes.first, probes.first + probes.queries):
            move(probes.eps, query)
            with _same_randomness(tables):
                plus.append(_evaluate(closure))
            move(-probes.eps, query)
            minus.append(_evaluate(closure))
    return [plus, minus]


def outputs_in_turn(closure: Callable[[], Any], directions: Directions, backend: str) -> Tensor:
    """[queries, *shape]: the closure's outputs at each point, all with the same dropout."""
    tables, found = directions.tables, list[Tensor]()
    with _restored(tables, backend) as originals:
        for query in directions.queries or range(1):  # one tells the shape
            directions.write(query, [None] * len(tables), backend, originals)
            torch.clear_autocast_cache()
            with _same_randomness(tables):
                found.append(torch.as_tensor(closure()).to(torch.float32, copy=True))
    return torch.stack(found)[: len(directions.queries)]


def probe_in_place(closure: Callable[[], Any], probes: Probes, backend: str) -> list[list[Any]]:
    """[2][queries] results, with no copy: the weights come back by replaying the noise.

    A 16-bit weight moves by eps z rounded to its own grid, and twice that is not 2 eps z rounded.
    So it always goes out and back by the same amount, which is exact while its exponent holds.
    """
    offset = 0

    def move(to: int, query: int) -> None:
        nonlocal offset
        draw = Draw(probes.seed, probes.step, query)
        for table in probes.tables:
            for hop in (-offset, to) if table.dtype.itemsize < 4 else (to - offset,):
                if hop:
                    noise(table, torch.tensor([[hop * probes.eps]]), draw, backend=backend)
        offset = to

    plus, minus = [], []
    for query in range(probes.first, probes.first + probes.queries):
        try:
            move(1, query)
            with _same_randomness(probes.tables):
                plus.append(_evaluate(closure))
            move(-1, query)
            minus.append(_evaluate(closure))
        finally:
            move(0, query)
    return [plus, minus]

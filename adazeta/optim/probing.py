"""Evaluating a plain closure at a step's probes, one after another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from adazeta.kernels.layout import TensorTable
from adazeta.ops.noise import Probes, noise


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


def probe_in_turn(closure: Callable[[], Any], probes: Probes, backend: str) -> list[list[Any]]:
    """[2][queries] results. The weights come back from a copy: adding and subtracting drifts."""
    tables, seed, step = probes.tables, probes.seed, probes.step
    no_terms = torch.empty(1, 0)
    originals = [torch.empty(1, t.numel, dtype=t.dtype, device=t.device) for t in tables]
    for table, original in zip(tables, originals, strict=True):
        noise(table, no_terms, seed, step, out=original, backend=backend)

    def move(coefficients: Tensor, query: int = 0) -> None:
        for table, original in zip(tables, originals, strict=True):
            noise(table, coefficients, seed, step, query, source=original, backend=backend)
        torch.clear_autocast_cache()  # it would hand back casts of the old weights

    def call() -> Any:
        result = closure()
        return as_loss(result) if isinstance(result, Tensor) else float(as_loss(result))

    plus, minus = [], []
    try:
        for query in range(probes.queries):
            move(torch.tensor([[probes.eps]]), query)
            with _same_randomness(tables):
                plus.append(call())
            move(torch.tensor([[-probes.eps]]), query)
            minus.append(call())
    finally:
        move(no_terms)
    return [plus, minus]

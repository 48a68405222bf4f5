"""What a part of the diagnosis is given, what it reports, and how it times."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Scale:
    """How far the real models are cut down."""

    blocks: int | None  # None: as many as the model has
    narrowing: int  # divides the numbers of heads, the widths and the vocabulary
    length: int  # of a row, in tokens
    new_tokens: int  # that are decoded for each row
    seconds: float  # spent on timing one thing


SCALES = {
    "full": Scale(None, 1, 2048, 32, 1.5),
    "small": Scale(2, 4, 128, 8, 0.5),  # for a CPU
    "rehearsal": Scale(1, 16, 8, 2, 0.0),
}


@dataclass(frozen=True)
class Figure:
    what: str
    value: float | None  # None: it could not be measured, and `note` says why
    unit: str = ""
    passed: bool | None = None  # None for a measurement that is no check
    note: str = ""


@dataclass(frozen=True)
class Bench:
    device: torch.device
    scale: Scale
    profile: bool = False

    def _wait(self) -> None:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)

    def seconds(self, work: Callable[[], object], calls: int = 1) -> float:
        """Return the median time of a call, after one that may compile. `calls` of them are queued
        at a time, so that a short kernel's time is not that of waiting for it.
        """
        work()
        times: list[float] = []
        while not times or sum(times) < self.scale.seconds:
            self._wait()
            start = time.perf_counter()
            for _ in range(calls):
                work()
            self._wait()
            times.append(time.perf_counter() - start)
        return statistics.median(times) / calls

    def profiled(self, what: str, work: Callable[[], object]) -> Iterator[Figure]:
        """Yield the table of where a call's time goes, if that was asked for."""
        if not self.profile:
            return
        with torch.profiler.profile() as profile:
            work()
            self._wait()
        order = "self_cpu_time_total" if self.device.type == "cpu" else "self_device_time_total"
        table = profile.key_averages().table(order, row_limit=30)
        yield Figure(f"{what}: profile", None, note=table)


Part = Callable[[Bench], Iterator[Figure]]

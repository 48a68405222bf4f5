"""The processes of a torchrun or accelerate job, and all that they say to each other."""

from __future__ import annotations

import contextlib
import datetime
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from adazeta.errors import InputError, RunError, first_line
from adazeta.runtime.launcher import launched

Item = TypeVar("Item")

CHECK_EVERY = 50  # steps between two comparisons of the ranks' weights
_PATIENCE = datetime.timedelta(minutes=30)  # for a rank that is alive and silent


class LostRank(RunError):
    """Another process of the job has gone."""


def even_part(count: int, part: int, parts: int) -> range:
    return range(count * part // parts, count * (part + 1) // parts)


def checksum(tensors: Sequence[Tensor]) -> int:
    """Small enough for an fp32 to hold."""
    total = 0
    for tensor in tensors:
        words = tensor.detach().contiguous().view(-1).view(torch.int16)
        for part in words.split(1 << 22):
            total = (total * 31 + int(part.sum(dtype=torch.int64))) % 16777213
    return total


@dataclass
class Ranks:
    """With one rank, nothing here communicates."""

    rank: int = 0
    size: int = 1
    device: torch.device | None = None
    _clock: Callable[[], float] = float  # gives this rank's seconds
    _signal: Callable[[], object] = int  # gives the signal that this rank has received, or 0
    seconds: float = 0.0  # the first rank's, at the last `total`
    stopping: bool = False
    _checksum: int | None = None

    @classmethod
    def current(cls) -> Ranks:
        if not (dist.is_available() and dist.is_initialized()):
            return cls()
        on_gpu = dist.get_backend() == "nccl"
        device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else None
        return cls(dist.get_rank(), dist.get_world_size(), device)

    def broadcast_with_totals(
        self, clock: Callable[[], float], signal: Callable[[], object]
    ) -> None:
        """From now on each `total` also sets `seconds` and `stopping`, alike on all ranks."""
        self._clock, self._signal = clock, signal

    def share(self, queries: int, rows: int) -> tuple[range, range]:
        """This rank's queries, and its rows: all, unless there are more ranks than queries."""
        if queries >= self.size:
            return even_part(queries, self.rank, self.size), range(rows)
        part, query = divmod(self.rank, queries)
        parts = len(range(query, self.size, queries))
        return range(query, query + 1), even_part(rows, part, parts)

    def share_by_cost(self, costs: Sequence[int]) -> list[int]:
        """The indices of this rank's items. The costliest go first, each to the idlest rank."""
        loads, own = [0] * self.size, []
        for index in sorted(range(len(costs)), key=lambda index: -costs[index]):
            idlest = loads.index(min(loads))
            loads[idlest] += costs[index]
            if idlest == self.rank:
                own.append(index)
        return sorted(own)

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise LostRank(
                f"Rank {self.rank} has lost another rank, which was killed or has failed "
                f"({first_line(error)[-120:]}). Continue with --resume, on any number of ranks."
            ) from None

    def compare(self, tensors: Sequence[Tensor]) -> None:
        """Have the next `total` check that every rank holds these same bits."""
        self._checksum = checksum(tensors) if self.size > 1 else None

    def total(self, values: Tensor) -> Tensor:
        """The sum over the ranks, in fp32, by one collective."""
        if self.size == 1:
            return values
        own, self._checksum = self._checksum, None
        leads = self.rank == 0
        header = torch.tensor([leads * self._clock(), bool(self._signal()), leads * (own or 0)])
        message = torch.cat(
            [t.to(self.device or "cpu") for t in (header, values.flatten().float())]
        )
        with self._talking():
            dist.all_reduce(message)
            self.seconds, signals, first = message[:3].tolist()
        self.stopping = signals > 0
        if own is not None and own != first:
            raise RunError(
                f"The weights of rank {self.rank} differ from those of rank 0. All ranks need the "
                "same model, data, package versions and kind of hardware."
            )
        return message[3:].view(values.shape).to(values)

    def from_first(self, value: Item) -> Item:
        box = [value]
        if self.size > 1:
            with self._talking():
                dist.broadcast_object_list(box, 0, device=self.device)
        return box[0]

    def from_all(self, value: Item) -> list[Item]:
        values = [value] * self.size
        if self.size > 1:
            with self._talking():
                dist.all_gather_object(values, value)
        return values


@contextlib.contextmanager
def joined(device: torch.device) -> Iterator[Ranks]:
    """Join the job that this process was launched in, if any. A group of the caller's is used."""
    rank, size, _ = launched()
    if size == 1 or dist.is_initialized():
        yield Ranks.current()
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    try:
        backend = "nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, rank=rank, world_size=size, timeout=_PATIENCE)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"This process is rank {rank} of {size}, and cannot join the others: "
            f"{first_line(error)}"
        ) from None
    try:
        yield Ranks.current()
    finally:
        dist.destroy_process_group()

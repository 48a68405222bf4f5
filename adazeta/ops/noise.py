"""Seeded Gaussian noise, added to many tensors in one launch and never stored (docs/noise.md).

The reference holds Philox's words in int64, as 0 to 2^32 - 1.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adazeta.kernels import layout
from adazeta.kernels.layout import DROPPED_BITS, ROUNDING_HASH, Draw, TensorTable, upload
from adazeta.ops.backend import kernel_for

_WORD = 0xFFFFFFFF

_REFERENCE_BATCH = 1 << 18  # elements of noise that the reference holds at a time


def philox(counter: Sequence[Tensor], seed: int) -> list[Tensor]:
    """Philox4x32-10. The low half of the seed is the first key word."""
    c0, c1, c2, c3 = counter
    k0, k1 = seed & _WORD, seed >> 32
    for _ in range(10):
        p0, p1 = c0 * layout.PHILOX_MULTIPLIERS[0], c2 * layout.PHILOX_MULTIPLIERS[1]
        c0, c2 = (p1 >> 32 ^ c1 ^ k0) & _WORD, (p0 >> 32 ^ c3 ^ k1) & _WORD
        c1, c3 = p1, p0
        k0, k1 = k0 + layout.PHILOX_KEY_STEPS[0], k1 + layout.PHILOX_KEY_STEPS[1]
    return [c0, c1 & _WORD, c2, c3 & _WORD]


def _horner(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    value = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def box_muller(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Two standard normals from two words, in correctly rounded operations alone."""
    bits = ((a >> 8) + 1).float().view(torch.int32) + 0x004AFB0D
    exponent = ((bits >> 23) - 151).float()
    f = ((bits & 0x007FFFFF) + 0x3F3504F3).view(torch.float32) - 1.0
    square = _horner(f, layout.LOG_POLYNOMIAL) * f + exponent * -1.3862944
    # torch's fp32 root on a CPU can be off by an ulp. Apple GPUs have no fp64.
    radius = square.sqrt() if a.is_mps else square.double().sqrt().float()
    t = ((b >> 7 | 1) - 2**24).float() * 2.0**-24
    cos = radius * _horner(t * t, layout.COS_POLYNOMIAL)
    return torch.where(b & 1 == 1, -cos, cos), radius * (_horner(t * t, layout.SIN_POLYNOMIAL) * t)


def normals(seed: int, step: int, query: int, tensor: Tensor, quad: Tensor) -> Tensor:
    """[n, 4]: the noise of elements 4 * quad to 4 * quad + 3 of each given tensor."""
    words = philox([quad, tensor, torch.full_like(quad, query), torch.full_like(quad, step)], seed)
    return torch.stack([*box_muller(*words[:2]), *box_muller(*words[2:])], dim=-1)


def noise(
    table: TensorTable,
    coefficients: Tensor,
    draw: Draw,
    *,
    source: Tensor | None = None,
    out: Tensor | None = None,
    backend: str = "auto",
) -> None:
    """w + sum over t of coefficients[lane, t] * z(seed, step, query + t) - decay * w.

    w is read from `source`, [1, numel], and the result goes to `out`, [lanes, numel]; either
    defaults to the table's own tensors. Lanes come in two halves, and lane i of each starts from
    query + i. With no terms, or with one that is not finite, w is copied exactly. `stochastic`
    rounds a 16-bit result up or down at random, so that a tiny step still counts on average.
    """
    seed, step, query = draw.seed, draw.step, draw.query
    lanes, terms = coefficients.shape
    if not (0 <= seed < 2**64 and 0 <= step < 2**32 and 0 <= query <= 2**32 - terms - lanes):
        raise ValueError(f"Seed {seed}, step {step} or query {query} is outside the noise stream.")
    if out is None and lanes != 1:
        raise ValueError(f"{lanes} lanes need an `out` to hold them.")
    for flat, rows in ((source, 1), (out, lanes)):
        if flat is not None and not (
            (flat.shape, flat.dtype, flat.device)
            == ((rows, table.numel), table.dtype, table.device)
            and flat[0].is_contiguous()
        ):
            raise ValueError(
                f"Expected [{rows}, {table.numel}] of {table.dtype} on {table.device}."
            )
    if table.numel:
        coefficients = coefficients.float().contiguous()
        if coefficients.device != table.device:
            on_host = coefficients.is_cpu
            device = table.device
            coefficients = upload(coefficients, device) if on_host else coefficients.to(device)
        kernel = kernel_for("noise", backend, table.device, table.fusable)
        kernel(table, coefficients, draw, source, out)


@dataclass(frozen=True)
class Probes:
    """The points at which a step needs the loss: w + eps z, then w - eps z, for each query."""

    tables: Sequence[TensorTable]
    seed: int
    step: int
    queries: int
    eps: float
    first: int = 0  # the number of the first of these queries


class LaneClosure(ABC):
    """A closure that evaluates all of a step's probes at once, and leaves the weights alone."""

    @abstractmethod
    def losses(self, probes: Probes) -> Tensor:
        """[2, queries]: the loss at each plus point, then at each minus point."""

    def at_center(self, probes: Probes) -> Tensor:
        """The loss at the weights themselves, rounded as a probe's is."""
        return self.losses(replace(probes, eps=0.0, queries=1)).mean()


@dataclass(frozen=True)
class Directions:
    """The points at which a step needs the outputs: w + size z, for each query."""

    tables: Sequence[TensorTable]
    sizes: Sequence[float]  # by table
    seed: int
    step: int
    queries: range

    def write(
        self,
        query: int,
        outs: Sequence[Tensor | None],
        backend: str,
        sources: Sequence[Tensor] | None = None,
    ) -> None:
        """Write one point, as `noise` does for each table."""
        draw = Draw(self.seed, self.step, query)
        for at, (table, size) in enumerate(zip(self.tables, self.sizes, strict=True)):
            source = sources[at] if sources else None
            noise(table, torch.tensor([[size]]), draw, source=source, out=outs[at], backend=backend)


class LaneOutputs(ABC):
    """Evaluates outputs at many points at once, and leaves the weights alone."""

    @abstractmethod
    def at(self, directions: Directions) -> Tensor:
        """[queries, outputs]"""


def _batches(table: TensorTable) -> Iterator[list[tuple[int, int, int]]]:
    """Runs of (position in the table, start, end), small tensors together and large ones cut."""
    batch, held = [], 0
    for position, tensor in enumerate(table.tensors):
        for start in range(0, tensor.numel(), _REFERENCE_BATCH):
            end = min(start + _REFERENCE_BATCH, tensor.numel())
            batch.append((position, start, end))
            held += end - start
            if held >= _REFERENCE_BATCH:
                yield batch
                batch, held = [], 0
    if batch:
        yield batch


def pack_mask(keep: Tensor) -> Tensor:
    """A boolean tensor as the int32 words that TensorTable takes."""
    padded = torch.nn.functional.pad(keep.flatten().to(torch.uint8), (0, -keep.numel() % 32))
    shifts = torch.arange(8, dtype=torch.uint8, device=keep.device)
    return (padded.view(-1, 8) << shifts).sum(1, dtype=torch.uint8).view(torch.int32)


def _unpack(mask: Tensor, start: int, end: int) -> Tensor:
    index = torch.arange(start, end, device=mask.device)
    return mask[index // 32] >> index % 32 & 1 == 1


def _round_stochastically(values: Tensor, change: Tensor, dropped: int) -> Tensor:
    """The low bits of the change are as good as random, and are the same on every backend."""
    random = (change.view(torch.int32).long() * ROUNDING_HASH & 0xFFFFFFFF) >> (32 - dropped)
    return ((values.view(torch.int32) + random.int()) >> dropped << dropped).view(torch.float32)


def noise_reference(
    table: TensorTable,
    coefficients: Tensor,
    draw: Draw,
    source: Tensor | None,
    out: Tensor | None,
) -> None:
    lanes, terms = coefficients.shape
    dense = [tensor.contiguous().view(-1) for tensor in table.tensors]
    wide = torch.promote_types(table.dtype, torch.float32)
    for batch in _batches(table):
        index = torch.cat([torch.arange(start, end) for _, start, end in batch])
        sizes = [end - start for _, start, end in batch]
        ids = torch.tensor([table.ids[i] for i, _, _ in batch])
        ids = ids.repeat_interleave(torch.tensor(sizes))
        leads = index % 4 == 0
        picks = (leads.cumsum(0) - 1) * 4 + index % 4
        ids, quads, picks = (
            upload(t, table.device) for t in (ids[leads], index[leads] // 4, picks)
        )
        offset = table.offsets[batch[0][0]] + batch[0][1]
        span = slice(offset, offset + len(index))
        parts = [dense[i][start:end] for i, start, end in batch]
        old = torch.cat(parts) if source is None else source.view(-1)[span]
        for lane in range(lanes):
            w = old.to(wide)
            delta = torch.zeros_like(w)
            for term in range(terms):
                which = draw.query + lane % ((lanes + 1) // 2) + term
                z = normals(draw.seed, draw.step, which, ids, quads).view(-1)[picks]
                delta += coefficients[lane, term] * z.to(wide)
            change = delta + w * -draw.decay if draw.decay else delta
            new = w + change
            if draw.stochastic and table.dtype in DROPPED_BITS:
                new = _round_stochastically(new, change, DROPPED_BITS[table.dtype])
            new = new.to(table.dtype)
            if table.masks:
                moves = [_unpack(table.masks[i], start, end) for i, start, end in batch]
                new = torch.where(torch.cat(moves), new, old)
            new = torch.where(coefficients[lane].isfinite().all(), new, old) if terms else old
            if out is None:
                torch._foreach_copy_(parts, new.split_with_sizes(sizes))
            else:
                out[lane, span] = new
    for tensor, values in zip(table.tensors, dense, strict=True):
        if out is None and not tensor.is_contiguous():
            tensor.copy_(values.view_as(tensor))

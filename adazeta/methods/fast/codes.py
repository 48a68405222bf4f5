"""Layers seen as a few numbers, their code, that are linear in the layer's input.

Probing the code tells the loss's slope in each number. The weights' gradient is that slope times
the input, so it is known as well as the slope is, however many weights there are.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from adazeta.methods.fast.aim import nearest_cores
from adazeta.nn.tt import FusedTTAdapter
from adazeta.ops.contraction import merge

_OFFSET = 1.0  # keeps the ReLU open: a code of 1 would move the loss by about 1
_HEAD_GAIN = 4.0  # logits per unit of code


class Code(ABC):
    layer: nn.Module
    size: int
    trained: list[Tensor]

    @abstractmethod
    def directions(self) -> Tensor:
        """[size, out]: what a unit of each number adds to the layer's output."""

    @abstractmethod
    def weight(self) -> Tensor:
        """[in, size]: from the layer's input to its code."""

    @abstractmethod
    def shift(self, weight: Tensor, bias: Tensor, centre: Tensor) -> None:
        """Add (x - centre) @ weight + bias to the code, as far as the layer can express it."""


def _selection(cores: Sequence[Tensor], size: int, inward: bool) -> list[Tensor]:
    """Three cores that tie each of the bond's first `size` numbers to the unit of that index."""
    chosen = [torch.zeros(core.shape) for core in cores]
    for unit in range(size):
        rest = unit
        for i in (2, 1, 0):
            rest, digit = divmod(rest, cores[i].shape[1])
            left, right = (0 if inward and i == 0 else unit), (unit if inward or i < 2 else 0)
            chosen[i][left, digit, right] = 1
    return chosen


def _orthonormal(core: Tensor, rows: int) -> Tensor:
    return nn.init.orthogonal_(torch.empty(rows, core.numel() // rows)).view(core.shape)


class AdapterCode(Code):
    """A TT adapter in its linear range. Down's middle input core and its bias are trained."""

    layer: FusedTTAdapter

    def __init__(self, adapter: FusedTTAdapter) -> None:
        self.layer, self.size = adapter, min(adapter.rank, adapter.bottleneck)
        self._down, self._up = list(adapter.down.cores), list(adapter.up.cores)
        self.trained = [self._down[1], adapter.down.bias]

    def _inner(self) -> list[tuple[Tensor, Tensor]]:
        cores = [*self._down[3:], *self._up[:3]]
        wanted = _selection(cores[:3], self.size, False) + _selection(cores[3:], self.size, True)
        return list(zip(cores, wanted, strict=True))

    def is_linear(self) -> bool:
        return all(core.cpu().equal(wanted) for core, wanted in self._inner())

    def reset(self) -> None:
        """Start as the identity: only the trained core is zero, so its gradient is not."""
        first, middle, last = self._down[:3]
        rank, mode = self.layer.rank, first.shape[1]
        for core, wanted in self._inner():
            core.copy_(wanted)
        first.copy_(_orthonormal(first, mode))
        middle.zero_()
        # At this size, the step that `shift` takes is on average as long as the one asked for.
        gain = (last.shape[1] * mode / min(rank, mode)) ** 0.5
        last.copy_(_orthonormal(last, last.numel() // rank) * gain)
        for core in self._up[3:]:
            core.copy_(_orthonormal(core, rank))
        self.layer.down.bias.zero_()[: self.size] = _OFFSET
        self._cancel_offset()

    def _cancel_offset(self) -> None:
        self.layer.up.bias.copy_(-_OFFSET * self.directions().sum(0))

    def _nearest(self, wanted: Tensor) -> list[Tensor]:
        return nearest_cores(wanted, [core.shape[1] for core in self._up[3:]], self.layer.rank)

    def aim(self, wanted: Tensor) -> None:
        """Turn a new adapter's first directions toward `wanted`, [size or fewer, out]."""
        for core, nearest in zip(self._up[3:], self._nearest(wanted), strict=True):
            core[: len(nearest)].copy_(nearest)
        self._cancel_offset()

    def is_aimed(self, wanted: Tensor) -> bool:
        found = self.directions()[: len(wanted)].cpu()
        nearest = merge(self._nearest(wanted))[:, : found.shape[1], 0]
        return bool(torch.cosine_similarity(found, nearest).abs().min() > 0.99)

    def rescale(self, factor: Tensor) -> None:
        self._up[3].mul_(factor.to(self._up[3].device))
        self._cancel_offset()

    def directions(self) -> Tensor:
        return merge(self._up[3:])[: self.size, : self.layer.hidden_size, 0]

    def weight(self) -> Tensor:
        return merge(self._down[:3])[0, : self.layer.hidden_size, : self.size]

    def shift(self, weight: Tensor, bias: Tensor, centre: Tensor) -> None:
        first, middle, last = self._down[:3]
        first, last = first[0], last[..., : self.size]
        modes = len(first), middle.shape[1], last.shape[1]
        spare = modes[0] * modes[1] * modes[2] - len(centre)
        if spare:
            weight, centre = (
                torch.cat([t, t.new_zeros(spare, *t.shape[1:])]) for t in (weight, centre)
            )
        last = last.flatten(1)
        change = (first.T @ weight.view(modes[0], -1)).view(-1, last.shape[1]) @ last.T
        middle += change.view_as(middle)
        centres = (first.T @ centre.view(modes[0], -1)).view(-1, modes[2])
        moved = (centres.T @ change).T.flatten() @ last.view(-1, self.size)
        self.layer.down.bias[: self.size] += bias - moved


class HeadCode(Code):
    """The last layer of a classification head. Its code is the logits."""

    layer: nn.Linear

    def __init__(self, layer: nn.Linear) -> None:
        self.layer, self.size = layer, layer.out_features
        self.trained = [layer.weight, layer.bias]

    def reset(self, inputs: Tensor) -> None:
        """A new head barely passes anything on, and the adapters would be scaled to suit that."""
        spread = ((inputs - inputs.mean(0)) @ self.layer.weight.T).square().mean().sqrt()
        self.layer.weight.mul_((0.25 / spread).nan_to_num(1.0, 1.0).clamp(max=100.0))
        self.layer.bias.copy_(-self.layer.weight @ inputs.mean(0))

    def directions(self) -> Tensor:
        return _HEAD_GAIN * torch.eye(self.size, device=self.layer.weight.device)

    def weight(self) -> Tensor:
        return self.layer.weight.T / _HEAD_GAIN

    def shift(self, weight: Tensor, bias: Tensor, centre: Tensor) -> None:
        self.layer.weight.add_(weight.T, alpha=_HEAD_GAIN)
        self.layer.bias.add_(bias - centre @ weight, alpha=_HEAD_GAIN)

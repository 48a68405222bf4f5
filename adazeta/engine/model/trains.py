"""Linear tensor trains as the LoRAs that they equal, which is how the kernels take them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from adazeta.nn.linear_tt import LinearTT

Pair = tuple[Tensor, Tensor]  # down and up


class Trains:
    """Those of one shape are contracted together, so the calls do not grow with the blocks."""

    def __init__(self, model: nn.Module) -> None:
        by_shape: dict[object, list[LinearTT]] = defaultdict(list)
        for train in model.modules():
            if isinstance(train, LinearTT):
                by_shape[train.in_features, train.out_features, train.rank].append(train)
        self._groups = list(by_shape.values())
        self.forget()

    def forget(self) -> None:
        """When the cores may change."""
        self._factors: dict[LinearTT, Pair] = {}
        self._gradients: dict[LinearTT, Pair] = {}
        self._stacked_gradients: list[Pair] = []

    @staticmethod
    def _stacked_cores(group: list[LinearTT]) -> list[Tensor]:
        return [torch.stack(same).detach() for same in zip(*(t.cores for t in group), strict=True)]

    def factors(self, train: LinearTT) -> Pair:
        if not self._factors:
            for group in self._groups:
                downs, ups = group[0].factors(self._stacked_cores(group))
                self._factors |= zip(group, zip(downs, ups, strict=True), strict=True)
        return self._factors[train]

    def gradients(self, train: LinearTT) -> Pair:
        """Where those in its factors are summed."""
        if not self._gradients:
            for group in self._groups:
                downs, ups = (t.new_zeros(len(group), *t.shape) for t in self.factors(group[0]))
                self._stacked_gradients.append((downs, ups))
                self._gradients |= zip(group, zip(downs, ups, strict=True), strict=True)
        return self._gradients[train]

    def carry_back(self, sums: Mapping[Tensor, Tensor]) -> None:
        """Add what has been summed in the factors to `sums`, which has a place for each core."""
        for group, gradients in zip(self._groups, self._stacked_gradients, strict=False):
            cores = [core.requires_grad_() for core in self._stacked_cores(group)]
            with torch.enable_grad():
                torch.autograd.backward(group[0].factors(cores), gradients, inputs=cores)
            for at, core in enumerate(cores):
                assert core.grad is not None
                torch._foreach_add_([sums[train.cores[at]] for train in group], core.grad.unbind())
        self.forget()

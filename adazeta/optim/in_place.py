"""MeZO's optimizer: all of a model's weights, with no copy of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from adazeta.kernels.layout import TensorTable
from adazeta.ops.noise import Probes, pack_mask
from adazeta.optim.probing import probe_in_place
from adazeta.optim.zo import ZOOptimizer, tensors_of
from adazeta.runtime.ranks import Ranks, even_part


def smallest(weight: Tensor, sparsity: float) -> Tensor:
    """Which elements are among the 1 - sparsity that are smallest in magnitude."""
    magnitudes = weight.detach().abs().flatten()
    count = max(round(len(magnitudes) * (1 - sparsity)), 1)
    keep = torch.zeros_like(magnitudes, dtype=torch.bool)
    limit = magnitudes.kthvalue(count).values
    torch.lt(magnitudes, limit, out=keep)
    # 16-bit and once-quantized weights have many ties. The first of them make up the count.
    keep[(magnitudes == limit).nonzero()[: count - int(keep.sum()), 0]] = True
    return keep


class InPlaceZOOptimizer(ZOOptimizer):
    """With `sparsity` it is Sparse-MeZO. The masks take a bit per weight, and are those of the
    weights as they are now: a mask taken from perturbed weights would differ between the signs.
    """

    def __init__(self, *args: Any, sparsity: float = 0.0, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        tensors = tensors_of(self)
        self._masks = [pack_mask(smallest(t, sparsity)) for t in tensors] if sparsity else None

    def _share_out(self, ranks: Ranks, rows: int, by_rows: bool = True) -> range:
        """Probing leaves rounding in the weights, so all ranks must take all the queries."""
        own = even_part(rows, ranks.rank, ranks.size) if by_rows else range(rows)
        self._take_part(ranks, len(own))
        return own

    def _probe_in_turn(self, closure: Callable[[], Any], probes: Probes) -> list[list[Any]]:
        return probe_in_place(closure, probes, self.backend)

    def _table(self, tensors: dict[int, Tensor]) -> TensorTable:
        masks = [self._masks[i] for i in tensors] if self._masks else None
        return TensorTable(list(tensors.values()), list(tensors), masks)

"""Linear maps that are trained from their inputs and the slopes in their outputs.

The gradient of such a map is inputs^T slopes. It is never formed: a `Factors` keeps only the few
products of it that its update needs. Those are sums over tokens, so passes and ranks just add them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from adazeta.methods.fast.bases import orthonormal
from adazeta.methods.fast.whitening import Preconditioner, Whitening

_TINY = 1e-30


class Products(NamedTuple):
    down: Tensor  # [layers, in, rank]: the gradient, along the layers' output directions
    up: Tensor  # [layers, rank, out]: the gradient, as the layers' codes see it
    variance: Tensor  # these two are Whitening's
    sketch: Tensor


class Factors:
    """Low-rank maps of one shape, x @ down^T @ up^T. Each `up` has orthonormal columns, its
    *directions*, so `down` gives the *codes*: how far a token moves along each.
    """

    def __init__(
        self, downs: Sequence[Tensor], ups: Sequence[Tensor], whitening: Whitening
    ) -> None:
        self.downs, self.ups, self.whitening = list(downs), list(ups), whitening

    def _stacked(self) -> tuple[Tensor, Tensor]:
        """[layers, in, rank] and [layers, rank, out]"""
        return torch.stack(self.downs).mT, torch.stack(self.ups).mT

    def _store(self, down: Tensor, up: Tensor) -> None:
        torch._foreach_copy_([*self.downs, *self.ups], [*down.mT, *up.mT])

    def products(self, inputs: Tensor, slopes: Tensor, weights: Tensor, aiming: bool) -> Products:
        """inputs: [layers, reads, in]; slopes: [layers or 1, reads, out]; weights: [reads].
        The inputs are used up.
        """
        down, up = self._stacked()
        code_slopes = slopes @ up.mT
        codes = code_slopes if aiming else inputs @ down
        gradients = inputs.mT @ code_slopes, codes.mT @ slopes
        return Products(*gradients, *self.whitening.measure(inputs, weights))

    def aim(self, products: Products) -> None:
        """While the codes are still zero, turn the directions to where the slopes mostly point."""
        down, up = self._stacked()
        size = products.up.flatten(1).norm(dim=1)[:, None, None] + _TINY
        # A little of the old directions stays, for slopes that span fewer than there are.
        self._store(down, orthonormal((products.up / size + 0.01 * up).mT)[0].mT)

    def descend(
        self, products: Products, whitened: Preconditioner, rate: Tensor, decay: float
    ) -> Tensor:
        """Take a whitened step, as nearly as a map of this rank can. Returns its mean square."""
        down, up = self._stacked()
        step = whitened(products.down).mul_(-rate)
        down = torch.add(step, down, alpha=1 - decay)
        # The rest of the gradient points away from the directions, so they turn toward it. Those
        # with large codes need turn only a little, and the damping steadies those with none.
        aside = products.up - products.up @ up.mT @ up
        damping = whitened.gram(step).diagonal(dim1=1, dim2=2).mean(1)[:, None, None] + _TINY
        code_sizes = whitened.gram(down) + damping * torch.eye(len(up[0]), device=up.device)
        basis, triangle = orthonormal((up - rate * torch.linalg.solve_ex(code_sizes, aside)[0]).mT)
        self._store(down @ triangle.mT, basis.mT)
        return step.square().mean()

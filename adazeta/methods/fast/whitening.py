"""Evening out a layer's inputs, so that descent is about as fast in every direction.

Hidden states have a few huge units and a few directions that all tokens share. Plain descent would
spend its whole step on those. So each unit is standardized, and the leading directions of the
inputs' second moment are shrunk. Those are tracked by a Nystrom sketch, which takes memory in
proportion to the width, where the whole second moment would take its square.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from adazeta.methods.fast.bases import orthonormal

DIRECTIONS = 32  # that are tracked
DAMPING = 5.0  # a direction is shrunk if it varies more than this many standardized units do
_QUIET_UNIT = 0.1  # of the mean variance: no unit is amplified as if it varied less
_SHIFT = 0.01  # added to every direction's variance, so that the sketch always has full rank


@dataclass
class Whitening:
    """For several layers of one width. Every tensor's first axis runs over them."""

    variance: Tensor  # [layers, width]: each unit's mean square
    basis: Tensor  # [layers, width, directions]: where the second moment is looked at
    sketch: Tensor  # the second moment times the basis

    @classmethod
    def start(
        cls, layers: int, width: int, generator: torch.Generator, device: torch.device
    ) -> Whitening:
        directions = min(DIRECTIONS, max(width // 2, 1))
        basis = torch.randn(layers, width, directions, generator=generator).to(device)
        return cls(basis.new_zeros(layers, width), basis, torch.zeros_like(basis))

    def measure(self, inputs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """What `update` takes, as sums over [layers, reads, width] with a weight for each read.
        The inputs are used up: they are the largest thing that a pass holds.
        """
        weighted = inputs.mul_(weights.sqrt()[:, None])
        sketch = weighted.mT @ (weighted @ self.basis)
        return weighted.square_().sum(1), sketch

    def update(
        self, variance: Tensor, sketch: Tensor, share: float, damping: float = DAMPING
    ) -> Preconditioner:
        """Give a batch's means this `share` of the running ones, and turn the basis toward the
        leading directions.
        """
        self.variance.lerp_(variance, share)
        floor = _QUIET_UNIT * self.variance.mean(1, keepdim=True) + torch.finfo(torch.float32).eps
        spread = (self.variance + floor).sqrt()[..., None]
        # From here on, the units are standardized.
        basis = self.basis.mul_(spread)
        sketch = self.sketch.lerp_(sketch, share).div_(spread).add_(basis, alpha=share * _SHIFT)
        leading, triangle = orthonormal(sketch)
        moment = triangle @ torch.linalg.solve_ex(basis.mT @ sketch, triangle.mT)[0]
        moment = (moment + moment.mT) / 2  # the second moment within the leading directions
        torch.div(leading, spread, out=self.basis)
        torch.mul(leading @ moment, spread, out=self.sketch)
        return Preconditioner(spread, leading, moment / damping)


@dataclass(frozen=True)
class Preconditioner:
    """The inverse of a damped second moment. Its arguments are [layers, width, columns]."""

    spread: Tensor
    leading: Tensor
    excess: Tensor  # [layers, directions, directions]: how far each exceeds the damping

    def __call__(self, gradient: Tensor) -> Tensor:
        standardized = gradient / self.spread
        along = self.leading.mT @ standardized
        identity = torch.eye(self.excess.shape[-1], device=gradient.device)
        shrunk: Tensor = torch.linalg.solve_ex(identity + self.excess, along)[0]
        return standardized.baddbmm_(self.leading, shrunk - along).div_(self.spread)

    def gram(self, weights: Tensor) -> Tensor:
        """[layers, columns, columns]: inner products in the metric that this inverts."""
        standardized = weights * self.spread
        along = self.leading.mT @ standardized
        return standardized.mT @ standardized + along.mT @ self.excess @ along

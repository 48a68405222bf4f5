"""What the fast recipe's optimizers share: a normalized update, and backing off."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from adazeta.optim.zo import ZOOptimizer, tensors_of

_MEMORY = 0.95  # of the running mean square
_WARM_UP = 5


class NormalizedOptimizer(ZOOptimizer):
    """Divides each update by the running RMS of the projected gradients.

    A group with a `gain` has no rate yet: it gets the gain over the first RMS, or its `lr` if that
    is less. The running values live in the first group, and so in the state.
    """

    pace = 1.0  # multiplies the rate

    @property
    def rms(self) -> float:
        own = self.param_groups[0]
        return math.sqrt(own["squares"] / own["count"]) if own.get("count") else 0.0

    def _normalizer(self, mean_square: float) -> float:
        """Take in a step's mean squared projected gradient. Returns what multiplies its update."""
        own = self.param_groups[0]
        if not math.isfinite(mean_square):
            return 0.0
        own["squares"] = _MEMORY * own.get("squares", 0.0) + mean_square
        own["count"] = _MEMORY * own.get("count", 0.0) + 1
        if not self.rms:
            return 0.0
        for group in self.param_groups:
            if "gain" in group:
                group["lr"] = min(group.pop("gain") / self.rms, group["lr"])
        age: int = self.steps - own.get("restarted", 0) + 1
        return self.pace * min(1.0, age / _WARM_UP) / self.rms

    def _update(self, projected_grads: Tensor) -> None:
        super()._update(projected_grads * self._normalizer(float(projected_grads.square().mean())))

    def validated(self, best: bool) -> None:
        """Keep weights that are the best so far. After any others, slow down."""
        if not best:
            self._slow_down(0.7)
            return
        tensors = tensors_of(self)
        flat = [tensor.detach().flatten().to(tensors[0].device) for tensor in tensors]
        self.state[tensors[0]]["best"] = torch.cat(flat)

    def _slow_down(self, factor: float) -> None:
        for group in self.param_groups:
            group["lr"] *= factor

    @torch.no_grad()
    def back_off(self) -> None:
        """Go on from the weights that validated best, at a third of the rate."""
        tensors = tensors_of(self)
        parts = self.state[tensors[0]]["best"].split([tensor.numel() for tensor in tensors])
        for tensor, part in zip(tensors, parts, strict=True):
            tensor.copy_(part.view_as(tensor))
        self.param_groups[0].update(restarted=self.steps, squares=0.0, count=0.0)
        self._slow_down(1 / 3)

"""What the fast recipe's optimizers share: a normalized update, averaging, and backing off."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from adazeta.optim.zo import Closure, ZOOptimizer

_MEMORY = 0.95  # of the running mean square
_AVERAGED = 0.3  # about this share of the steps so far is in the average
_WARM_UP = 5


class SteadyOptimizer(ZOOptimizer):
    """Divides each update by the running RMS of the projected gradients.

    Between steps the parameters hold an average of recent iterates, and the iterate itself is in
    the state. A group with a `gain` has no rate yet: it gets the gain over the first RMS, or its
    `lr` if that is less.
    """

    def _tensors(self) -> list[Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _kept(self, name: str) -> Tensor:
        """A flat copy of the parameters in the state. It starts as they are."""
        state = self.state[self._tensors()[0]]
        if name not in state:
            state[name] = self._read()
        kept: Tensor = state[name]
        return kept

    def _read(self) -> Tensor:
        tensors = self._tensors()
        return torch.cat([tensor.detach().flatten().to(tensors[0].device) for tensor in tensors])

    @torch.no_grad()
    def _write(self, flat: Tensor) -> None:
        tensors = self._tensors()
        parts = flat.split([tensor.numel() for tensor in tensors])
        torch._foreach_copy_(tensors, [p.view_as(t) for p, t in zip(parts, tensors, strict=True)])

    @contextlib.contextmanager
    def _at_the_iterate(self) -> Iterator[None]:
        average, own = self._read(), self.param_groups[0]
        self._write(self._kept("iterate"))
        try:
            yield
            age = self.steps - own.get("restarted", 0)
            average.lerp_(
                self._kept("iterate").copy_(self._read()), 1 / (1 + _AVERAGED * (age - 1))
            )
        finally:
            self._write(average)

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
        return min(1.0, (self.steps - own.get("restarted", 0) + 1) / _WARM_UP) / self.rms

    def _update(self, projected_grads: Tensor) -> None:
        super()._update(projected_grads * self._normalizer(float(projected_grads.square().mean())))

    def step(self, closure: Closure | None = None) -> Any:
        with self._at_the_iterate():
            return super().step(closure)

    def validated(self, best: bool) -> None:
        """Keep weights that are the best so far. After any others, slow down."""
        if best:
            self._kept("best").copy_(self._read())
        else:
            self._slow_down(0.7)

    def _slow_down(self, factor: float) -> None:
        for group in self.param_groups:
            group["lr"] *= factor

    def back_off(self) -> None:
        """Go on from the weights that validated best, at a third of the rate."""
        self._write(self._kept("iterate").copy_(self._kept("best")))
        self.param_groups[0].update(restarted=self.steps, squares=0.0, count=0.0)
        self._slow_down(1 / 3)

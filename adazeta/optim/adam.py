"""Adam on one flat vector, and the schedule of its learning rate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

EPS = 1e-8
MAX_GRAD_NORM = 1.0
_MIN_COOLDOWN = 0.03


@dataclass(frozen=True)
class Schedule:
    """Nothing in it depends on how many steps are still to come, so a run can be extended."""

    warmup_steps: int = 1
    decay_after: int | None = None  # from this step on, the rate falls as 1 / sqrt(step)
    cooldown: float = 0.0  # the last share of a time limit, over which the rate falls linearly

    def lr_multiplier(self, step: int, time_left: float = 1.0) -> float:
        """Return what multiplies the learning rate after `step` steps. `time_left` is the share of
        a time limit that remains.
        """
        multiplier = min((step + 1) / self.warmup_steps, 1.0)
        if self.decay_after:
            multiplier *= math.sqrt(self.decay_after / max(step, self.decay_after))
        if self.cooldown:
            multiplier *= min(max(time_left / self.cooldown, _MIN_COOLDOWN), 1.0)
        return multiplier


class Adam(torch.optim.Optimizer):
    """AdamW with a clipped gradient. It launches as many kernels for any number of tensors, and
    never waits for the device. `lr_scales` multiply the rate of each tensor.
    """

    def __init__(
        self,
        tensors: Sequence[Tensor],
        lr: float,
        weight_decay: float = 0.0,
        betas: tuple[float, float] = (0.9, 0.999),
        lr_scales: Sequence[float] | None = None,
    ) -> None:
        super().__init__(list(tensors), {"lr": lr, "weight_decay": weight_decay})
        self.tensors, self.betas, self.lr_scales = list(tensors), betas, lr_scales
        self.reset()

    def reset(self) -> None:
        """Start the moments and the warmup again."""
        self.steps, self._moments = 0, list[Tensor]()

    def state_dict(self) -> dict[str, Any]:
        return {"lr": self.param_groups[0]["lr"], "steps": self.steps, "moments": self._moments}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.param_groups[0]["lr"], self.steps = state_dict["lr"], state_dict["steps"]
        self._moments = [m.to(self.tensors[0].device, copy=True) for m in state_dict["moments"]]

    def _parts(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([tensor.numel() for tensor in self.tensors])
        return [part.view_as(tensor) for part, tensor in zip(parts, self.tensors, strict=True)]

    @torch.no_grad()
    def move(self, update: Tensor) -> None:
        parts = zip(self._parts(update), self.tensors, strict=True)
        torch._foreach_add_(self.tensors, [part.to(tensor.device) for part, tensor in parts])

    @torch.no_grad()
    def apply(self, gradient: Tensor, lr_multiplier: float = 1.0) -> Tensor:
        """Take a step. Afterwards `gradient` holds the update that was added to the weights.

        Returns the update's mean square. If the gradient is not finite that is NaN, and neither the
        weights nor the moments have changed.
        """
        self._moments = self._moments or [torch.zeros_like(gradient) for _ in range(2)]
        self.steps += 1
        (mean, square), (beta1, beta2), options = self._moments, self.betas, self.param_groups[0]
        norm = torch.linalg.vector_norm(gradient)
        taken = norm.isfinite().float()
        gradient.mul_(MAX_GRAD_NORM / norm.clamp_min(MAX_GRAD_NORM)).nan_to_num_(0, 0, 0)
        mean.lerp_(gradient, taken * (1 - beta1))
        square.lerp_(gradient.square_(), taken * (1 - beta2))
        spread = torch.div(square, 1 - beta2**self.steps, out=gradient).sqrt_().add_(EPS)
        lr = lr_multiplier * options["lr"]
        update = torch.div(mean, spread, out=gradient).mul_(taken * (-lr / (1 - beta1**self.steps)))
        if self.lr_scales:
            torch._foreach_mul_(self._parts(update), list(self.lr_scales))
        if decay := options["weight_decay"]:
            factor = 1 - taken * (lr * decay)
            for device in {tensor.device for tensor in self.tensors}:
                if matrices := [t for t in self.tensors if t.dim() > 1 and t.device == device]:
                    torch._foreach_mul_(matrices, factor.to(device))
        self.move(update)
        moved: Tensor = torch.linalg.vector_norm(update).square() / len(update)
        return moved.where(norm.isfinite(), math.nan)

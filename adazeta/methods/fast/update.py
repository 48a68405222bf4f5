"""The default recipe's update: Adam on one flat vector, with a rate for each kind of tensor."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.nn.inject import adapter_parameters, require_installation
from adazeta.nn.linear_tt import CORE_SIZE, STARTS_AT_ZERO, LinearTT
from adazeta.nn.lora import LoRA

DEFAULT_LR = 6e-3
_CLASSIFIER_LR = 2e-3  # at the other rate, an encoder with a new head never leaves chance
RULE = "adam"  # in a checkpoint, it tells this update's state from an earlier release's

_MOMENTUM, _MEMORY, _FLOOR = 0.8, 0.99, 1e-8
_LARGEST_NORM = 1.0
# Adam moves every entry about as far, and a layer sums over its inputs. So a `down` and a head,
# which read the model's wide states, get the rate times these over the root of that width.
_DOWN, _HEAD = 3.0, 10.0
# A train's cores move by their size, but for the one that sets how much it adds.
_CORE, _ZERO_CORE = 4.0 * CORE_SIZE, CORE_SIZE**-5


def default_lr(model: nn.Module) -> float:
    return _CLASSIFIER_LR if require_installation(model).heads else DEFAULT_LR


def _relative_rates(model: nn.Module) -> list[float]:
    rates: dict[Tensor, float] = {}
    for adapter in model.modules():
        if isinstance(adapter, LoRA):
            rates[adapter.up] = 1 / adapter.scale
            rates[adapter.down] = _DOWN / math.sqrt(adapter.down.shape[1])
        elif isinstance(adapter, LinearTT):
            rates |= dict.fromkeys(adapter.cores, _CORE)
            rates[adapter.cores[STARTS_AT_ZERO]] = _ZERO_CORE
    return [
        rates.get(tensor, _HEAD / math.sqrt(tensor.shape[-1]) if tensor.dim() > 1 else 1.0)
        for tensor in adapter_parameters(model)
    ]


class Update(torch.optim.Optimizer):
    """It launches as many kernels for any number of adapters, and never waits for the device."""

    def __init__(self, model: nn.Module, lr: float, weight_decay: float) -> None:
        options = {"lr": lr, "weight_decay": weight_decay, "rule": RULE, "steps": 0}
        super().__init__(adapter_parameters(model), options)
        self._rates = _relative_rates(model)
        self._sizes = [tensor.numel() for tensor in self.options["params"]]

    @property
    def options(self) -> dict[str, Any]:
        return self.param_groups[0]

    @property
    def steps(self) -> int:
        return int(self.options["steps"])

    def _moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        state = self.state[self.options["params"][0]]
        if "mean" not in state:
            state.update(mean=torch.zeros_like(like), square=torch.zeros_like(like))
        return state["mean"], state["square"]

    def forget(self) -> None:
        """Start the moments and the warm-up again, as after a return to earlier weights."""
        state = self.state[self.options["params"][0]]
        state.pop("mean", None)
        state.pop("square", None)
        self.options["steps"] = 0

    @torch.no_grad()
    def apply(self, gradient: Tensor, pace: float) -> Tensor:
        """Step at `pace` times the rate. `gradient` is overwritten.

        Returns the mean square of the move. If the gradient is not finite that is NaN, and neither
        the weights nor the moments have changed.
        """
        (mean, square), tensors = self._moments(gradient), self.options["params"]
        self.options["steps"] += 1
        norm = torch.linalg.vector_norm(gradient)
        taken = norm.isfinite().float()
        gradient.mul_(_LARGEST_NORM / norm.clamp_min(_LARGEST_NORM)).nan_to_num_(0, 0, 0)
        mean.lerp_(gradient, taken * (1 - _MOMENTUM))
        square.lerp_(gradient.square_(), taken * (1 - _MEMORY))
        spread = torch.div(square, 1 - _MEMORY**self.steps, out=gradient).sqrt_().add_(_FLOOR)
        rate = pace * self.options["lr"]
        move = torch.div(mean, spread, out=gradient).mul_(
            taken * (-rate / (1 - _MOMENTUM**self.steps))
        )
        parts = [part.view_as(t) for part, t in zip(move.split(self._sizes), tensors, strict=True)]
        torch._foreach_mul_(parts, self._rates)
        if decay := self.options["weight_decay"]:
            matrices = [tensor for tensor in tensors if tensor.dim() > 1]
            torch._foreach_mul_(matrices, 1 - taken * (rate * decay))
        torch._foreach_add_(tensors, parts)
        moved: Tensor = torch.linalg.vector_norm(move).square() / len(move)
        return moved.where(norm.isfinite(), math.nan)

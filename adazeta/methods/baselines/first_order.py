"""What the baselines that use plain AdamW share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.task import Row, Task
from adazeta.engine.engine import Engine
from adazeta.errors import InputError
from adazeta.methods.learner import Learner, Setup, StepReport, Weights, cool_down
from adazeta.methods.method import Method
from adazeta.optim.zo import decay_groups
from adazeta.runtime.launcher import launched
from adazeta.settings import TrainSettings

# Sets each trained tensor's `grad` to the gradient of the rows' mean loss. Returns that loss.
Gradient = Callable[[Sequence[Row]], Tensor]


_LARGEST_NORM = 1.0


def by_autograd(setup: Setup, backward: Callable[[Sequence[Example]], Tensor]) -> Gradient:
    if setup.task.compares:
        raise InputError("On the plain path, preferences need --recipe forward.")
    return lambda rows: backward(setup.objective.examples(rows))


class AdamWLearner(Learner):
    def __init__(
        self,
        setup: Setup,
        engine: Engine,
        trained: Weights,
        optimizer: torch.optim.AdamW,
        gradient: Gradient,
        cools: bool = False,
    ) -> None:
        super().__init__(setup, engine, trained, optimizer)
        self.gradient, self.cools = gradient, cools

    def step(self, rows: Sequence[Row], time_left: float) -> StepReport:
        loss = float(self.gradient(rows))
        full_rate = self.lr
        rate = full_rate * (cool_down(time_left) if self.cools else 1.0)
        finite = math.isfinite(torch.nn.utils.clip_grad_norm_(self.trained, _LARGEST_NORM))
        if finite:
            self._set_rate(rate)
            self.optimizer.step()
            self._set_rate(full_rate)
        self.optimizer.zero_grad()
        return StepReport(loss if finite else math.nan, rate)

    def _set_rate(self, rate: float) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = rate


@dataclass(frozen=True, kw_only=True)
class FirstOrder(Method):
    has_ranks: ClassVar[bool] = False

    def check(self, settings: TrainSettings, task: Task) -> None:
        name = f"--method {settings.method}"
        if task.rewarded:
            raise InputError(
                f"{name} needs a gradient, and a --reward has none. Leave out --method."
            )
        if settings.objective != "loss" or settings.queries or settings.eps:
            raise InputError(
                f"{name} uses gradients: --objective, --queries and --eps do not apply."
            )
        super().check(settings, task)
        if launched()[1] > 1 and not self.has_ranks:
            raise InputError(f"{name} runs in one process. Start it without a launcher.")

    def dtype(self, device: torch.device) -> str | None:
        """Autograd runs on torch's own 16-bit matmul, which most processors only emulate."""
        return "float32" if device.type == "cpu" else None

    def adamw(self, setup: Setup, tensors: Sequence[Tensor], stack: ExitStack) -> torch.optim.AdamW:
        for tensor in tensors:
            stack.callback(tensor.requires_grad_, tensor.requires_grad)
            tensor.requires_grad_(True)
        groups = decay_groups(tensors, self.decay(setup.settings))
        return torch.optim.AdamW(groups, self.rate(setup.settings) or 0.0)

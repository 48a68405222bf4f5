"""The methods that have a backward pass: LoRA and full fine-tuning, under AdamW."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.task import Row, Task
from adazeta.engine.backward import Backward
from adazeta.engine.base import Engine
from adazeta.errors import InputError
from adazeta.methods import weights
from adazeta.methods.base import Learner, Method, Setup, StepReport, Weights, cool_down
from adazeta.nn.inject import adapter_parameters
from adazeta.nn.sites import block_layers
from adazeta.optim.zo import decay_groups
from adazeta.runtime.launcher import launched
from adazeta.settings import TrainSettings

# Adds the gradient of the examples' mean loss to each tensor's `grad`, and returns that loss.
Gradient = Callable[[Sequence[Example]], Tensor]

_LARGEST_NORM = 1.0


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
        self.engine.release()  # a validation's buffers would lie beside the activations
        with torch.enable_grad():
            loss = float(self.gradient(self.setup.objective.examples(rows)))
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
        if launched()[1] > 1:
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


@dataclass(frozen=True, kw_only=True)
class LoRA(FirstOrder):
    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        config = weights.lora_config(setup.settings)
        if config.target_modules is None:
            sites = weights.saved_sites(setup) or block_layers(setup.model)
            config = replace(config, target_modules=sites or None)
        trained = weights.adapters(setup, config)
        engine = setup.open_engine(stack, in_place=True)
        optimizer = self.adamw(setup, adapter_parameters(setup.model), stack)
        gradient = Backward(setup.model, setup.budget, engine)
        return AdamWLearner(setup, engine, trained, optimizer, gradient, setup.settings.lr is None)


@dataclass(frozen=True, kw_only=True)
class FullFineTuning(FirstOrder):
    def check(self, settings: TrainSettings, task: Task) -> None:
        super().check(settings, task)
        weights.check_all_weights(settings)
        if settings.max_memory:
            raise InputError("--method ft does not take --max-memory. Use --method lora.")
        if settings.dtype not in ("auto", "float32"):
            raise InputError("--method ft needs --dtype float32: AdamW's steps would round away.")

    def dtype(self, device: torch.device) -> str:
        return "float32"

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        trained = weights.all_weights(setup)
        engine = setup.open_engine(stack, in_place=True)
        optimizer = self.adamw(setup, list(trained.tensors.values()), stack)
        return AdamWLearner(
            setup, engine, trained, optimizer, Backward(setup.model, setup.budget, engine)
        )

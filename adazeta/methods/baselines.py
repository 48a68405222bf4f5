"""The baselines that take gradients: LoRA as peft trains it, all the weights, a linear probe."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.sampling import sample
from adazeta.data.task import Task
from adazeta.engine.engine import Engine
from adazeta.engine.gradients import AutogradGradients, Gradients, ScoreGradients
from adazeta.errors import InputError
from adazeta.methods import targets
from adazeta.methods.lora import GradientLearner, adapter_gradients
from adazeta.methods.losses import RowLoss
from adazeta.methods.method import Learner, Method, Setup
from adazeta.methods.targets import Weights
from adazeta.nn.record import AdapterRecord, fingerprint
from adazeta.nn.sites import block_layers
from adazeta.optim.adam import Adam
from adazeta.runtime.launcher import launched
from adazeta.settings import TrainSettings

_CACHED_FLOATS = 1 << 26
_STANDARDIZING_ROWS = 128


def _under_adamw(setup: Setup, engine: Engine, weights: Weights, gradients: Gradients) -> Learner:
    optimizer = Adam(gradients.trained, setup.plan.lr or 0.0, setup.plan.weight_decay)
    return GradientLearner(setup, engine, weights, gradients, optimizer)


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


@dataclass(frozen=True, kw_only=True)
class PeftLoRA(FirstOrder):
    """On every linear layer of every block, under plain AdamW."""

    has_ranks = True

    def dtype(self, device: torch.device) -> str | None:
        return None

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        model, config = setup.model, setup.adapters.lora_config()
        if config.target_modules is None:
            config = replace(config, target_modules=block_layers(model) or None)
        weights = targets.adapters(model, setup.adapters, config)
        engine = setup.open_engine(stack, in_place=True)
        gradients = adapter_gradients(model, engine, setup.budget)
        return _under_adamw(setup, engine, weights, gradients)


@dataclass(frozen=True, kw_only=True)
class FullFineTuning(FirstOrder):
    def check(self, settings: TrainSettings, task: Task) -> None:
        super().check(settings, task)
        targets.check_all_weights(settings)
        if settings.max_memory:
            raise InputError("--method ft does not take --max-memory. Use --method lora.")
        if settings.dtype not in ("auto", "float32"):
            raise InputError("--method ft needs --dtype float32: AdamW's steps would round away.")

    def dtype(self, device: torch.device) -> str:
        return "float32"

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        model, budget = setup.model, setup.budget
        weights = targets.all_weights(model, setup.adapters)
        engine = setup.open_engine(stack, in_place=True, floats=True)
        gradients = AutogradGradients(list(weights.tensors.values()), model, budget, engine)
        return _under_adamw(setup, engine, weights, gradients)


class ProbeEngine(Engine):
    def __init__(self, inner: Engine, classes: int, has_encoder: bool = False) -> None:
        self.inner, self.description = inner, inner.description
        self.matmul = inner.matmul
        self._cache: dict[tuple[int, ...], Tensor] = {}
        zeros = torch.zeros_like(self.features([Example([0], [[0]], source=[0] * has_encoder)])[0])
        self.tensors = {
            "weight": zeros.repeat(classes, 1),
            "bias": zeros.new_zeros(classes),
            "mean": zeros.clone(),
            "spread": zeros + 1,
        }

    def features(self, examples: Sequence[Example]) -> Tensor:
        keys = [(*example.source, *example.prompt) for example in examples]
        missing = {k: e for k, e in zip(keys, examples, strict=True) if k not in self._cache}
        found = {}
        if missing:
            rows = self.inner.features(list(missing.values()))
            found = dict(zip(missing, rows, strict=True))
            if len(self._cache) * rows.shape[1] < _CACHED_FLOATS:
                self._cache |= found
        return torch.stack([found[key] if key in found else self._cache[key] for key in keys])

    def release(self) -> None:
        self.inner.release()

    def standardize(self, examples: Sequence[Example]) -> None:
        """Hidden states have a large common part and a few huge dimensions, which slow descent."""
        features = self.features(examples)
        self.tensors["mean"].copy_(features.mean(0))
        self.tensors["spread"].copy_(features.std(0, correction=0).clamp_min(1e-4))

    def scores(self, examples: Sequence[Example]) -> Tensor:
        t = self.tensors
        return (self.features(examples) - t["mean"]) / t["spread"] @ t["weight"].T + t["bias"]


@dataclass(frozen=True, kw_only=True)
class LinearProbe(FirstOrder):
    """A linear classifier on a frozen model's features."""

    def check(self, settings: TrainSettings, task: Task) -> None:
        super().check(settings, task)
        targets.refuse_adapter_flags(settings)
        if not task.has_fixed_answers:
            raise InputError(
                f"--method linear-probe classifies, and this is a {task.public_kind} task."
            )

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        model, task = setup.model, setup.task
        targets.refuse_adapters(model, setup.adapters)
        record = AdapterRecord(kind="probe", base_model=fingerprint(model))
        engine = setup.open_engine(stack, in_place=True, floats=True)
        probe = ProbeEngine(engine, task.outputs, task.head == "seq2seq")
        rows = sample(setup.train.rows, _STANDARDIZING_ROWS, setup.plan.seed)
        probe.standardize(RowLoss(setup).examples(rows))
        gradients = ScoreGradients([probe.tensors["weight"], probe.tensors["bias"]], probe)
        return _under_adamw(setup, probe, Weights(probe.tensors, record), gradients)

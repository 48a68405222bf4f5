"""Full fine-tuning under AdamW."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass

import torch

from adazeta.data.task import Task
from adazeta.engine.autograd import Backward
from adazeta.errors import InputError
from adazeta.methods import weights
from adazeta.methods.baselines.first_order import AdamWLearner, FirstOrder, by_autograd
from adazeta.methods.learner import Learner, Setup
from adazeta.settings import TrainSettings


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
            setup,
            engine,
            trained,
            optimizer,
            by_autograd(setup, Backward(setup.model, setup.budget, engine)),
        )

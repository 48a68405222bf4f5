"""A linear classifier on a frozen model's features."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.sampling import sample
from adazeta.data.task import Task
from adazeta.engine.engine import Engine
from adazeta.engine.layers.losses import row_losses
from adazeta.errors import InputError
from adazeta.methods import weights
from adazeta.methods.baselines.first_order import AdamWLearner, FirstOrder, by_autograd
from adazeta.methods.learner import Learner, Setup, Weights
from adazeta.nn.identity import fingerprint
from adazeta.nn.record import AdapterRecord
from adazeta.settings import TrainSettings

_CACHED_FLOATS = 1 << 26
_STANDARDIZING_ROWS = 128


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

    def gradient(self, examples: Sequence[Example]) -> Tensor:
        loss = row_losses(self.scores(examples), examples).mean()
        loss.backward()
        return loss.detach()


@dataclass(frozen=True, kw_only=True)
class LinearProbe(FirstOrder):
    def check(self, settings: TrainSettings, task: Task) -> None:
        super().check(settings, task)
        weights.refuse_adapter_flags(settings)
        if not task.has_fixed_answers:
            raise InputError(
                f"--method linear-probe classifies, and this is a {task.public_kind} task."
            )

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        weights.refuse_adapters(setup)
        record = AdapterRecord(kind="probe", base_model=fingerprint(setup.model))
        probe = ProbeEngine(
            setup.open_engine(stack, in_place=True),
            setup.task.outputs,
            setup.task.head == "seq2seq",
        )
        rows = sample(setup.rows, _STANDARDIZING_ROWS, setup.settings.seed)
        probe.standardize(setup.objective.examples(rows))
        optimizer = self.adamw(setup, [probe.tensors["weight"], probe.tensors["bias"]], stack)
        return AdamWLearner(
            setup,
            probe,
            Weights(probe.tensors, record),
            optimizer,
            by_autograd(setup, probe.gradient),
        )

"""MeZO and Sparse-MeZO: probe all of the model's weights, in place."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass

from adazeta.data.task import Task
from adazeta.methods import weights
from adazeta.methods.learner import Learner, Setup
from adazeta.methods.method import Method
from adazeta.methods.paper import ZerothOrderLearner, probe_size
from adazeta.optim.in_place import InPlaceZOOptimizer
from adazeta.optim.zo import decay_groups
from adazeta.settings import TrainSettings


@dataclass(frozen=True, kw_only=True)
class MeZO(Method):
    sparsity: float = 0.0  # the share of each tensor, largest first, that is left alone

    def check(self, settings: TrainSettings, task: Task) -> None:
        super().check(settings, task)
        weights.check_all_weights(settings)

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        settings, trained = setup.settings, weights.all_weights(setup)
        engine = setup.open_engine(stack, in_place=True)
        optimizer = InPlaceZOOptimizer(
            decay_groups(trained.tensors.values(), self.decay(settings)),
            self.rate(settings) or 0.0,
            probe_size(settings),
            settings.seed,
            queries=settings.queries or 1,
            backend=settings.backend,
            sparsity=self.sparsity,
        )
        return ZerothOrderLearner(setup, engine, trained, optimizer)

"""The paper's Algorithm 1: probe all the adapters' weights at once, with growing queries."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import fmean

import torch

from adazeta.data.sampling import steps_per_epoch
from adazeta.data.task import Row
from adazeta.methods import weights
from adazeta.methods.learner import LateReport, Learner, Setup, StepReport, report_on
from adazeta.methods.method import Method
from adazeta.nn.config import AdapterConfig
from adazeta.nn.inject import adapter_parameters
from adazeta.optim.schedule import QuerySchedule
from adazeta.optim.zo import ZOOptimizer, decay_groups
from adazeta.settings import TrainSettings


def probe_size(settings: TrainSettings) -> float:
    """A metric only moves when an answer changes, so its probes are larger."""
    return settings.eps or (
        1e-3 if settings.objective == "loss" and settings.reward is None else 2e-2
    )


def query_plan(setup: Setup, grows: bool) -> int | QuerySchedule:
    settings = setup.settings
    if settings.queries is None and grows:
        return QuerySchedule(steps_per_epoch(len(setup.rows), settings.rows_per_step))
    return settings.queries or 1


class ZerothOrderLearner(Learner):
    optimizer: ZOOptimizer

    def _own_rows(self, rows: Sequence[Row]) -> Sequence[Row]:
        if self.setup.ranks.size == 1:
            return rows
        by_rows = self.setup.settings.objective != "f1"  # F1 is no mean over rows
        own = self.optimizer._share_out(self.setup.ranks, len(rows), by_rows)
        return rows[own.start : own.stop]

    def step(self, rows: Sequence[Row], time_left: float) -> StepReport | LateReport:
        own = self._own_rows(rows)
        closure = self.setup.objective.closure(self.engine, own) if own else lambda: 0.0
        loss, lr = torch.as_tensor(self.optimizer.step(closure)), self.lr

        def finish(figures: list[float]) -> StepReport:
            grads = figures[1:]
            moved_squared = fmean(lr * grad * lr * grad for grad in grads) / len(grads)
            return StepReport(figures[0], lr, grads, moved_squared)

        grads = self.optimizer.projected_grads
        return report_on(torch.cat([loss.to(grads).view(1), grads]), finish)


@dataclass(frozen=True, kw_only=True)
class Paper(Method):
    """On tensor trains it is AdaZeta, and on LoRA it is MeZO-LoRA."""

    config: Callable[[TrainSettings], AdapterConfig]

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        settings = setup.settings
        trained = weights.adapters(setup, self.config(settings))
        optimizer = ZOOptimizer(
            decay_groups(adapter_parameters(setup.model), self.decay(settings)),
            self.rate(settings) or 0.0,
            probe_size(settings),
            settings.seed,
            queries=query_plan(setup, grows=setup.task.head == "causal"),  # as in the paper
            backend=settings.backend,
        )
        return ZerothOrderLearner(setup, setup.open_engine(stack), trained, optimizer)

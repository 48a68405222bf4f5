"""The methods that probe a batch's loss in two signs: the paper's Algorithm 1, and MeZO."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import fmean

import torch

from adazeta.data.sampling import steps_per_epoch
from adazeta.data.task import Row, Task
from adazeta.engine.engine import Engine
from adazeta.engine.lanes import LaneEngine
from adazeta.errors import InputError
from adazeta.methods import targets
from adazeta.methods.losses import KeepGeneral, RowLoss
from adazeta.methods.method import (
    Learner,
    Method,
    PendingReport,
    Setup,
    StepReport,
    report_on,
)
from adazeta.methods.rewards import objective_of
from adazeta.methods.targets import AdapterFlags, Weights
from adazeta.nn.config import AdapterConfig
from adazeta.nn.inject import adapter_parameters
from adazeta.optim.in_place import InPlaceZOOptimizer
from adazeta.optim.schedule import QuerySchedule
from adazeta.optim.zo import Closure, ZOOptimizer, decay_groups
from adazeta.settings import TrainSettings


def _probe_size(setup: Setup) -> float:
    """A metric only moves when an answer changes, so its probes are larger."""
    is_smooth = setup.plan.objective == "loss" and not setup.task.rewarded
    return setup.plan.eps or (1e-3 if is_smooth else 2e-2)


def _queries(setup: Setup, grows: bool) -> int | QuerySchedule:
    if setup.plan.queries is None and grows:
        return QuerySchedule(steps_per_epoch(len(setup.train.rows), setup.plan.batch_size))
    return setup.plan.queries or 1


def probing_engine(setup: Setup, stack: ExitStack) -> Engine:
    """A probe is smaller than the rounding to bytes, and survives it only in a pair of lanes."""
    engine = setup.open_engine(stack)
    if isinstance(engine, LaneEngine) and not engine.has_lanes:
        engine.use_integers(False)
    return engine


class ZerothOrderLearner(Learner):
    optimizer: ZOOptimizer

    def __init__(
        self, setup: Setup, engine: Engine, weights: Weights, optimizer: ZOOptimizer
    ) -> None:
        super().__init__(setup, engine, weights, optimizer)
        plan = setup.plan
        self.objective = objective_of(setup)
        self.general = KeepGeneral(setup) if plan.general_rows else None

    def _own_rows(self, rows: Sequence[Row]) -> Sequence[Row]:
        if self.ranks.size == 1:
            return rows
        by_rows = self.plan.objective != "f1"  # F1 is no mean over rows
        own = self.optimizer._share_out(self.ranks, len(rows), by_rows)
        return rows[own.start : own.stop]

    def _closure(self, rows: Sequence[Row], number: int) -> Closure:
        if not (rows := self._own_rows(rows)):
            return lambda: 0.0
        if self.general and isinstance(self.objective, RowLoss):  # its chats count as more rows
            chats = self.general.examples(self.engine, number)
            return self.engine.closure([*self.objective.examples(rows), *chats])
        return self.objective.closure(self.engine, rows)

    def step(
        self, rows: Sequence[Row], number: int, time_left: float
    ) -> StepReport | PendingReport:
        loss, lr = torch.as_tensor(self.optimizer.step(self._closure(rows, number))), self.lr

        def finish(figures: list[float]) -> StepReport:
            grads = figures[1:]
            moved_squared = fmean(lr * grad * lr * grad for grad in grads) / len(grads)
            return StepReport(figures[0], lr, grads, moved_squared)

        grads = self.optimizer.projected_grads
        return report_on(torch.cat([loss.to(grads).view(1), grads]), finish)


def at_a_fixed_rate(
    setup: Setup, engine: Engine, weights: Weights, usual_eps: float | None, grows: bool
) -> Learner:
    """Algorithm 1 on all the adapters' weights."""
    plan = setup.plan
    optimizer = ZOOptimizer(
        decay_groups(adapter_parameters(setup.model), plan.weight_decay),
        plan.lr or 0.0,
        plan.eps or usual_eps or _probe_size(setup),
        plan.seed,
        queries=_queries(setup, grows),
        backend=setup.adapters.backend,
    )
    return ZerothOrderLearner(setup, engine, weights, optimizer)


@dataclass(frozen=True, kw_only=True)
class ZerothOrder(Method):
    def check(self, settings: TrainSettings, task: Task) -> None:
        super().check(settings, task)
        if settings.keep_general and (
            task.compares or task.rewarded or settings.objective != "loss"
        ):
            raise InputError(
                "With forward passes alone, --keep-general is for learning answers by their loss."
            )


@dataclass(frozen=True, kw_only=True)
class Paper(ZerothOrder):
    """Probes all the adapters' weights at once. On tensor trains it is AdaZeta, and on LoRA it is
    MeZO-LoRA.
    """

    config: Callable[[AdapterFlags], AdapterConfig]

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        weights = targets.adapters(setup.model, setup.adapters, self.config(setup.adapters))
        grows = setup.task.head == "causal"  # as in the paper
        return at_a_fixed_rate(setup, probing_engine(setup, stack), weights, None, grows)


@dataclass(frozen=True, kw_only=True)
class MeZO(ZerothOrder):
    """Probes all of the model's weights, in place."""

    sparsity: float = 0.0  # the share of each tensor, largest first, that is left alone

    def check(self, settings: TrainSettings, task: Task) -> None:
        super().check(settings, task)
        targets.check_all_weights(settings)

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        plan, weights = setup.plan, targets.all_weights(setup.model, setup.adapters)
        engine = setup.open_engine(stack, in_place=True, floats=True)
        optimizer = InPlaceZOOptimizer(
            decay_groups(weights.tensors.values(), plan.weight_decay),
            plan.lr or 0.0,
            _probe_size(setup),
            plan.seed,
            queries=plan.queries or 1,
            backend=setup.adapters.backend,
            sparsity=self.sparsity,
        )
        return ZerothOrderLearner(setup, engine, weights, optimizer)

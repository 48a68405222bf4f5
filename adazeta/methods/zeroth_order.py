"""The methods that take forward passes alone: the paper's Algorithm 1, `forward`, and MeZO."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from adazeta.data.sampling import steps_per_epoch
from adazeta.data.task import Row, Task
from adazeta.engine.caching import TailEngine, tail_of, with_cache
from adazeta.engine.engine import Engine
from adazeta.engine.lanes import LaneEngine
from adazeta.errors import InputError
from adazeta.methods import targets
from adazeta.methods.losses import KeepGeneral, RowLoss
from adazeta.methods.method import (
    Learner,
    LearnerState,
    Method,
    PendingReport,
    Setup,
    StepReport,
    awaited,
    report_on,
)
from adazeta.methods.rewards import objective_of
from adazeta.methods.targets import NO_FLAGS, AdapterFlags, Weights
from adazeta.models.structure import structure_of
from adazeta.nn import sites
from adazeta.nn.config import AdapterConfig, TTAdapterConfig
from adazeta.nn.inject import adapter_parameters, installation
from adazeta.optim.in_place import InPlaceZOOptimizer
from adazeta.optim.schedule import QuerySchedule
from adazeta.optim.zo import Closure, ZOOptimizer, decay_groups
from adazeta.settings import TrainSettings

logger = logging.getLogger(__name__)

FORWARD_RANK = 8  # a probe's noise does not grow with the rank, and a larger one can learn more
_TRAIN_EPS = 0.004  # 16 bits would drown a smaller probe
_CPU_TOKENS = 512  # in a pass. More queries would fill a larger one, and be no faster for it.
_TAIL_QUERIES = 16  # for each that the schedule asks for
_LR_AFTER_NO_GAIN = 0.7
_TAIL_LEAST_LR = 0.5  # two validations with no gain bring the rate below it


def _probe_size(setup: Setup) -> float:
    """A metric only moves when an answer changes, so its probes are larger."""
    is_smooth = setup.plan.objective == "loss" and not setup.task.rewarded
    return setup.plan.eps or (1e-3 if is_smooth else 2e-2)


def _queries(setup: Setup, grows: bool) -> int | QuerySchedule:
    if setup.plan.queries is None and grows:
        return QuerySchedule(steps_per_epoch(len(setup.train.rows), setup.plan.batch_size))
    return setup.plan.queries or 1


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
        model, plan = setup.model, setup.plan
        weights = targets.adapters(model, setup.adapters, self.config(setup.adapters))
        optimizer = ZOOptimizer(
            decay_groups(adapter_parameters(model), plan.weight_decay),
            plan.lr or 0.0,
            _probe_size(setup),
            plan.seed,
            queries=_queries(setup, grows=setup.task.head == "causal"),  # as in the paper
            backend=setup.adapters.backend,
        )
        return ZerothOrderLearner(setup, setup.open_engine(stack), weights, optimizer)


@dataclass(frozen=True, kw_only=True)
class MeZO(ZerothOrder):
    """Probes all of the model's weights, in place."""

    sparsity: float = 0.0  # the share of each tensor, largest first, that is left alone

    def check(self, settings: TrainSettings, task: Task) -> None:
        super().check(settings, task)
        targets.check_all_weights(settings)

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        plan, weights = setup.plan, targets.all_weights(setup.model, setup.adapters)
        engine = setup.open_engine(stack, in_place=True)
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


def forward_config(model: Any, flags: AdapterFlags = NO_FLAGS) -> AdapterConfig:
    """Linear tensor trains in the upper half of the blocks, so that the lower half runs once for
    all the probes. Where those have no place, the paper's adapters.
    """
    if held := installation(model):
        return held.config
    paths = flags.sites(model, lambda: sites.widening_layers(model))
    if paths is None and structure_of(model) is not None:
        widening = sites.widening_layers(model)
        paths = sites.in_blocks(model, widening, lambda depth: range(depth // 2, depth))
    if paths and not targets.are_linear(model, paths):
        return flags.tt_config()
    return TTAdapterConfig(linear=True, rank=flags.rank or FORWARD_RANK, target_modules=paths)


def _forward_optimizer(setup: Setup, weights: Weights, tensors: Sequence[Tensor]) -> ZOOptimizer:
    plan, is_linear = setup.plan, weights.record.kind == "linear-tt"
    return ZOOptimizer(
        decay_groups(tensors, plan.weight_decay),
        "auto" if plan.lr is None else plan.lr,
        plan.eps or (_TRAIN_EPS if is_linear else _probe_size(setup)),
        plan.seed,
        queries=_queries(setup, grows=True),
        backend=setup.adapters.backend,
    )


def _first_engine(setup: Setup, engine: Engine, weights: Weights) -> Engine:
    """There is no tail stage with --lr, which would not suit both stages; where a probe writes
    answers, which takes the whole model; or on the paper's adapters, which act even untrained.
    """
    if not isinstance(engine, LaneEngine):
        return engine
    if setup.plan.lr is not None or setup.plan.samples or weights.record.kind == "tt":
        return with_cache(engine)
    return tail_of(engine) or with_cache(engine)


class ForwardLearner(ZerothOrderLearner):
    """The paper's probes, at a rate and a size that are found. Its groups' `lr` multiplies that
    rate, unless --lr gives the rate itself.

    A run first trains the model's tail alone, where a query costs little. Once validations show
    that to gain no more, it goes on with all the adapters.
    """

    caches_batches = True  # the engine keeps what the lower blocks have made of them

    def __init__(self, setup: Setup, engine: Engine, weights: Weights) -> None:
        model, budget = setup.model, setup.budget
        if model.device.type == "cpu":
            budget.tokens = min(budget.tokens, _CPU_TOKENS)
        engine, self._all = _first_engine(setup, engine, weights), adapter_parameters(model)
        tensors = engine.trained if isinstance(engine, TailEngine) else self._all
        super().__init__(setup, engine, weights, _forward_optimizer(setup, weights, tensors))
        queries = self.optimizer.queries  # a number, if --queries gives one
        self._schedule = queries if isinstance(queries, QuerySchedule) else None
        if isinstance(engine, TailEngine) and self._schedule:
            self.optimizer._start_boldly()

    def _train_all_adapters(self) -> None:
        assert isinstance(self.engine, TailEngine)
        self.engine = with_cache(self.engine.inner)
        self.optimizer = _forward_optimizer(self.setup, self.weights, self._all)

    def state(self) -> LearnerState:
        stage = "tail" if isinstance(self.engine, TailEngine) else None
        return replace(super().state(), stage=stage)

    def restore(self, state: LearnerState) -> None:
        if isinstance(self.engine, TailEngine) and state.stage != "tail":
            self._train_all_adapters()
        self.engine.release()  # what it has kept may be of other weights
        if state.stage == "tail" and not isinstance(self.engine, TailEngine):  # on another device
            logger.warning("The last block cannot run alone here. Going on with all the adapters.")
            state = LearnerState(None)
        super().restore(state)

    def validated(self, improved: bool) -> bool:
        super().validated(improved)
        if self.plan.tunes_lr and not improved:
            self.set_lr(self.lr * _LR_AFTER_NO_GAIN)
        if len(self.trained) == len(self._all) or self.lr >= _TAIL_LEAST_LR:
            return False
        logger.info("The last block alone gains no more. Going on with all the adapters.")
        self.fall_back()
        self._train_all_adapters()
        self.keep_as_fallback()
        return True

    def step(self, rows: Sequence[Row], number: int, time_left: float) -> StepReport:
        if not self.plan.tunes_lr:
            return awaited(super().step(rows, number, time_left))
        if self._schedule and isinstance(self.engine, TailEngine):
            self.optimizer.queries = _TAIL_QUERIES * self._schedule(self.optimizer.steps)
        usual = self.lr
        try:
            self.set_lr(usual * self.plan.schedule.lr_multiplier(number, time_left))
            report = awaited(super().step(rows, number, time_left))
        finally:
            self.set_lr(usual)
        # Its steps are never longer than its probes, so their sum says nothing of a blow-up.
        return replace(report, lr=self.optimizer.found_lr * report.lr, moved_squared=0.0)


@dataclass(frozen=True, kw_only=True)
class Forward(ZerothOrder):
    """AdaZeta at its best: linear tensor trains, and no rate to tune."""

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        model = setup.model
        weights = targets.adapters(model, setup.adapters, forward_config(model, setup.adapters))
        return ForwardLearner(setup, setup.open_engine(stack), weights)

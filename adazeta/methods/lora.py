"""The default recipe: LoRAs, exact gradients and Adam (docs/recipes.md)."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.data.example import Example
from adazeta.data.task import Row
from adazeta.engine.caching import with_cache
from adazeta.engine.engine import Engine
from adazeta.engine.gradients import AutogradGradients, Gradients, SweepGradients
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.reference import kl_divergences, with_teachers
from adazeta.methods import targets
from adazeta.methods.losses import BatchLoss, KeepGeneral, loss_and_gradient
from adazeta.methods.method import Learner, Method, PendingReport, Setup, StepReport, report_on
from adazeta.methods.rewards import PolicyGradient, objective_of
from adazeta.methods.targets import NO_FLAGS, AdapterFlags, Weights
from adazeta.models.budget import Budget
from adazeta.models.structure import linear_layers, structure_of
from adazeta.nn import sites
from adazeta.nn.config import AdapterConfig, LoraConfig, TTAdapterConfig, kind_of
from adazeta.nn.inject import adapter_parameters, installation, require_installation
from adazeta.nn.linear_tt import CORE_SIZE, STARTS_AT_ZERO, LinearTT
from adazeta.nn.lora import LoRA
from adazeta.nn.tt import FusedTTAdapter
from adazeta.optim.adam import Adam
from adazeta.runtime.ranks import CHECK_EVERY
from adazeta.settings import default_range

logger = logging.getLogger(__name__)

RANK, TRAIN_RANK = 8, 4
BETAS = 0.8, 0.99
# Adam moves every entry about as far, and a layer sums over its inputs. So a `down` and a head,
# which read the model's wide states, get the rate times these over the root of that width.
_DOWN, _HEAD = 3.0, 10.0
# A train's cores move by their size, but for the one that sets how much it adds.
_CORE, _ZERO_CORE = 4.0 * CORE_SIZE, CORE_SIZE**-5
_UNDERSHOOT = 0.85  # so that a step that is cut back seldom has to be cut again
_SHORTEST_STEP = 1e-3  # below it, rounding could keep the KL above its limit
_PAPERS_ADAPTER = 0.3  # its cores multiply each other, and all start away from zero


def default_config(model: Any, flags: AdapterFlags = NO_FLAGS) -> AdapterConfig:
    """With no flags, LoRAs on every linear layer in the upper three quarters of the blocks."""
    paths = flags.sites(model, lambda: sites.servable_layers(model))
    if paths is None and structure_of(model) is None:
        paths = [path for path, _ in linear_layers(model.base_model, model.base_model_prefix)]
    paths = paths or sites.in_blocks(model, sites.servable_layers(model), default_range)
    if flags.tensor_train:
        return TTAdapterConfig(linear=True, rank=flags.rank or TRAIN_RANK, target_modules=paths)
    if not targets.are_linear(model, paths):  # the paper's adapters can follow any module
        return flags.tt_config()
    rank = min(flags.rank or RANK, model.config.get_text_config().hidden_size)
    return LoraConfig(rank=rank, alpha=rank, target_modules=paths)


def lr_scales(model: nn.Module) -> list[float]:
    """What multiplies the rate of each trained tensor, so that one rate suits any width."""
    scales: dict[Tensor, float] = {}
    for adapter in model.modules():
        if isinstance(adapter, LoRA):
            scales[adapter.up] = 1 / adapter.scale
            scales[adapter.down] = _DOWN / math.sqrt(adapter.down.shape[1])
        elif isinstance(adapter, LinearTT):
            scales |= dict.fromkeys(adapter.cores, _CORE)
            scales[adapter.cores[STARTS_AT_ZERO]] = _ZERO_CORE
        elif isinstance(adapter, FusedTTAdapter):
            scales |= dict.fromkeys(adapter.parameters(), _PAPERS_ADAPTER)
    return [
        scales.get(tensor, _HEAD / math.sqrt(tensor.shape[-1]) if tensor.dim() > 1 else 1.0)
        for tensor in adapter_parameters(model)
    ]


def adapter_gradients(model: Any, engine: Engine, budget: Budget) -> Gradients:
    """A block at a time where the engine can do that, and else by autograd with checkpointing."""
    if isinstance(engine, LaneEngine) and kind_of(require_installation(model).config) != "tt":
        return SweepGradients(engine)
    logger.info("Taking the gradients by autograd, with checkpointing.")
    return AutogradGradients(adapter_parameters(model), model, budget, engine)


class GradientLearner(Learner):
    """A step is the exact gradient over this rank's rows, a sum over the ranks, and Adam."""

    optimizer: Adam

    def __init__(
        self, setup: Setup, engine: Engine, weights: Weights, gradients: Gradients, optimizer: Adam
    ) -> None:
        super().__init__(setup, engine, weights, optimizer)
        plan, self.gradients = setup.plan, gradients
        self.objective = objective_of(setup)
        self.general = KeepGeneral(setup) if plan.general_rows else None

    def release(self) -> None:
        super().release()
        self.gradients.release()

    def finish(self) -> None:
        super().finish()
        self.optimizer.reset()

    def back_off(self) -> bool:
        self.optimizer.reset()
        return super().back_off()

    def _gradient(self, batch: BatchLoss, number: int) -> tuple[Tensor, Tensor]:
        if number % CHECK_EVERY == 0:
            self.ranks.compare(self.trained)
        penalty = self.general.batch_loss(self.engine, number) if self.general else None
        return loss_and_gradient(self.gradients, self.ranks, batch, penalty)

    def step(
        self, rows: Sequence[Row], number: int, time_left: float
    ) -> StepReport | PendingReport:
        batch = self.objective.batch_loss(self.engine, rows, number)
        gradient, tallies = self._gradient(batch, number)
        multiplier = self.plan.schedule.lr_multiplier(self.optimizer.steps, time_left)
        moved, lr = self.optimizer.apply(gradient, multiplier), multiplier * self.lr

        def finish(figures: list[float]) -> StepReport:
            if not math.isfinite(sum(figures)):
                return StepReport(math.nan, lr)
            return StepReport(batch.logged_loss(figures[1:]), lr, moved_squared=figures[0])

        return report_on(torch.cat([moved[None], tallies]), finish)


class RewardLearner(GradientLearner):
    """A policy gradient is mostly noise, which Adam scales up to a full step. So each step is cut
    back to a limit on how far it has moved the model's predictions.
    """

    objective: PolicyGradient

    def _mean_kl(self, examples: Sequence[Example]) -> float:
        own = kl_divergences(self.engine.uncached, examples)
        total, count = self.ranks.total(torch.tensor([sum(own), float(len(own))])).tolist()
        return float(total / count)

    def _limited_step(
        self, gradient: Tensor, multiplier: float, asked: Sequence[Example]
    ) -> tuple[float, float]:
        """Returns the mean square of the move, and the share of Adam's step that it is."""
        if not (limit := self.plan.max_step_kl):
            return float(self.optimizer.apply(gradient, multiplier)), 1.0
        before = with_teachers(self.engine, asked)
        moved = float(self.optimizer.apply(gradient, multiplier))
        share = 1.0
        while share > _SHORTEST_STEP and (kl := self._mean_kl(before)) > limit:
            factor = _UNDERSHOOT * math.sqrt(limit / kl)  # a short step's KL grows with its square
            self.optimizer.move(gradient * (share * (factor - 1)))
            share *= factor
        return moved * share**2, share

    def step(self, rows: Sequence[Row], number: int, time_left: float) -> StepReport:
        samples = self.objective.sample(self.engine, rows, number)
        batch = self.objective.loss_of(samples, len(rows))
        gradient, sums = self._gradient(batch, number)
        *_, untied = tallies = sums.tolist()
        multiplier = self.plan.schedule.lr_multiplier(self.optimizer.steps, time_left)
        moved, share = 0.0, 1.0
        if untied:
            asked = [replace(each.example, answers=each.example.answers[:1]) for each in samples]
            moved, share = self._limited_step(gradient, multiplier, asked)
        lr = share * multiplier * self.lr
        if math.isnan(moved):
            return StepReport(math.nan, lr)
        return self.objective.with_rewards(
            StepReport(0.0, lr, (), moved), tallies, samples, len(rows)
        )


@dataclass(frozen=True, kw_only=True)
class Fast(Method):
    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        model, plan, flags = setup.model, setup.plan, setup.adapters
        held = installation(model)
        config = held.config if held and not flags.tensor_train else default_config(model, flags)
        weights = targets.adapters(model, flags, config)
        if plan.queries or plan.eps:
            logger.warning("This run probes no weights, so --queries and --eps change nothing.")
        # A backward pass reads each weight the other way round, so none can be repacked.
        engine = setup.open_engine(stack, in_place=True)
        gradients = adapter_gradients(model, engine, setup.budget)
        tensors, scales = adapter_parameters(model), lr_scales(model)
        optimizer = Adam(tensors, plan.lr or 0.0, plan.weight_decay, BETAS, scales)
        scorer = with_cache(engine) if isinstance(engine, LaneEngine) else engine
        learner = RewardLearner if setup.plan.samples else GradientLearner
        return learner(setup, scorer, weights, gradients, optimizer)

"""`--recipe forward`: the best step within a few probed directions (docs/forward.md)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.sampling import shuffled
from adazeta.data.task import Row
from adazeta.engine.caching import with_cache
from adazeta.engine.engine import Engine
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.outputs import outputs_of
from adazeta.methods import targets
from adazeta.methods.last_layer import fit_last_layer
from adazeta.methods.losses import BatchLoss, KeepGeneral, joined
from adazeta.methods.method import Learner, Setup, StepReport
from adazeta.methods.rewards import PolicyGradient, objective_of
from adazeta.methods.targets import NO_FLAGS, AdapterFlags, Weights
from adazeta.methods.zeroth_order import ZerothOrder, at_a_fixed_rate, probing_engine
from adazeta.models.structure import device_of, structure_of
from adazeta.nn import sites
from adazeta.nn.config import AdapterConfig, TTAdapterConfig
from adazeta.nn.inject import adapter_parameters, installation, require_installation
from adazeta.nn.linear_tt import STARTS_AT_ZERO, LinearTT, fitting_inputs
from adazeta.optim.subspace import proximal_step
from adazeta.optim.zo import ZOOptimizer
from adazeta.runtime.ranks import CHECK_EVERY, Ranks

RANK, QUERIES = 8, 12  # a query is two passes, as the paper's is: here, two directions
_CPU_TOKENS = 512  # in a pass. More lanes would fill a larger one, and be no faster for it.
_HEAD_TOKENS = 8192  # a head's fit takes about as long as a step
_FIXED_EPS = 0.004  # with --lr. 16 bits would drown a smaller probe.
# A run minimizes the sum of its rows' losses, plus the ridge times half the weights' squared
# distance from their start, in the outputs' units. Both were chosen on SST-2 and SNLI.
_RATE, _RIDGE = 2.0, 0.1
_SAMPLED = 0.4  # of the rate: a policy gradient is mostly noise
_STEADY_STEPS, _LR_AFTER_NO_GAIN = 10, 0.7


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
    return TTAdapterConfig(linear=True, rank=flags.rank or RANK, target_modules=paths)


def _probed_groups(model: Any, fitted: Iterable[Tensor]) -> list[dict[str, Any]]:
    """The core of each train that sets what it adds; and apart from those, all other weights that
    are not `fitted`.
    """
    trains = [module for module in model.modules() if isinstance(module, LinearTT)]
    left_out = {*fitted, *(core for train in trains for core in train.cores)}
    others = [tensor for tensor in adapter_parameters(model) if tensor not in left_out]
    groups = [train.cores[STARTS_AT_ZERO] for train in trains], others
    return [{"params": tensors} for tensors in groups if tensors]


def _some_examples(setup: Setup, tokens: int) -> list[Example]:
    """Those of random training rows: at least one, and else at most so many tokens."""
    examples = list[Example]()
    for row in shuffled(setup.train.rows, setup.plan.seed):
        for example in setup.encoder.passes(row):
            if (tokens := tokens - example.tokens) < 0 and examples:
                return examples
            examples.append(
                replace(example, answers=example.answers or [[0]])
            )  # a reward's has none
    return examples


class ForwardLearner(Learner):
    """Every rank has all of a step's rows, and measures its share of the directions. The groups'
    `lr` multiplies the rate.
    """

    optimizer: ZOOptimizer

    def __init__(self, setup: Setup, engine: Engine, weights: Weights) -> None:
        plan, alone = setup.plan, replace(setup, ranks=Ranks())
        with fitting_inputs(setup.model) as is_needed:
            if is_needed:
                engine.scores(_some_examples(setup, setup.budget.tokens))
        heads = map(setup.model.get_submodule, require_installation(setup.model).heads)
        in_heads = [tensor for head in heads for tensor in head.parameters()]
        self._fits_head = bool(in_heads) and isinstance(engine, LaneEngine)
        optimizer = ZOOptimizer(
            _probed_groups(setup.model, in_heads if self._fits_head else ()),
            "auto",
            plan.eps or 0.03,
            plan.seed,
            queries=plan.queries or QUERIES,
            weight_decay=plan.weight_decay,
            backend=setup.adapters.backend,
        )
        scorer = with_cache(engine) if isinstance(engine, LaneEngine) else engine
        super().__init__(setup, scorer, weights, optimizer)
        self.objective = objective_of(setup if plan.samples else alone)
        self.general = KeepGeneral(alone) if plan.general_rows else None

    @property
    def trained(self) -> list[Tensor]:
        return list(adapter_parameters(self.setup.model))

    def validated(self, improved: bool) -> None:
        super().validated(improved)
        if not improved:
            self.set_lr(self.lr * _LR_AFTER_NO_GAIN)

    def _descend(
        self, batch: BatchLoss, rows: int, number: int, time_left: float
    ) -> tuple[list[float], StepReport]:
        """Returns the batch's tallies, and a report that lacks the loss."""
        optimizer, plan = self.optimizer, self.plan
        if self.general:
            batch = joined(batch, self.general.batch_loss(self.engine, number))
        outputs = outputs_of(self.engine.uncached, batch.examples, device_of(self.setup.model))
        if number % CHECK_EVERY == 0:
            self.ranks.compare(self.trained)
        responses = optimizer._responses(outputs, self.ranks)

        def loss(values: Tensor) -> Tensor:
            return torch.stack([batch.loss(*each) for each in outputs.scores(values)]).sum()

        with torch.enable_grad():
            center = responses.center.clone().requires_grad_()
            slopes = responses.slopes @ torch.autograd.grad(loss(center), center)[0]
        tallies = batch.tallies.tolist()
        # The rate falls as 1 / steps, which averages the probes' noise out with no end in sight.
        ridge = _RIDGE / plan.steps_per_epoch
        steps = optimizer.steps
        rate = self.lr / max(1 / _RATE + ridge * steps, math.sqrt(steps / _STEADY_STEPS) / _RATE)
        rate *= plan.schedule.lr_multiplier(number, time_left) * (_SAMPLED if plan.samples else 1)
        # The tokens of an answer count for more than one row, and for less than a row each.
        step, reads = torch.zeros_like(slopes), sum(example.reads for example in batch.examples)
        if responses.are_usable and slopes.isfinite().all():
            step = proximal_step(responses, loss, rate * math.sqrt(rows * reads))
        optimizer._move(responses, step, pull=rate * ridge)
        return tallies, StepReport(math.nan, rate, slopes.tolist())

    def step(self, rows: Sequence[Row], number: int, time_left: float) -> StepReport:
        objective, report = self.objective, StepReport(math.nan, self.lr)
        if (
            self._fits_head
            and number == 0
            and isinstance(lanes := self.engine.uncached, LaneEngine)
        ):
            fit_last_layer(lanes, _some_examples(self.setup, _HEAD_TOKENS), _RIDGE)
            self.keep_as_fallback()
        if not isinstance(objective, PolicyGradient):
            batch = objective.batch_loss(self.engine, rows, number)
            tallies, report = self._descend(batch, len(rows), number, time_left)
            return replace(report, loss=batch.logged_loss(tallies))
        samples = objective.all_samples(self.engine, rows, number)
        batch = objective.loss_of(samples, len(rows))
        if batch.examples:  # or each prompt's answers tie
            _, report = self._descend(batch, len(rows), number, time_left)
        return objective.with_rewards(report, batch.tallies.tolist(), samples, len(rows))


@dataclass(frozen=True, kw_only=True)
class Forward(ZerothOrder):
    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        model, budget = setup.model, setup.budget
        weights = targets.adapters(model, setup.adapters, forward_config(model, setup.adapters))
        if model.device.type == "cpu":
            budget.tokens = min(budget.tokens, _CPU_TOKENS)
        engine = probing_engine(setup, stack)
        if setup.plan.lr is None:
            return ForwardLearner(setup, engine, weights)
        eps = _FIXED_EPS if weights.record.kind == "linear-tt" else None
        return at_a_fixed_rate(setup, engine, weights, eps, grows=True)

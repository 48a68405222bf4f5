"""The fast recipe where the engine has no backward pass: the paper's probes, with a found rate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from adazeta.data.task import Row
from adazeta.engine.engine import Engine
from adazeta.methods.learner import Setup, StepReport, Weights, awaited, cool_down
from adazeta.methods.paper import ZerothOrderLearner, probe_size, query_plan
from adazeta.methods.self_tuning import SelfTuningLearner
from adazeta.nn.inject import adapter_parameters
from adazeta.optim.zo import ZOOptimizer, decay_groups

_MEMORY = 0.95  # of the running mean square
_WARM_UP = 5
_HIGHEST_LR, _WEIGHT_DECAY = 1e-2, 0.01
_GAIN = 5e-3  # about how much the first step changes the loss, for each query


class NormalizedOptimizer(ZOOptimizer):
    """Divides each update by the running RMS of the projected gradients.

    A group with a `gain` has no rate yet: it gets the gain over the first RMS, or its `lr` if that
    is less. The running values live in the first group, and so in the state.
    """

    pace = 1.0  # multiplies the rate

    @property
    def rms(self) -> float:
        own = self.param_groups[0]
        return math.sqrt(own["squares"] / own["count"]) if own.get("count") else 0.0

    def _normalizer(self, mean_square: float) -> float:
        """Take in a step's mean squared projected gradient. Returns what multiplies its update."""
        own = self.param_groups[0]
        if not math.isfinite(mean_square):
            return 0.0
        own["squares"] = _MEMORY * own.get("squares", 0.0) + mean_square
        own["count"] = _MEMORY * own.get("count", 0.0) + 1
        if not self.rms:
            return 0.0
        for group in self.param_groups:
            if "gain" in group:
                group["lr"] = min(group.pop("gain") / self.rms, group["lr"])
        age: int = self.steps - own.get("restarted", 0) + 1
        return self.pace * min(1.0, age / _WARM_UP) / self.rms

    def _update(self, projected_grads: Tensor) -> None:
        super()._update(projected_grads * self._normalizer(float(projected_grads.square().mean())))

    def restart(self) -> None:
        self.param_groups[0].update(restarted=self.steps, squares=0.0, count=0.0)


class ProbingLearner(SelfTuningLearner, ZerothOrderLearner):
    optimizer: NormalizedOptimizer
    recipe = "weight-probing"

    def __init__(self, setup: Setup, engine: Engine, weights: Weights) -> None:
        settings = setup.settings
        decay = _WEIGHT_DECAY if settings.weight_decay is None else settings.weight_decay
        groups = decay_groups(adapter_parameters(setup.model), decay)
        if settings.lr is None:
            for group in groups:
                group["gain"] = _GAIN * math.sqrt(settings.queries or 1)
        optimizer = NormalizedOptimizer(
            groups,
            _HIGHEST_LR if settings.lr is None else settings.lr,
            probe_size(settings),
            settings.seed,
            queries=query_plan(setup),
            backend=settings.backend,
        )
        super().__init__(setup, engine, weights, optimizer)

    def step(self, rows: Sequence[Row], time_left: float) -> StepReport:
        pace = self.optimizer.pace = cool_down(time_left) if self.tunes_rate else 1.0
        report, rms = awaited(super().step(rows, time_left)), self.optimizer.rms or 1.0
        return replace(report, lr=pace * report.lr, moved_squared=report.moved_squared / rms / rms)

    def back_off(self) -> bool:
        if self.tunes_rate:
            self.optimizer.restart()
        return super().back_off()

"""A step of the forward recipe: the paper's probes, at a rate and a size that are found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from adazeta.compat import weight_probing
from adazeta.data.task import Row
from adazeta.engine.engine import Engine
from adazeta.methods.learner import Saved, Setup, StepReport, Weights, awaited, cool_down
from adazeta.methods.paper import ZerothOrderLearner, probe_size, query_plan
from adazeta.methods.self_tuning import SelfTuningLearner
from adazeta.nn.inject import adapter_parameters
from adazeta.optim.zo import ZOOptimizer, decay_groups

_TRAIN_EPS = 0.004  # 16 bits would drown a smaller probe


class ForwardLearner(SelfTuningLearner, ZerothOrderLearner):
    """Its groups' `lr` multiplies the rate that is found, unless --lr gives the rate itself."""

    recipe = "forward"
    caches_batches = True  # the engine keeps what the lower blocks have made of them

    def __init__(self, setup: Setup, engine: Engine, weights: Weights) -> None:
        settings = setup.settings
        optimizer = ZOOptimizer(
            decay_groups(adapter_parameters(setup.model), settings.weight_decay or 0.0),
            "auto" if settings.lr is None else settings.lr,
            settings.eps
            or (_TRAIN_EPS if weights.record.kind == "linear-tt" else probe_size(settings)),
            settings.seed,
            queries=query_plan(setup, grows=True),
            backend=settings.backend,
        )
        super().__init__(setup, engine, weights, optimizer)

    def has_earlier_rule(self, saved: Saved) -> bool:
        return weight_probing.has_earlier_rule(saved.optimizer) or super().has_earlier_rule(saved)

    def step(self, rows: Sequence[Row], time_left: float) -> StepReport:
        if not self.tunes_rate:
            return awaited(super().step(rows, time_left))
        usual = self.lr
        try:
            self._set_lr(usual * cool_down(time_left))
            report = awaited(super().step(rows, time_left))
        finally:
            self._set_lr(usual)
        # Its steps are never longer than its probes, so their sum says nothing of a blow-up.
        return replace(report, lr=self.optimizer.found_lr * report.lr, moved_squared=0.0)

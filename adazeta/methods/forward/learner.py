"""A step of the forward recipe: the paper's probes, at a rate and a size that are found.

A run first trains the model's tail alone, where a query costs little. Once validations show that
to gain no more, it goes on with all the adapters.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from adazeta.compat import weight_probing
from adazeta.data.task import Row
from adazeta.engine.caching.lower_blocks import with_cache
from adazeta.engine.caching.tail import TailEngine, tail_of
from adazeta.engine.engine import Engine
from adazeta.engine.lanes import LaneEngine
from adazeta.methods.learner import Saved, Setup, StepReport, Weights, awaited, cool_down
from adazeta.methods.paper import ZerothOrderLearner, probe_size, query_plan
from adazeta.methods.self_tuning import SelfTuningLearner
from adazeta.nn.inject import adapter_parameters
from adazeta.optim.schedule import QuerySchedule
from adazeta.optim.zo import ZOOptimizer, decay_groups

logger = logging.getLogger(__name__)

_TRAIN_EPS = 0.004  # 16 bits would drown a smaller probe
_CPU_TOKENS = 512  # in a pass. More queries would fill a larger one, and be no faster for it.
_TAIL_QUERIES = 16  # for each that the schedule asks for
_TAIL_LEAST_LR = 0.5  # two validations with no gain bring the rate below it


def _optimizer(setup: Setup, weights: Weights, tensors: Sequence[Tensor]) -> ZOOptimizer:
    settings = setup.settings
    return ZOOptimizer(
        decay_groups(tensors, settings.weight_decay or 0.0),
        "auto" if settings.lr is None else settings.lr,
        settings.eps
        or (_TRAIN_EPS if weights.record.kind == "linear-tt" else probe_size(settings)),
        settings.seed,
        queries=query_plan(setup, grows=True),
        backend=settings.backend,
    )


def _first_engine(setup: Setup, engine: Engine, weights: Weights) -> Engine:
    """There is no tail stage with --lr, which would not suit both stages; where a probe writes
    answers, which takes the whole model; or on the paper's adapters, which act even untrained.
    """
    if not isinstance(engine, LaneEngine):
        return engine
    if setup.settings.lr is not None or setup.judges_answers or weights.record.kind == "tt":
        return with_cache(engine)
    return tail_of(engine) or with_cache(engine)


class ForwardLearner(SelfTuningLearner, ZerothOrderLearner):
    """Its groups' `lr` multiplies the rate that is found, unless --lr gives the rate itself."""

    recipe = "forward"
    caches_batches = True  # the engine keeps what the lower blocks have made of them

    def __init__(self, setup: Setup, engine: Engine, weights: Weights) -> None:
        if setup.model.device.type == "cpu":
            setup.budget.tokens = min(setup.budget.tokens, _CPU_TOKENS)
        engine, self._all = _first_engine(setup, engine, weights), adapter_parameters(setup.model)
        tensors = engine.trained if isinstance(engine, TailEngine) else self._all
        super().__init__(setup, engine, weights, _optimizer(setup, weights, tensors))
        plan = self.optimizer.queries  # a number, if --queries gives one
        self._schedule = plan if isinstance(plan, QuerySchedule) else None
        if isinstance(engine, TailEngine):
            self.optimizer.param_groups[0]["tail"] = True  # so that a checkpoint has its stage
            if self._schedule:
                self.optimizer._start_boldly()

    def _train_all_adapters(self) -> None:
        assert isinstance(self.engine, TailEngine)
        self.engine = with_cache(self.engine.inner)
        self.optimizer = _optimizer(self.setup, self.weights, self._all)

    def has_earlier_rule(self, saved: Saved) -> bool:
        return weight_probing.has_earlier_rule(saved.optimizer) or super().has_earlier_rule(saved)

    def restore(self, saved: Saved) -> None:
        was_in_tail = saved.optimizer["param_groups"][0].get("tail", False)
        if isinstance(self.engine, TailEngine) and not was_in_tail:
            self._train_all_adapters()
        self.engine.release()  # what it has kept may be of other weights
        if was_in_tail and not isinstance(self.engine, TailEngine):  # as on other devices
            logger.warning("The last block cannot run alone here. Going on with all the adapters.")
            self.load_weights(saved.weights, saved.path)
            self.keep_as_best()
        else:
            super().restore(saved)

    def validated(self, improved: bool) -> bool:
        super().validated(improved)
        if len(self.trained) == len(self._all) or self.lr >= _TAIL_LEAST_LR:
            return False
        logger.info("The last block alone gains no more. Going on with all the adapters.")
        self.return_to_best()
        self._train_all_adapters()
        self.keep_as_best()
        return True

    def step(self, rows: Sequence[Row], time_left: float) -> StepReport:
        if not self.tunes_rate:
            return awaited(super().step(rows, time_left))
        if self._schedule and isinstance(self.engine, TailEngine):
            self.optimizer.queries = _TAIL_QUERIES * self._schedule(self.optimizer.steps)
        usual = self.lr
        try:
            self._set_lr(usual * cool_down(time_left))
            report = awaited(super().step(rows, time_left))
        finally:
            self._set_lr(usual)
        # Its steps are never longer than its probes, so their sum says nothing of a blow-up.
        return replace(report, lr=self.optimizer.found_lr * report.lr, moved_squared=0.0)

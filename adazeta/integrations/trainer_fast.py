"""The default recipe, as an optimizer that a Trainer can step."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.data.example import Example
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.slopes import SlopeEngine
from adazeta.errors import InputError
from adazeta.methods.fast import adapters
from adazeta.methods.fast.learner import loss_and_slopes, slope_passes
from adazeta.methods.fast.optimizer import SlopeOptimizer
from adazeta.nn.inject import installation
from adazeta.nn.sites import default_heads
from adazeta.runtime.ranks import Ranks


def ensure_fast_adapters(model: Any, seed: int) -> None:
    """They act on every position: a Trainer's rows need not have a prompt."""
    if installation(model) is None:
        form = adapters.FOR_CLASSES if default_heads(model) else adapters.FOR_TEXT
        adapters.add_low_rank(model, form.config(model), seed, window=None)
    elif not (adapters.loras_of(model) and adapters.is_factored(model)):
        raise InputError(
            'This model has adapters that recipe="fast" does not train. Call remove_adapters first.'
        )


class FastOptimizer(SlopeOptimizer):
    def __init__(self, model: Any, lr: float, weight_decay: float, seed: int, ranks: Ranks) -> None:
        heads = [
            module
            for path in default_heads(model)
            for module in model.get_submodule(path).modules()
        ]
        last = [module for module in heads if isinstance(module, nn.Linear)][-1:]
        super().__init__(model, last[0] if last else None, lr, weight_decay, seed)
        self._ranks = ranks
        self._sums: Tensor | None = None  # of the coming step
        self._slopes: SlopeEngine | None = None
        self.param_groups[0]["skipped_steps"] = 0

    @property
    def skipped_steps(self) -> int:
        return int(self.param_groups[0]["skipped_steps"])

    @torch.no_grad()
    def measure(self, engine: LaneEngine, examples: Sequence[Example]) -> Tensor:
        """Add the examples to the coming step. Returns their losses."""
        self._sums = self.empty_sums() if self._sums is None else self._sums
        if self._slopes is None or self._slopes.engine is not engine:
            self._slopes = SlopeEngine(engine)
        slopes, losses = self._slopes, self._sums.new_zeros(len(examples))
        for places in slope_passes(engine, examples):
            some = [examples[place] for place in places]
            found = slopes.measure(some, partial(loss_and_slopes, some), self.feedback(self._sums))
            self.accumulate(self._sums, found)
            losses[list(places)] = found.losses
        return losses

    def step(self, closure: Any = None) -> Any:
        sums = self._ranks.total(self.empty_sums() if self._sums is None else self._sums)
        self._sums = None
        if not sums.isfinite().all():
            self.param_groups[0]["skipped_steps"] += 1
        elif sums.any():
            self.update(sums, self.pace(time_left=1.0))

"""The default recipe, as an optimizer that a Trainer can step."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from adazeta.compat import fast_format_2
from adazeta.data.example import Example
from adazeta.engine.gradients import Gradients
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.layers.losses import row_losses
from adazeta.errors import InputError
from adazeta.methods.fast.adapters import default_config, has_backward_pass
from adazeta.methods.fast.schedule import pace
from adazeta.methods.fast.update import Update
from adazeta.nn.inject import ensure_adapters, installation
from adazeta.runtime.ranks import Ranks

logger = logging.getLogger(__name__)


def ensure_fast_adapters(model: Any, seed: int) -> None:
    if installation(model) is None:
        ensure_adapters(model, default_config(model), seed)
    elif not has_backward_pass(model):
        raise InputError(
            'This model has adapters that recipe="fast" does not train. Call remove_adapters first.'
        )


class FastOptimizer(Update):
    def __init__(self, model: Any, lr: float, weight_decay: float, ranks: Ranks) -> None:
        super().__init__(model, lr, weight_decay)
        self._ranks = ranks
        self._gradients: Gradients | None = None
        self._sums: Tensor | None = None  # of the coming step: the gradient, and how many rows
        self.options["skipped_steps"] = 0

    @property
    def skipped_steps(self) -> int:
        return int(self.options["skipped_steps"])

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not fast_format_2.has_earlier_rule(state_dict):
            super().load_state_dict(state_dict)
            return
        logger.warning("An earlier release's run goes on from its weights, under this one's rule.")
        earlier = state_dict["param_groups"][0]
        self.options.update({name: earlier[name] for name in ("lr", "skipped_steps")})

    def measure(self, engine: LaneEngine, examples: Sequence[Example]) -> Tensor:
        """Add the examples to the coming step. Returns their losses."""
        if self._gradients is None or self._gradients.engine is not engine:
            self._gradients, self._sums = Gradients(engine), None
        if self._sums is None:
            self._sums = self._gradients.start(tallies=1)
        losses = self._sums.new_zeros(len(examples))

        def loss(scores: Tensor, places: Sequence[int]) -> Tensor:
            own = row_losses(scores, [examples[place] for place in places])
            losses[list(places)] = own.detach()
            return own.sum()

        self._gradients.add(examples, loss)
        self._sums[-1] += len(examples)
        return losses

    def step(self, closure: Any = None) -> Any:
        sums, self._sums = self._sums, None
        if sums is None:  # the other ranks still wait for this one's part
            sums = torch.zeros(sum(self._sizes) + 1, device=self.options["params"][0].device)
        sums = self._ranks.total(sums)
        if sums[-1] and self.apply(sums[:-1].div_(sums[-1]), pace(self.steps, 1.0)).isnan():
            self.options["skipped_steps"] += 1

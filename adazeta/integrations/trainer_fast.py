"""The default recipe, as an optimizer that a Trainer can step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.gradients import Gradients
from adazeta.engine.layers.losses import row_losses
from adazeta.integrations.trainer_batches import terms
from adazeta.methods.lora import BETAS, lr_scales
from adazeta.methods.losses import BatchLoss, loss_and_gradient
from adazeta.methods.plan import SCHEDULE
from adazeta.nn.inject import adapter_parameters
from adazeta.optim.adam import Adam
from adazeta.runtime.ranks import Ranks


class FastOptimizer(Adam):
    def __init__(self, model: Any, lr: float, weight_decay: float, ranks: Ranks) -> None:
        super().__init__(adapter_parameters(model), lr, weight_decay, BETAS, lr_scales(model))
        self.skipped_steps, self._ranks = 0, ranks
        self._gradient: Tensor | None = None  # of the coming step

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"skipped_steps": self.skipped_steps}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.skipped_steps = state_dict["skipped_steps"]

    def measure(self, gradients: Gradients, examples: Sequence[Example]) -> Tensor:
        """The coming step's loss: the Trainer's own mean, over all ranks' tokens or rows."""
        device = self.tensors[0].device
        counts, tallies = terms(examples, device), torch.zeros(2, device=device)
        tallies[1] = counts.sum()

        def loss(scores: Tensor, places: Sequence[int]) -> Tensor:
            value = row_losses(scores, [examples[place] for place in places]) @ counts[list(places)]
            tallies[0] += value.detach()
            return value

        gradient, sums = loss_and_gradient(
            gradients, self._ranks, BatchLoss(examples, loss, tallies)
        )
        self._gradient = gradient.div_(sums[1]) if sums[1] else None
        return sums[0] / sums[1].clamp_min(1)

    def step(self, closure: Any = None) -> Any:
        gradient, self._gradient = self._gradient, None
        if gradient is not None:
            moved = self.apply(gradient, SCHEDULE.lr_multiplier(self.steps))
            self.skipped_steps += int(moved.isnan())

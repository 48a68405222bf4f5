"""What the default recipe's learners share: a rate that answers to validations, and resuming."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from adazeta.compat import fast_format_1
from adazeta.methods.learner import Learner, Saved

logger = logging.getLogger(__name__)

_AFTER_NO_GAIN, _AFTER_DIVERGING = 0.7, 1 / 3


class SelfTuningLearner(Learner):
    """With --lr the rate is the user's: it stays as it is, and a divergence ends the run."""

    @property
    def tunes_rate(self) -> bool:
        return self.setup.settings.lr is None

    def has_earlier_rule(self, saved: Saved) -> bool:
        return fast_format_1.probed_codes(saved.optimizer)

    def restore(self, saved: Saved) -> None:
        if not self.has_earlier_rule(saved):
            super().restore(saved)
            return
        logger.warning(
            "%s is from an earlier release's fast recipe. The run goes on from its weights, "
            "under this release's rule.",
            saved.path,
        )
        self.load_weights(saved.weights, saved.path)
        self.keep_as_best()

    def load_weights(self, stored: Mapping[str, Tensor], path: Path) -> None:
        if self.weights.record.kind == "lora":
            stored = fast_format_1.as_low_rank(self.setup.model, stored)
        super().load_weights(stored, path)

    def validated(self, improved: bool) -> bool:
        if self.tunes_rate and improved:
            self.keep_as_best()
        elif self.tunes_rate:
            self._set_lr(self.lr * _AFTER_NO_GAIN)
        return False

    def keep_as_best(self) -> None:
        """In the optimizer's state, so that a checkpoint has them."""
        tensors = self.trained
        flat = [tensor.detach().flatten().to(tensors[0].device) for tensor in tensors]
        state = self.optimizer.state[tensors[0]]
        state.pop("best", None)  # first, so that there are never two
        state["best"] = torch.cat(flat)

    @torch.no_grad()
    def return_to_best(self) -> None:
        tensors = self.trained
        best = self.optimizer.state[tensors[0]]["best"].split([t.numel() for t in tensors])
        for tensor, part in zip(tensors, best, strict=True):
            tensor.copy_(part.view_as(tensor))

    def back_off(self) -> bool:
        if not self.tunes_rate:
            return False
        self.return_to_best()
        self._set_lr(self.lr * _AFTER_DIVERGING)
        return True

    def _set_lr(self, lr: float) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = lr

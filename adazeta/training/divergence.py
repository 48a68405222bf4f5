"""Telling a run that has diverged or stalled from one that is merely noisy."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean, pstdev

from adazeta.evaluation.metrics import Metrics
from adazeta.methods.method import StepReport

logger = logging.getLogger(__name__)

PATIENCE = 10  # steps of non-finite or very high loss
_FLAT_STEPS = 25
_STALLED_EVALUATIONS = 5
_NEAR_THE_TOP = 0.1  # of the range of the rewards
_COLLAPSE = 2.0  # drift, in nats for each token
_MAX_DISTANCE = 5.0  # RMS distance of a weight from its start; the weights themselves are below 1


@dataclass
class Health:
    """Tells a run that has diverged or stalled from a noisy one. Its fields are checkpointed."""

    start_loss: float = 0.0  # the higher of the first validation loss and the first batch's
    skipped: int = 0
    bad_in_a_row: int = 0
    flat_in_a_row: int = 0
    evaluations_since_best: int = 0
    distance_squared: float = 0.0
    is_rewarded: bool = False
    recent_rewards: list[float] = field(default_factory=list)  # of the last steps
    best_reward: float | None = None  # the highest mean of those so far
    reward_spread: float = 0.0  # their standard deviation at that time
    reward_range: Sequence[float] = ()  # the lowest and the highest of all sampled answers
    improved_step: int = 0  # of the last validation that was better
    tied_in_a_row: int = 0  # steps in which each prompt's sampled answers all had one reward

    def restart(self) -> None:
        self.bad_in_a_row, self.distance_squared = 0, 0.0
        self.recent_rewards, self.best_reward = [], None

    def _reward_has_fallen(self, reward: float) -> bool:
        """Whether the reward has fallen by more than chance, which a validation might see
        too late.
        """
        recent = self.recent_rewards = [*self.recent_rewards, reward][-PATIENCE:]
        if len(recent) < PATIENCE:
            return False
        if self.best_reward is None or fmean(recent) > self.best_reward:
            self.best_reward, self.reward_spread = fmean(recent), pstdev(recent)
        return max(recent) < self.best_reward - 2 * self.reward_spread

    def is_top_reward(self, metrics: Metrics) -> bool:
        """Whether a validation has earned as much as any sampled answer ever has."""
        return bool(self.reward_range) and metrics.get("reward", -math.inf) >= self.reward_range[1]

    @property
    def samples_are_near_the_top(self) -> bool:
        """Whether the last steps' sampled answers have left little reward to be gained."""
        lowest, highest = self.reward_range
        shortfall = highest - fmean(self.recent_rewards or [lowest])
        return shortfall <= _NEAR_THE_TOP * (highest - lowest)

    def _too_high(self, loss: float) -> bool:
        if self.is_rewarded:  # a reward has no scale to judge it by
            return False
        return not loss <= max(3 * self.start_loss, self.start_loss + 2)

    def after_step(self, step: int, report: StepReport) -> str | None:
        """Why the run has diverged, if it has."""
        loss, grads = report.loss, report.projected_grads
        finite = all(map(math.isfinite, (loss, *grads)))
        if not finite:
            self.skipped += 1
            if self.skipped == 1:
                logger.warning(
                    "Step %d has a loss that is not finite. Such steps are skipped.", step
                )
        elif step == 1:
            self.start_loss = max(self.start_loss, loss)
        self.bad_in_a_row = self.bad_in_a_row + 1 if not finite or self._too_high(loss) else 0
        self.flat_in_a_row = self.flat_in_a_row + 1 if grads and not any(grads) else 0
        if ends := [*self.reward_range, *report.reward_range]:
            self.reward_range = min(ends), max(ends)
        has_tied = report.reward is not None and not report.reward_range
        self.tied_in_a_row = self.tied_in_a_row + 1 if has_tied else 0
        if self.flat_in_a_row == _FLAT_STEPS:
            logger.warning(
                "The run has stalled: for %d steps no probe changed the loss. Raise --eps.",
                _FLAT_STEPS,
            )
        if finite:
            # Blown-up weights saturate the norms, and can leave a loss that looks harmless.
            self.distance_squared += report.moved_squared
        if self.distance_squared > _MAX_DISTANCE**2:
            return "the weights have blown up"
        if report.reward is not None and self._reward_has_fallen(report.reward) and report.lr:
            return f"the reward has been far below its best for {PATIENCE} steps"
        if self.bad_in_a_row >= PATIENCE and report.lr:
            return (
                f"the loss has been {'very high' if finite else 'not finite'} for {PATIENCE} steps"
            )
        return None

    def note_progress(self, step: int, improved: bool) -> None:
        self.improved_step = step if improved else self.improved_step
        self.evaluations_since_best = 0 if improved else self.evaluations_since_best + 1
        if self.evaluations_since_best == _STALLED_EVALUATIONS:
            logger.warning(
                "The run has stalled: %d validations in a row were no better. Stop it, or try "
                "another --lr.",
                _STALLED_EVALUATIONS,
            )

    def after_validation(self, step: int, metrics: Metrics, best: Metrics) -> str | None:
        """Why the run has diverged, if it has."""
        loss = metrics["loss"]
        if step == 0:
            self.start_loss, self.is_rewarded = loss, "reward" in metrics
        elif self.is_rewarded and metrics["drift"] > _COLLAPSE and loss > best["loss"]:
            return "the answers have drifted far from the base model's, and their reward has fallen"
        # A loss that climbs while the training loss falls is overfitting, and is left to run.
        if not math.isfinite(loss) or (self._too_high(loss) and self.bad_in_a_row):
            return f"the validation loss went from {self.start_loss:.3g} to {loss:.3g}"
        return None

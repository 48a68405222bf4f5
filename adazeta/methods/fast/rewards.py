"""Learning from a score of written answers, by the policy gradient.

Each prompt gets several sampled answers, and a step makes those that beat the others likelier.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean, pstdev

import numpy as np
import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.task import Row
from adazeta.engine.lanes import LaneEngine
from adazeta.methods.fast.learner import GradientLearner, table_of
from adazeta.methods.learner import Setup, StepReport, Weights
from adazeta.methods.objective import Attempts
from adazeta.runtime.ranks import CHECK_EVERY

ATTEMPTS = 4  # for each prompt
_TALLIES = 3  # the sum of the rewards, their number, and the answers' tokens


def _weighted_answers(attempts: Attempts) -> Iterator[tuple[Example, list[float]]]:
    """The prompt with its judged answers, unless they all tie, and their advantages: how far each
    one's reward is above the others'.

    A score is a mean over tokens, and an answer's likelihood is a sum. So a long one weighs more.
    """
    example = attempts.example
    judged = [
        (a, r) for a, r in zip(example.answers, attempts.rewards, strict=True) if r is not None
    ]
    rewards = [reward for _, reward in judged]
    if len(set(rewards)) > 1:
        mean, unit = fmean(rewards), pstdev(rewards) * sum(len(answer) for answer, _ in judged)
        advantages = [(reward - mean) * len(answer) / unit for answer, reward in judged]
        yield replace(example, answers=[answer for answer, _ in judged]), advantages


class RewardLearner(GradientLearner):
    # A policy gradient is mostly noise, which Adam divides by. So the first steps are longer.
    own_lr, full_steps = 2e-2, 10

    def __init__(self, setup: Setup, engine: LaneEngine, weights: Weights) -> None:
        super().__init__(setup, engine, weights)
        self.optimizer.options["batches"] = 0  # a batch whose answers all tie is no step

    def _draws(self, rows: int) -> Tensor:
        """They depend on the seed and the batch's number, and on no rank."""
        seed, batch = self.setup.settings.seed, self.optimizer.options["batches"]
        stream = np.random.RandomState([seed % 2**32, seed >> 32, 2, batch])
        return torch.from_numpy(stream.random_sample((rows, ATTEMPTS, self.setup.max_new_tokens)))

    def _gradient(self, attempts: Sequence[Attempts], prompts: int) -> Tensor:
        """With room for the tallies. `prompts` counts those of all ranks."""
        weighted = [pair for each in attempts for pair in _weighted_answers(each)]

        def loss(scores: Tensor, places: Sequence[int]) -> Tensor:
            advantages = table_of([weighted[place][1] for place in places], scores.device)
            return -(scores.where(advantages != 0, 0.0) * advantages).sum() / prompts

        sums = self.gradients.start(_TALLIES)
        self.gradients.add([example for example, _ in weighted], loss)
        return sums

    def step(self, rows: Sequence[Row], time_left: float) -> StepReport:
        ranks, options = self.setup.ranks, self.optimizer.options
        if options["batches"] % CHECK_EVERY == 0:
            ranks.compare(self.trained)
        own, attempts = list(ranks.share_by_cost([1] * len(rows))), list[Attempts]()
        if own:
            draws = self._draws(len(rows))[own]
            attempts = self.setup.objective.attempts(self.engine, [rows[i] for i in own], draws)
        rewards = [reward for each in attempts for reward in each.rewards if reward is not None]
        tokens = sum(len(answer) for each in attempts for answer in each.example.answers)
        sums = self._gradient(attempts, len(rows))
        sums[-_TALLIES:] = sums.new_tensor([sum(rewards), len(rewards), tokens])
        sums = ranks.total(sums)
        total, judged, length = sums[-_TALLIES:].tolist()

        options["batches"] += 1
        gradient, pace = sums[:-_TALLIES], self.pace(time_left)
        moved = float(self.optimizer.apply(gradient, pace)) if gradient.any() else 0.0
        if math.isnan(moved):
            return StepReport(math.nan, pace * self.lr)
        reward = total / max(judged, 1)
        loss = -reward if self.setup.task.rewarded else 1 - reward
        return StepReport(loss, pace * self.lr, (), moved, reward, length / len(rows) / ATTEMPTS)

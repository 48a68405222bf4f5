"""Learning from a score of written answers. Each prompt gets several sampled answers, and the
head's slope makes those that beat the others likelier.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean, pstdev

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from adazeta.data.example import Example
from adazeta.data.task import Row
from adazeta.engine.batch.passes import split_by_cost
from adazeta.engine.lanes import LaneEngine
from adazeta.kernels.layout import upload
from adazeta.methods.fast.learner import SlopeLearner, slope_passes
from adazeta.methods.learner import Setup, StepReport, Weights, cool_down
from adazeta.methods.objective import Attempts
from adazeta.runtime.ranks import CHECK_EVERY

ATTEMPTS = 4  # for each prompt
_TOKENS_TOGETHER = 256  # of answers that share their prompt's pass, which cannot be cut
_TALLIES = 3  # the sum of the rewards, their number, and the answers' tokens
# Most of a sampled token's slope is chance, and what counts is what many tokens share. So inputs
# are whitened less than for given answers, and the step is longer. On SmolLM2, 20 and 2 did not
# learn a format in a dozen steps, and 200 and 5 did. Discounting rare tokens slowed that down, and
# sampling at a lower temperature led to answers that repeat one word.
_DAMPING, _BOLDNESS = 200.0, 4.0


def _weighted_answers(attempts: Attempts) -> Iterator[tuple[Example, list[float]]]:
    """A prompt with some of its answers, and their advantages: how far each one's reward is above
    the prompt's others.

    A score is a mean over tokens, and an answer's likelihood is a sum. So a long one weighs more.
    """
    example = attempts.example
    judged = [
        (a, r) for a, r in zip(example.answers, attempts.rewards, strict=True) if r is not None
    ]
    rewards = [reward for _, reward in judged]
    if len(set(rewards)) < 2:
        return
    mean, unit = fmean(rewards), pstdev(rewards) * fmean(len(answer) for answer, _ in judged)
    for some in split_by_cost(judged, lambda pair: len(pair[0]), _TOKENS_TOGETHER):
        advantages = [(reward - mean) * len(answer) / unit / len(some) for answer, reward in some]
        yield replace(example, answers=[answer for answer, _ in some]), advantages


def _policy_slopes(advantages: Sequence[list[float]], scores: Tensor) -> tuple[Tensor, Tensor]:
    table = pad_sequence([torch.tensor(row) for row in advantages], batch_first=True)
    return -scores[:, 0], -upload(table, scores.device)


class RewardLearner(SlopeLearner):
    def __init__(self, setup: Setup, engine: LaneEngine, weights: Weights) -> None:
        super().__init__(setup, engine, weights)
        width = setup.model.config.get_text_config().hidden_size
        self.optimizer.damping = min(_DAMPING, width / 2)  # no direction varies more than all do
        self.optimizer.branches = False  # a prompt's many answers would each need their own
        self.optimizer.param_groups[0]["batches"] = 0  # a batch whose answers all tie is no step

    def _draws(self, rows: int) -> Tensor:
        """They depend on the seed and the batch's number, and on no rank."""
        seed, batch = self.setup.settings.seed, self.optimizer.param_groups[0]["batches"]
        stream = np.random.RandomState([seed % 2**32, seed >> 32, 2, batch])
        return torch.from_numpy(stream.random_sample((rows, ATTEMPTS, self.setup.max_new_tokens)))

    def _sums(self, attempts: Sequence[Attempts], opening: int) -> Tensor:
        weighted = [pair for each in attempts for pair in _weighted_answers(each)]
        sums = self.optimizer.empty_sums(more=_TALLIES)
        feedback = self.optimizer.feedback(sums, opening)
        for places in slope_passes(self.slopes.engine, [example for example, _ in weighted]):
            examples, advantages = zip(*(weighted[place] for place in places), strict=True)
            found = self.slopes.measure(examples, partial(_policy_slopes, advantages), feedback)
            self.optimizer.accumulate(sums, found)
        return sums

    def step(self, rows: Sequence[Row], time_left: float) -> StepReport:
        ranks, options = self.setup.ranks, self.optimizer.param_groups[0]
        if options["batches"] % CHECK_EVERY == 0:
            ranks.compare(self.trained)
        own, attempts = list(ranks.share_by_cost([1] * len(rows))), list[Attempts]()
        if own:
            draws = self._draws(len(rows))[own]
            attempts = self.setup.objective.attempts(self.engine, [rows[i] for i in own], draws)
        rewards = [reward for each in attempts for reward in each.rewards if reward is not None]
        tokens = sum(len(answer) for each in attempts for answer in each.example.answers)
        opening = self.slopes.engine.opening(self.setup.objective.examples(rows))
        sums = self._sums(attempts, opening)
        sums[-_TALLIES:] = sums.new_tensor([sum(rewards), len(rewards), tokens])
        sums = ranks.total(sums)
        total, judged, length = sums[-_TALLIES:].tolist()

        options["batches"] += 1
        if self.optimizer.aiming and sums[:-_TALLIES].any() and sums.sum().isfinite():
            self.optimizer.update(sums, 1.0)  # samples are too dear to spend on aiming alone
            sums = ranks.total(self._sums(attempts, opening))
        # Its steps are few, so the rate stays up until near the end of the time.
        cooling = cool_down(time_left) * self.optimizer.pace(1.0)
        pace = _BOLDNESS * (cooling if self.tunes_rate else self.optimizer.pace(None))
        if not sums.sum().isfinite():
            return StepReport(math.nan, pace * self.lr)
        moved = float(self.optimizer.update(sums, pace)[1]) if sums[:-_TALLIES].any() else 0.0
        reward = total / max(judged, 1)
        loss = -reward if self.setup.task.rewarded else 1 - reward
        return StepReport(loss, pace * self.lr, (), moved, reward, length / len(rows) / ATTEMPTS)

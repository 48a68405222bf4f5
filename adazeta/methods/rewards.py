"""Learning from a score of written answers, by the policy gradient.

Each prompt gets several sampled answers, and a step makes those that beat the others likelier.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean, pstdev

import numpy as np
from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.task import Row
from adazeta.engine.engine import Engine
from adazeta.engine.generate import Request
from adazeta.evaluation.metrics import Answer, objective_metric, summarize
from adazeta.methods.losses import (
    BatchLoss,
    ChoiceMetric,
    Objective,
    Preferences,
    RowLoss,
    table_of,
)
from adazeta.methods.method import Setup, StepReport
from adazeta.optim.zo import Closure


@dataclass(frozen=True)
class Samples:
    """The answers that were sampled for one row."""

    example: Example  # its prompt, and those answers
    rewards: Sequence[float | None]  # None leaves an answer out


def _with_advantages(samples: Samples) -> Iterator[tuple[Example, list[float]]]:
    """The prompt with its judged answers, unless they all tie, and their advantages: how far each
    one's reward is above the others'.

    A score is a mean over tokens, and an answer's likelihood is a sum. So a long one weighs more.
    """
    pairs = zip(samples.example.answers, samples.rewards, strict=True)
    judged = [(answer, reward) for answer, reward in pairs if reward is not None]
    rewards = [reward for _, reward in judged]
    if len(set(rewards)) > 1:
        mean, unit = fmean(rewards), pstdev(rewards) * sum(len(answer) for answer, _ in judged)
        advantages = [(reward - mean) * len(answer) / unit for answer, reward in judged]
        yield replace(samples.example, answers=[answer for answer, _ in judged]), advantages


class PolicyGradient(Objective):
    """Written answers are judged: by a reward, or by a metric against the right ones."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.evaluator, self.seed, self.count = setup.evaluator, setup.plan.seed, setup.plan.samples

    def _reward(self, row: Row, answer: Answer) -> float | None:
        if self.task.rewarded:
            return answer.reward
        return summarize(self.task, [row], [answer])[objective_metric(self.task, self.name)]

    def _as_loss(self, reward: float) -> float:
        return -reward if self.task.rewarded else 1 - reward

    def sample(self, engine: Engine, rows: Sequence[Row], step: int) -> list[Samples]:
        """Sample answers for this rank's rows. The answers depend on the seed and the step, and on
        no rank.
        """
        evaluator, own = self.evaluator, self.setup.ranks.share_by_cost([1] * len(rows))
        stream = np.random.RandomState([self.seed % 2**32, self.seed >> 32, 2, step])
        draws = stream.random_sample((len(rows), self.count, evaluator.generator.max_new_tokens))
        prompts = {at: evaluator.prompt(rows[at]) for at in own}
        requests = [Request(prompts[at], each) for at in own for each in draws[at].tolist()]
        if not requests:
            return []
        answers = evaluator.generator(engine, requests)
        repeated = [rows[at] for at in own for _ in range(self.count)]
        rewards = list(map(self._reward, repeated, evaluator.written(repeated, answers)))
        return [
            Samples(
                replace(prompt, answers=answers[at : at + self.count]),
                rewards[at : at + self.count],
            )
            for prompt, at in zip(prompts.values(), range(0, len(answers), self.count), strict=True)
        ]

    def all_samples(self, engine: Engine, rows: Sequence[Row], step: int) -> list[Samples]:
        """Those of all ranks, in the rows' order."""
        ranks = self.setup.ranks
        own = zip(
            ranks.share_by_cost([1] * len(rows)), self.sample(engine, rows, step), strict=True
        )
        found = dict(pair for part in ranks.from_all(list(own)) for pair in part)
        return [found[place] for place in range(len(rows))]

    def loss_of(self, samples: Sequence[Samples], prompts: int) -> BatchLoss:
        """`prompts` counts those of all ranks. The tallies are the sum of the rewards, their
        number, the answers' tokens, and the number of prompts whose answers do not tie.
        """
        weighted = [pair for each in samples for pair in _with_advantages(each)]

        def loss(scores: Tensor, places: Sequence[int]) -> Tensor:
            advantages = table_of([weighted[place][1] for place in places], scores.device)
            return -(scores.where(advantages != 0, 0.0) * advantages).sum() / prompts

        rewards = [reward for each in samples for reward in each.rewards if reward is not None]
        tokens = sum(len(answer) for each in samples for answer in each.example.answers)
        tallies = self.tallies(0).new_tensor([sum(rewards), len(rewards), tokens, len(weighted)])
        examples = [example for example, _ in weighted]
        return BatchLoss(examples, loss, tallies, lambda t: self._as_loss(t[0] / max(t[1], 1)))

    def with_rewards(
        self, report: StepReport, tallies: list[float], samples: Sequence[Samples], prompts: int
    ) -> StepReport:
        """Add what the answers have earned. `tallies` are those of all ranks."""
        total, judged, tokens, untied = tallies
        earned = sorted(r for each in samples for r in each.rewards if r is not None)
        parts = self.setup.ranks.from_all(earned[:1] + earned[-1:]) if untied else []
        ends, reward = [end for part in parts for end in part], total / max(judged, 1)
        return replace(
            report,
            loss=self._as_loss(reward),
            reward=reward,
            length=tokens / prompts / self.count,
            reward_range=(min(ends), max(ends)) if ends else (),
        )

    def batch_loss(self, engine: Engine, rows: Sequence[Row], step: int) -> BatchLoss:
        return self.loss_of(self.sample(engine, rows, step), len(rows))

    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        def loss() -> float:
            rewards = map(self._reward, rows, self.evaluator.generate(engine, rows))
            return self._as_loss(fmean([r for r in rewards if r is not None] or [0.0]))

        return loss


def objective_of(setup: Setup) -> Objective:
    if setup.plan.samples:
        return PolicyGradient(setup)
    if setup.task.compares:
        return Preferences(setup)
    return RowLoss(setup) if setup.plan.objective == "loss" else ChoiceMetric(setup)

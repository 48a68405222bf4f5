"""A step of the fast recipe: a forward pass over each row, and an update from the head's slope."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from adazeta.data.example import Example
from adazeta.data.task import Row
from adazeta.engine.branches import branch_count, branched_blocks
from adazeta.engine.caching.lower_blocks import with_cache
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.layers.losses import row_losses, row_slopes
from adazeta.engine.slopes import SlopeEngine
from adazeta.kernels.layout import upload
from adazeta.methods.fast.adapters import loras_of, probed_blocks
from adazeta.methods.fast.optimizer import DEFAULT_LR, SlopeOptimizer
from adazeta.methods.learner import LateReport, Saved, Setup, StepReport, Weights, report_on
from adazeta.methods.self_tuning import SelfTuningLearner
from adazeta.models.budget import Costs
from adazeta.runtime.ranks import CHECK_EVERY


def loss_and_slopes(examples: Sequence[Example], scores: Tensor) -> tuple[Tensor, Tensor]:
    return row_losses(scores, examples), row_slopes(scores, examples)


def _expected_cost(costs: Sequence[Sequence[float]], scores: Tensor) -> tuple[Tensor, Tensor]:
    """A metric has no slope, but its mean over answers that are drawn by their probability has."""
    table = upload(pad_sequence([torch.tensor(row) for row in costs], True), scores.device)
    probabilities = scores.softmax(-1)
    expected = (probabilities * table).sum(-1)
    # Doubled, so that a toss-up has the slope that it has under the cross-entropy.
    return expected, 2 * probabilities * (table - expected[:, None])


def slope_passes(engine: LaneEngine, examples: Sequence[Example]) -> Iterator[Sequence[int]]:
    """Beside its activations, a pass holds each LoRA's inputs and slopes where it is read, and
    the keys that branches attend to. Those get the half of the cache that validation leaves.
    """
    budget, room = engine.budget, engine.budget.cache_bytes // 2
    read_bytes = 4 * sum(lora.down.shape[1] + len(lora.up) for lora in loras_of(engine.blocks))
    key_bytes = 0  # for each token, in fp32
    if any(map(branch_count, examples)):
        blocks = branched_blocks(engine, probed_blocks(engine.model))
        key_bytes = 2 * Costs.of(engine.model.config).keys * blocks

    def cost(example: Example) -> int:
        keys = example.tokens * key_bytes if branch_count(example) else 0
        return max(example.reads * read_bytes + keys, example.tokens * room // budget.tokens, 1)

    return engine.passes(examples, cost, max(room, 1))


class SlopeLearner(SelfTuningLearner):
    optimizer: SlopeOptimizer

    def __init__(self, setup: Setup, engine: LaneEngine, weights: Weights) -> None:
        settings, self.slopes = setup.settings, SlopeEngine(engine)
        optimizer = SlopeOptimizer(
            setup.model,
            self.slopes.classifier,
            DEFAULT_LR if settings.lr is None else settings.lr,
            settings.weight_decay or 0.0,
            settings.seed,
        )
        super().__init__(setup, with_cache(engine), weights, optimizer)

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        self.optimizer.look_at_weights()

    def step(self, rows: Sequence[Row], time_left: float) -> StepReport | LateReport:
        ranks, objective = self.setup.ranks, self.setup.objective
        examples, metric = objective.examples(rows), objective.metric(rows)
        if self.optimizer.steps % CHECK_EVERY == 0:
            ranks.compare(self.trained)
        own = ranks.share_by_cost([example.tokens for example in examples])
        sums = ranks.total(self._measure(examples, own, metric.costs() if metric else None))
        pace = self.optimizer.pace(time_left if self.tunes_rate else None)
        rate = pace * self.lr

        def finish(figures: list[float]) -> StepReport:
            loss, moved_squared, *choices = figures
            if math.isnan(loss):
                return StepReport(loss, rate)
            loss = metric.of_choices(list(map(int, choices))) if metric else loss / len(examples)
            return StepReport(loss, rate, moved_squared=moved_squared)

        figures = self.optimizer.update(sums, pace)
        return report_on(torch.cat([figures, sums[-len(examples) :]]), finish)

    def _measure(
        self,
        examples: Sequence[Example],
        own: Sequence[int],
        costs: Sequence[Sequence[float]] | None,
    ) -> Tensor:
        """The optimizer's sums over this rank's rows, and then the answers that those chose."""
        sums = self.optimizer.empty_sums(more=len(examples))
        choices = sums[-len(examples) :]
        feedback = self.optimizer.feedback(sums, self.slopes.engine.opening(examples))
        for each in slope_passes(self.slopes.engine, [examples[row] for row in own]):
            places = [own[at] for at in each]
            run = [examples[row] for row in places]
            loss = partial(loss_and_slopes, run)
            if costs is not None:
                loss = partial(_expected_cost, [costs[row] for row in places])
            found = self.slopes.measure(run, loss, feedback)
            self.optimizer.accumulate(sums, found)
            choices[upload(torch.tensor(places), choices.device)] = found.choices.float()
        return sums

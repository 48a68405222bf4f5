"""A step of the default recipe: the exact gradient over this rank's rows, a sum, and an update."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from adazeta.compat import fast_format_2
from adazeta.data.task import Row
from adazeta.engine.caching.lower_blocks import with_cache
from adazeta.engine.gradients import Gradients
from adazeta.engine.lanes import LaneEngine
from adazeta.kernels.layout import upload
from adazeta.methods.fast.schedule import FULL_STEPS, pace
from adazeta.methods.fast.update import Update, default_lr
from adazeta.methods.learner import LateReport, Saved, Setup, StepReport, Weights, report_on
from adazeta.methods.self_tuning import SelfTuningLearner
from adazeta.nn.inject import require_installation
from adazeta.runtime.ranks import CHECK_EVERY

_PREFERENCE_LR = 3e-3  # lower, as a preference's loss has no floor on how unlikely an answer gets


def table_of(rows: Sequence[Sequence[float]], device: torch.device) -> Tensor:
    """A number for each example and answer, and 0 where an example has fewer."""
    return upload(pad_sequence([torch.tensor(row) for row in rows], batch_first=True), device)


class GradientLearner(SelfTuningLearner):
    optimizer: Update
    own_lr: float | None = None  # in place of the model's default
    full_steps = FULL_STEPS

    def __init__(self, setup: Setup, engine: LaneEngine, weights: Weights) -> None:
        settings, self.gradients = setup.settings, Gradients(engine)
        usual = _PREFERENCE_LR if setup.task.compares else self.own_lr or default_lr(setup.model)
        lr = usual if settings.lr is None else settings.lr
        optimizer = Update(setup.model, lr, settings.weight_decay or 0.0)
        # A run that is resumed builds its adapters from their tensors, which do not tell these.
        alpha = getattr(require_installation(setup.model).config, "alpha", None)
        optimizer.options.update(alpha=alpha, window=engine.window)
        super().__init__(setup, with_cache(engine), weights, optimizer)

    def release(self) -> None:
        super().release()
        self.gradients.release()

    def has_earlier_rule(self, saved: Saved) -> bool:
        return fast_format_2.has_earlier_rule(saved.optimizer)

    def back_off(self) -> bool:
        self.optimizer.forget()
        return super().back_off()

    def pace(self, time_left: float) -> float:
        return pace(self.optimizer.steps, time_left if self.tunes_rate else None, self.full_steps)

    def step(self, rows: Sequence[Row], time_left: float) -> StepReport | LateReport:
        ranks, objective = self.setup.ranks, self.setup.objective
        examples, metric = objective.examples(rows), objective.metric(rows)
        costs = metric.costs() if metric else None
        if self.optimizer.steps % CHECK_EVERY == 0:
            ranks.compare(self.trained)
        own = ranks.share_by_cost([example.tokens for example in examples])
        tallies = 1 + (len(examples) if metric else 0)  # the loss, and the answers that are chosen
        row_losses = objective.loss(self.engine, rows, examples, own)
        sums = self.gradients.start(tallies)

        def loss(scores: Tensor, places: Sequence[int]) -> Tensor:
            places = [own[place] for place in places]
            if costs is None:
                return row_losses(scores, [examples[row] for row in places]).sum() / len(examples)
            choices = sums[-len(examples) :]
            choices[upload(torch.tensor(places), sums.device)] = scores.argmax(-1).float()
            # A metric has no slope, but its mean over answers drawn by their probability has.
            table = table_of([costs[row] for row in places], sums.device)
            return (scores.softmax(-1) * table).sum() / len(examples)

        sums[-tallies] = self.gradients.add([examples[row] for row in own], loss)
        sums, pace = ranks.total(sums), self.pace(time_left)
        rate = pace * self.lr

        def finish(figures: list[float]) -> StepReport:
            moved_squared, value, *choices = figures
            if not math.isfinite(moved_squared + value):
                return StepReport(math.nan, rate)
            value = metric.of_choices(list(map(int, choices))) if metric else value
            return StepReport(value, rate, moved_squared=moved_squared)

        moved = self.optimizer.apply(sums[:-tallies], pace)
        return report_on(torch.cat([moved[None], sums[-tallies:]]), finish)

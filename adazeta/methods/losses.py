"""What a run descends on, for a batch of rows: as a loss with a gradient, or as a closure."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from adazeta.data import general
from adazeta.data.example import Example, shared_prefix
from adazeta.data.task import Row
from adazeta.engine.engine import Engine, row_losses
from adazeta.engine.gradients import Gradients, PassLoss
from adazeta.engine.reference import with_teachers
from adazeta.evaluation.metrics import Answer, objective_metric, summarize
from adazeta.kernels.layout import upload
from adazeta.methods.method import Setup
from adazeta.models.structure import device_of
from adazeta.optim.zo import Closure
from adazeta.runtime.ranks import Ranks

_TEACHER_GROUP = 8  # ordinary chats whose teachers are found in one pass


@dataclass(frozen=True)
class BatchLoss:
    """One rank's part of a batch's loss."""

    examples: Sequence[Example]
    loss: PassLoss
    tallies: Tensor  # figures for the log, which `loss` may add to; the ranks' are summed
    logged_loss: Callable[[list[float]], float] = itemgetter(0)  # from those sums


def joined(first: BatchLoss, second: BatchLoss) -> BatchLoss:
    """Join two losses, so that their examples can share a pass."""

    def loss(scores: Tensor, places: Sequence[int]) -> Tensor:
        total = scores.new_zeros(())
        for part, start in (first, 0), (second, len(first.examples)):
            own = {
                at: p - start for at, p in enumerate(places) if 0 <= p - start < len(part.examples)
            }
            if own:
                width = max(len(part.examples[place].answers) for place in own.values())
                rows = scores[upload(torch.tensor(list(own)), scores.device), :width]
                total = total + part.loss(rows, list(own.values()))
        return total

    return replace(first, examples=[*first.examples, *second.examples], loss=loss)


def loss_and_gradient(
    gradients: Gradients, ranks: Ranks, batch: BatchLoss, penalty: BatchLoss | None = None
) -> tuple[Tensor, Tensor]:
    """The gradient of the batch's loss and the penalty, and the batch's tallies, over all ranks."""
    sums, parts = gradients.start(count := len(batch.tallies)), [batch]
    if penalty and penalty.examples:
        # One pass is faster, unless the batch would lose a system prompt that its rows share.
        both = joined(batch, penalty)
        lost = shared_prefix(batch.examples) - shared_prefix(both.examples)
        is_cheaper = lost * (len(batch.examples) - 1) < penalty.examples[0].tokens
        parts = [both] if is_cheaper else [batch, penalty]
    for part in parts:
        if part.examples:
            gradients.add(part.examples, part.loss)
    sums[-count:] = batch.tallies
    sums = ranks.total(sums)
    return sums[:-count], sums[-count:]


def table_of(rows: Sequence[Sequence[float]], device: torch.device) -> Tensor:
    """A number for each example and answer, and 0 where an example has fewer."""
    return upload(pad_sequence([torch.tensor(row) for row in rows], batch_first=True), device)


class Objective(ABC):
    def __init__(self, setup: Setup) -> None:
        self.setup, self.name, self.task = setup, setup.plan.objective, setup.task

    def tallies(self, count: int) -> Tensor:
        return torch.zeros(count, device=device_of(self.setup.model))

    def own_places(self, examples: Sequence[Example]) -> list[int]:
        return self.setup.ranks.share_by_cost([example.tokens for example in examples])

    @abstractmethod
    def batch_loss(self, engine: Engine, rows: Sequence[Row], step: int) -> BatchLoss: ...

    @abstractmethod
    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        """The batch's loss at the current weights."""


class RowLoss(Objective):
    """The mean over rows of their cross-entropy, or of their squared error."""

    def examples(self, rows: Sequence[Row]) -> list[Example]:
        if self.task.name and self.task.is_multiple_choice:  # the paper takes the gold answer alone
            rows = [replace(row, answers=[row.answers[row.label]], label=0) for row in rows]
        return [example for row in rows for example in self.setup.encoder.passes(row)]

    def batch_loss(self, engine: Engine, rows: Sequence[Row], step: int) -> BatchLoss:
        examples, tallies = self.examples(rows), self.tallies(1)
        own = [examples[place] for place in self.own_places(examples)]

        def loss(scores: Tensor, places: Sequence[int]) -> Tensor:
            value = row_losses(scores, [own[place] for place in places]).sum() / len(examples)
            tallies.add_(value.detach())
            return value

        return BatchLoss(own, loss, tallies)

    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        return engine.closure(self.examples(rows))


class Preferences(RowLoss):
    """DPO or KTO. The log shows that loss without the chosen answers' own."""

    def batch_loss(self, engine: Engine, rows: Sequence[Row], step: int) -> BatchLoss:
        examples, tallies = self.examples(rows), self.tallies(1)
        mine = self.own_places(examples)
        terms = self.setup.evaluator.preference_loss(engine.uncached, rows, examples, mine)

        def loss(scores: Tensor, places: Sequence[int]) -> Tensor:
            some = [examples[mine[place]] for place in places]
            tallies.add_(terms.preference(scores.detach(), some).sum() / len(examples))
            return terms(scores, some).sum() / len(examples)

        return BatchLoss([examples[place] for place in mine], loss, tallies)

    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        examples = self.examples(rows)
        terms = self.setup.evaluator.preference_loss(
            engine.uncached, rows, examples, range(len(rows))
        )
        return engine.closure(examples, terms)


class ChoiceMetric(Objective):
    """One minus the accuracy or the F1 of a batch whose rows each choose among their answers."""

    def _shortfall(self, rows: Sequence[Row], choices: Sequence[float]) -> float:
        found = summarize(self.task, rows, [Answer(int(choice)) for choice in choices], f1=True)
        return 1 - found[objective_metric(self.task, self.name)]

    def _costs(self, rows: Sequence[Row]) -> list[list[float]]:
        """Tabulate what each answer of each row would cost the batch if all other rows were right,
        times the batch's size.
        """
        right = [row.label for row in rows]
        least = self._shortfall(rows, right)

        def cost(at: int, choice: int) -> float:
            return len(rows) * (
                self._shortfall(rows, [*right[:at], choice, *right[at + 1 :]]) - least
            )

        return [[cost(at, c) for c in range(len(row.answers))] for at, row in enumerate(rows)]

    def batch_loss(self, engine: Engine, rows: Sequence[Row], step: int) -> BatchLoss:
        examples, costs = [self.setup.encoder(row) for row in rows], self._costs(rows)
        mine, choices = self.own_places(examples), self.tallies(len(rows))

        def loss(scores: Tensor, places: Sequence[int]) -> Tensor:
            places = [mine[place] for place in places]
            choices[upload(torch.tensor(places), choices.device)] = scores.argmax(-1).float()
            # A metric has no slope, but its mean over answers drawn by their probability has.
            table = table_of([costs[row] for row in places], scores.device)
            return (scores.softmax(-1) * table).sum() / len(rows)

        own = [examples[place] for place in mine]
        return BatchLoss(own, loss, choices, lambda found: self._shortfall(rows, found))

    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        def of_lanes(scores: Tensor, _: Sequence[Example]) -> Tensor:
            lanes = scores.argmax(-1).view(-1, len(rows)).tolist()
            values = scores.new_tensor([self._shortfall(rows, lane) for lane in lanes])
            # Scores that are NaN have an argmax too, and must not pass for answers.
            return values.view(*scores.shape[:-2], 1) + 0 * scores.amax(-1)

        return engine.closure([self.setup.encoder(row) for row in rows], of_lanes)


class KeepGeneral:
    """A penalty that holds the model to what it predicted in ordinary chats before the run."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.rows_per_step = setup, setup.plan.general_rows
        self.weight = setup.plan.general_weight / self.rows_per_step  # of one chat
        self._chats = general.examples(setup.encoder, general.KEPT)
        self._groups: dict[int, list[Example]] = {}

    def _chat(self, engine: Engine, number: int) -> Example:
        """Teachers are found when first needed, in fixed groups so that a resume rounds alike."""
        group, place = divmod(number % len(self._chats), _TEACHER_GROUP)
        if group not in self._groups:
            chats = self._chats[group * _TEACHER_GROUP :][:_TEACHER_GROUP]
            with self.setup.reference.in_place():
                self._groups[group] = with_teachers(engine, chats)
        return self._groups[group][place]

    def examples(self, engine: Engine, step: int) -> list[Example]:
        first, end = (math.floor(at * self.rows_per_step) for at in (step, step + 1))
        return [self._chat(engine, number) for number in range(first, end)]

    def batch_loss(self, engine: Engine, step: int) -> BatchLoss:
        ranks, weight = self.setup.ranks, self.weight
        own = self.examples(engine, step)[::-1][ranks.size - 1 - ranks.rank :: ranks.size]
        return BatchLoss(own, lambda scores, _: -weight * scores.sum(), torch.empty(0))

"""What training descends on: the loss, or one minus a metric."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.task import Row, Task
from adazeta.engine.engine import Engine
from adazeta.engine.generate.decoder import Request
from adazeta.engine.layers.losses import Loss
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.scoring import Answer, objective_metric, summarize
from adazeta.methods.objective import Attempts, ChoiceMetric, Objective
from adazeta.optim.zo import Closure


@dataclass(frozen=True)
class Shortfall(ChoiceMetric):
    """One minus a batch's metric. NaN scores have an argmax too, and must not pass for answers."""

    task: Task
    rows: Sequence[Row]
    objective: str

    def __call__(self, answers: Sequence[Answer]) -> float:
        found = summarize(self.task, self.rows, answers, f1=True)
        return 1 - found[objective_metric(self.task, self.objective)]

    def of_lanes(self, scores: Tensor, _: Sequence[Example]) -> Tensor:
        lanes = scores.argmax(-1).view(-1, len(self.rows)).tolist()
        values = scores.new_tensor([self.of_choices(lane) for lane in lanes])
        return values.view(*scores.shape[:-2], 1) + 0 * scores.amax(-1)

    def of_choices(self, choices: Sequence[int]) -> float:
        return self(list(map(Answer, choices)))

    def costs(self) -> list[list[float]]:
        right = [row.label for row in self.rows]
        least = self.of_choices(right)

        def cost(row: int, choice: int) -> float:
            return len(right) * (self.of_choices([*right[:row], choice, *right[row + 1 :]]) - least)

        return [[cost(i, c) for c in range(len(row.answers))] for i, row in enumerate(self.rows)]


@dataclass(frozen=True)
class LossObjective(Objective):
    evaluator: Evaluator

    def examples(self, rows: Sequence[Row]) -> list[Example]:
        task = self.evaluator.task
        if task.name and task.is_multiple_choice:  # as in the paper, the gold answer's tokens alone
            rows = [replace(row, answers=[row.answers[row.label]], label=0) for row in rows]
        return [example for row in rows for example in self.evaluator.encoder.passes(row)]

    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        return engine.closure(self.examples(rows))

    def metric(self, rows: Sequence[Row]) -> None:
        return None


@dataclass(frozen=True)
class PreferenceObjective(LossObjective):
    def loss(
        self, engine: Engine, rows: Sequence[Row], examples: Sequence[Example], own: Sequence[int]
    ) -> Loss:
        return self.evaluator.preference_loss(engine.uncached, rows, examples, own)

    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        examples = self.examples(rows)
        return engine.closure(examples, self.loss(engine, rows, examples, range(len(rows))))


@dataclass(frozen=True)
class MetricObjective(Objective):
    evaluator: Evaluator
    name: str

    def examples(self, rows: Sequence[Row]) -> list[Example]:
        return [self.evaluator.encoder(row) for row in rows]

    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        shortfall = Shortfall(self.evaluator.task, rows, self.name)
        return engine.closure(self.examples(rows), shortfall.of_lanes)

    def metric(self, rows: Sequence[Row]) -> ChoiceMetric:
        return Shortfall(self.evaluator.task, rows, self.name)


@dataclass(frozen=True)
class WritingObjective(Objective):
    """Written answers are judged: by a reward, or by a metric against the right ones."""

    evaluator: Evaluator
    name: str

    def examples(self, rows: Sequence[Row]) -> list[Example]:
        return [self.evaluator.prompt(row) for row in rows]

    def _merit(self, row: Row, answer: Answer) -> float | None:
        task = self.evaluator.task
        if task.rewarded:
            return answer.reward
        return summarize(task, [row], [answer])[objective_metric(task, self.name)]

    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        def shortfall() -> float:
            merits = map(self._merit, rows, self.evaluator.generate(engine, rows))
            mean = fmean([merit for merit in merits if merit is not None] or [0.0])
            return -mean if self.evaluator.task.rewarded else 1 - mean

        return shortfall

    def metric(self, rows: Sequence[Row]) -> None:
        return None

    def attempts(self, engine: Engine, rows: Sequence[Row], draws: Tensor) -> list[Attempts]:
        prompts, count = self.examples(rows), draws.shape[1]
        requests = [
            Request(prompt, own)
            for prompt, each in zip(prompts, draws.tolist(), strict=True)
            for own in each
        ]
        answers, repeated = (
            self.evaluator.generator(engine, requests),
            [r for r in rows for _ in range(count)],
        )
        merits = list(map(self._merit, repeated, self.evaluator.written(repeated, answers)))
        return [
            Attempts(replace(prompt, answers=answers[at : at + count]), merits[at : at + count])
            for prompt, at in zip(prompts, range(0, len(answers), count), strict=True)
        ]


def objective_named(name: str, evaluator: Evaluator) -> Objective:
    if evaluator.task.compares:
        return PreferenceObjective(evaluator)
    if evaluator.task.rewarded or (evaluator.task.generates and name != "loss"):
        return WritingObjective(evaluator, name)
    return LossObjective(evaluator) if name == "loss" else MetricObjective(evaluator, name)

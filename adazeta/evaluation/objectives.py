"""What training descends on: the loss, or one minus a metric."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.task import Row, Task
from adazeta.engine.base import Engine
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.scoring import Answer, objective_metric, summarize
from adazeta.methods.base import ChoiceMetric, Objective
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
        if task.name and task.kind == "choice":  # as in the paper, the gold answer's tokens alone
            rows = [replace(row, answers=[row.answers[row.label]], label=0) for row in rows]
        return [example for row in rows for example in self.evaluator.encoder.passes(row)]

    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        return engine.closure(self.examples(rows))

    def metric(self, rows: Sequence[Row]) -> None:
        return None


@dataclass(frozen=True)
class MetricObjective(Objective):
    evaluator: Evaluator
    name: str

    def examples(self, rows: Sequence[Row]) -> list[Example]:
        return [self.evaluator.encoder(row) for row in rows]

    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        shortfall = Shortfall(self.evaluator.task, rows, self.name)
        if self.evaluator.task.generates:
            return lambda: shortfall(self.evaluator.generate(rows))
        return engine.closure(self.examples(rows), shortfall.of_lanes)

    def metric(self, rows: Sequence[Row]) -> ChoiceMetric:
        return Shortfall(self.evaluator.task, rows, self.name)


def objective_named(name: str, evaluator: Evaluator) -> Objective:
    return LossObjective(evaluator) if name == "loss" else MetricObjective(evaluator, name)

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
from adazeta.methods.base import Objective, RowLosses
from adazeta.optim.zo import Closure


@dataclass(frozen=True)
class Shortfall:
    """One minus a batch's metric. NaN scores have an argmax too, and must not pass for answers."""

    task: Task
    rows: Sequence[Row]
    objective: str

    def __call__(self, answers: Sequence[Answer]) -> float:
        found = summarize(self.task, self.rows, answers, f1=True)
        return 1 - found[objective_metric(self.task, self.objective)]

    def of_lanes(self, scores: Tensor, _: Sequence[Example]) -> Tensor:
        lanes = scores.argmax(-1).view(-1, len(self.rows)).tolist()
        values = scores.new_tensor([self(list(map(Answer, lane))) for lane in lanes])
        return values.view(*scores.shape[:-2], 1) + 0 * scores.amax(-1)

    def of_rows(self, scores: Tensor) -> Tensor:
        """A row answers for the change that it alone makes to the first lane's shortfall."""
        lanes = scores.argmax(-1).tolist()
        first = list(map(Answer, lanes[0]))
        base = self(first)
        changes = {
            (row, choice): self([*first[:row], Answer(choice), *first[row + 1 :]]) - base
            for row, choice in {pair for lane in lanes for pair in enumerate(lane)}
        }
        values = [[base + len(lane) * changes[pair] for pair in enumerate(lane)] for lane in lanes]
        return scores.new_tensor(values) + 0 * scores.amax(-1)


@dataclass(frozen=True)
class LossObjective(Objective):
    evaluator: Evaluator

    def examples(self, rows: Sequence[Row]) -> list[Example]:
        task = self.evaluator.task
        if task.name and task.kind == "choice":  # as in the paper, the gold answer's tokens alone
            rows = [replace(row, answers=[row.answers[row.label]], label=0) for row in rows]
        return [self.evaluator.encoder(row) for row in rows]

    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        return engine.closure(self.examples(rows))

    def row_losses(self, rows: Sequence[Row]) -> None:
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
            return lambda: shortfall([Answer(text=text) for text in self.evaluator.generate(rows)])
        return engine.closure(self.examples(rows), shortfall.of_lanes)

    def row_losses(self, rows: Sequence[Row]) -> RowLosses:
        return Shortfall(self.evaluator.task, rows, self.name).of_rows


def objective_named(name: str, evaluator: Evaluator) -> Objective:
    return LossObjective(evaluator) if name == "loss" else MetricObjective(evaluator, name)

"""The metrics of a model's answers, and a metric as a loss."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from torch import Tensor

from adazeta.example import Example
from adazeta.tasks import metrics
from adazeta.tasks.builtin import BUILTINS
from adazeta.tasks.task import Row, Task

Metrics = dict[str, float]


@dataclass(frozen=True, slots=True)
class Answer:
    choice: int = 0
    probability: float = math.nan
    loss: float = math.nan
    text: str | None = None


def summarize(
    task: Task, rows: Sequence[Row], answers: Sequence[Answer], f1: bool = False
) -> Metrics:
    found, pairs = dict[str, float](), list(zip(rows, answers, strict=True))
    if not task.generates:
        found["accuracy"] = fmean(
            row.answer_names[a.choice] in row.references
            if row.answer_names
            else a.choice == row.label
            for row, a in pairs
        )
    texts = [row.answer_names[a.choice] if row.answer_names else a.text for row, a in pairs]
    if None not in texts:
        compared = [(str(text), row.references) for text, row in zip(texts, rows, strict=True)]
        found["exact_match"] = fmean(metrics.exact_match(*pair) for pair in compared)
        found["f1"] = fmean(metrics.text_f1(*pair) for pair in compared)
    elif task.labels and (f1 or (task.name and BUILTINS[task.name].reports_f1)):
        choices, gold = [a.choice for a in answers], [row.label for row in rows]
        found["f1"] = metrics.label_f1(choices, gold, len(task.labels))
    return found | {"loss": fmean(a.loss for a in answers)}


def objective_metric(task: Task, objective: str) -> str:
    return "exact_match" if objective == "accuracy" and task.generates else objective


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

"""The metrics of a model's answers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from adazeta.data.builtin import BUILTINS
from adazeta.data.task import Row, Task
from adazeta.evaluation import metrics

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

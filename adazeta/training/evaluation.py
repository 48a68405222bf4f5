"""A model's answers to rows, their metrics, and the objectives that training descends on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from adazeta.engine.base import Engine, cross_entropy
from adazeta.engine.generation import Generator
from adazeta.example import Example
from adazeta.tasks import metrics
from adazeta.tasks.builtin import BUILTINS
from adazeta.tasks.encoding import Encoder
from adazeta.tasks.task import Row, Task
from adazeta.training.models import Loaded

Metrics = dict[str, float]
_CHUNK = 64  # rows between two looks at the clock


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


class Evaluator:
    def __init__(self, loaded: Loaded, task: Task, max_new_tokens: int | None) -> None:
        self.task, self.encoder = task, Encoder(loaded.tokenizer, task, loaded.max_length)
        most = min(max_new_tokens or (50 if task.name else 256), loaded.max_length // 2)
        self.generator = Generator(loaded.model, loaded.tokenizer, most, one_line=bool(task.name))

    def _generate(self, rows: Sequence[Row]) -> list[str]:
        reserve = self.generator.max_new_tokens
        return self.generator(
            [self.encoder(replace(row, answers=()), reserve).prompt for row in rows]
        )

    @torch.no_grad()
    def _answer(self, engine: Engine, rows: Sequence[Row], generate: bool) -> list[Answer]:
        answers = [Answer()] * len(rows)
        if rows[0].answers:
            examples = [self.encoder(row) for row in rows]
            scores = engine.scores(examples)
            probabilities, choices = scores.softmax(-1).max(-1)
            losses = cross_entropy(scores, examples)
            answers = list(map(Answer, choices.tolist(), probabilities.tolist(), losses.tolist()))
        if generate and self.task.generates:
            texts = self._generate(rows)
            answers = [replace(a, text=text) for a, text in zip(answers, texts, strict=True)]
        return answers

    def answers(
        self, engine: Engine, rows: Sequence[Row], generate: bool = True, chunk: int = _CHUNK
    ) -> Iterator[list[Answer]]:
        """A few rows' answers at a time, in order."""
        for at in range(0, len(rows), chunk):
            yield self._answer(engine, rows[at : at + chunk], generate)

    def evaluate(self, engine: Engine, rows: Sequence[Row], f1: bool = False) -> Metrics:
        answers = [answer for part in self.answers(engine, rows) for answer in part]
        return summarize(self.task, rows, answers, f1)

    def closure(self, engine: Engine, rows: Sequence[Row], objective: str) -> Any:
        """A batch's loss, or 1 minus a metric, for the optimizer."""
        task, name = self.task, objective_metric(self.task, objective)

        def shortfall(answers: Sequence[Answer]) -> float:
            return 1 - summarize(task, rows, answers, f1=True)[name]

        def of_lanes(scores: Tensor, _: Sequence[Example]) -> Tensor:
            lanes = scores.argmax(-1).view(-1, len(rows)).tolist()
            values = scores.new_tensor([shortfall(list(map(Answer, lane))) for lane in lanes])
            # NaN scores have an argmax too, and must not pass for an answer.
            return values.view(*scores.shape[:-2], 1) + 0 * scores.amax(-1)

        if objective != "loss" and task.generates:
            generated: Callable[[], float] = lambda: shortfall(  # noqa: E731
                [Answer(text=text) for text in self._generate(rows)]
            )
            return generated
        if objective == "loss" and task.name and task.kind == "choice":  # the gold answer alone
            rows = [replace(row, answers=[row.answers[row.label]], label=0) for row in rows]
        examples = [self.encoder(row) for row in rows]
        return engine.closure(examples, cross_entropy if objective == "loss" else of_lanes)

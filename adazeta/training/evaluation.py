"""A model's answers to rows, and the closures that training descends on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from adazeta.engine.base import Engine, cross_entropy
from adazeta.engine.code_step import CodeStep
from adazeta.engine.generation import Generator
from adazeta.engine.tails import Tails
from adazeta.example import Example
from adazeta.ranks import Ranks, even_part
from adazeta.tasks.encoding import Encoder
from adazeta.tasks.task import Row, Task
from adazeta.training.memory import retrying
from adazeta.training.models import Loaded
from adazeta.training.scoring import Answer, Metrics, Shortfall, summarize

_CHUNK = 64  # rows between two looks at the clock


class Evaluator:
    def __init__(
        self, loaded: Loaded, task: Task, max_new_tokens: int | None, ranks: Ranks | None = None
    ) -> None:
        self.budget, self.ranks = loaded.budget, ranks or Ranks()
        self.task, self.encoder = task, Encoder(loaded.tokenizer, task, loaded.max_length)
        most = min(max_new_tokens or (50 if task.name else 256), loaded.max_length // 2)
        self.generator = Generator(
            loaded.model, loaded.tokenizer, most, bool(task.name), self.budget
        )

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
        """A few rows' answers at a time, in order. The ranks share them out."""
        ranks = self.ranks
        for at in range(0, len(rows), chunk * ranks.size):
            part = rows[at : at + chunk * ranks.size]
            own = [part[i] for i in even_part(len(part), ranks.rank, ranks.size)]
            work = partial(self._answer, engine, own, generate)
            found = retrying(work, self.budget, engine.release) if own else []
            ranks.total(torch.empty(0))  # for the clock
            yield [answer for each in ranks.from_all(found) for answer in each]

    def evaluate(self, engine: Engine, rows: Sequence[Row], f1: bool = False) -> Metrics:
        answers = [answer for part in self.answers(engine, rows) for answer in part]
        return summarize(self.task, rows, answers, f1)

    def trained_on(self, rows: Sequence[Row], objective: str) -> list[Example]:
        if objective == "loss" and self.task.name and self.task.kind == "choice":  # the gold alone
            rows = [replace(row, answers=[row.answers[row.label]], label=0) for row in rows]
        return [self.encoder(row) for row in rows]

    def closure(self, engine: Engine | Tails, rows: Sequence[Row], objective: str) -> Any:
        """A batch's loss, or 1 minus a metric, for the optimizer."""
        metric = None if objective == "loss" else Shortfall(self.task, rows, objective)
        if metric and self.task.generates:
            return lambda: metric([Answer(text=text) for text in self._generate(rows)])
        examples = self.trained_on(rows, objective)
        if isinstance(engine, Tails):
            return CodeStep(engine, examples, metric.of_rows if metric else None)
        return engine.closure(examples, metric.of_lanes if metric else cross_entropy)

"""A model's answers to rows, and how far its predictions in ordinary chats have drifted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean

import torch

from adazeta.data import general
from adazeta.data.example import Example
from adazeta.data.task import Row, names_of_answers
from adazeta.data.tokenize.encoder import Encoder
from adazeta.engine.engine import Engine, estimates, row_losses
from adazeta.engine.generate import Generator, Request
from adazeta.engine.reference import PreferenceLoss, Reference, kl_divergences, with_teachers
from adazeta.evaluation.metrics import Answer, Metrics
from adazeta.evaluation.rewards import OwnMetrics, Rewards
from adazeta.models.budget import retrying
from adazeta.models.loading import Loaded
from adazeta.nn.inject import disable_adapters, installation
from adazeta.runtime.ranks import Ranks, even_part
from adazeta.settings import BETA

_CHUNK = 64  # rows between two looks at the clock
_NEW_TOKENS, _BUILTIN_NEW_TOKENS = 256, 50  # the limit on an answer, unless the rows' are longer


class Evaluator:
    def __init__(
        self,
        loaded: Loaded,
        encoder: Encoder,
        max_new_tokens: int | None,
        ranks: Ranks | None = None,
        rewards: Rewards | None = None,
        *,
        beta: float | None = None,
        sft_weight: float = 0.0,
        reference: Reference | None = None,
        own_metrics: OwnMetrics | None = None,
    ) -> None:
        """`beta` and `sft_weight` are for preferences. The reference is by default the base."""
        self.model, self.encoder, self.rewards = loaded.model, encoder, rewards
        self.task = task = encoder.task
        self.own_metrics = own_metrics
        self.reference = reference or Reference(loaded.model)
        self.beta, self.sft_weight = beta or BETA, sft_weight
        self.budget, self.ranks = loaded.budget, ranks or Ranks()
        enough = max(_NEW_TOKENS, 3 * task.longest_answer // 2)
        most = max_new_tokens or (_BUILTIN_NEW_TOKENS if task.name else enough)
        self.generator = Generator(loaded.model, loaded.tokenizer, task, most, self.budget)

    def references(self, row: Row) -> Sequence[str]:
        if row.references or not row.answers:
            return list(map(self.generator.without_thoughts, row.references))
        return [self.generator.text_of(self.encoder(row).answers[0])]

    def _fitted_prompt(self, row: Row) -> tuple[Example, bool]:
        """A prompt that fits is whole. One that must be cut anyway leaves room for an answer."""
        asked, positions = replace(row, answers=()), self.generator.positions
        example, is_cut = self.encoder.fitted(asked)
        if not (is_cut and positions):
            return example, is_cut
        wanted = min(self.generator.max_new_tokens, positions // 2)
        return self.encoder(asked, max(self.encoder.max_length + wanted - positions, 0)), True

    def prompt(self, row: Row) -> Example:
        return self._fitted_prompt(row)[0]

    def written(self, rows: Sequence[Row], answers: Sequence[Sequence[int]]) -> list[Answer]:
        """Answers from their tokens, each with its reward if there are rewards."""
        found = [
            Answer(
                text=self.generator.text_of(tokens),
                references=self.references(row),
                length=len(tokens),
                is_cut=not self.generator.has_stopped(tokens),
            )
            for row, tokens in zip(rows, answers, strict=True)
        ]
        if self.rewards is None:
            return found
        rewards = self.rewards(
            self.task, rows, list(map(self.generator.as_written, answers)), answers
        )
        return [replace(a, reward=reward) for a, reward in zip(found, rewards, strict=True)]

    def greedy(
        self,
        engine: Engine,
        rows: Sequence[Row],
        most: int | None = None,
        seconds: float | None = None,
    ) -> list[list[int]]:
        return self.generator(engine, [Request(self.prompt(row)) for row in rows], most, seconds)

    def generate(self, engine: Engine, rows: Sequence[Row]) -> list[Answer]:
        prompts = list(map(self._fitted_prompt, rows))
        answers = self.written(rows, self.generator(engine, [Request(p) for p, _ in prompts]))
        return [replace(a, prompt_is_cut=cut) for a, (_, cut) in zip(answers, prompts, strict=True)]

    def _rewarded(self, engine: Engine, rows: Sequence[Row]) -> list[Answer]:
        tokens = self.greedy(engine, rows)
        answers = self.written(rows, tokens)
        if installation(self.model) is None:
            return answers
        examples = [
            replace(self.prompt(row), answers=[a]) for row, a in zip(rows, tokens, strict=True)
        ]
        tuned = engine.uncached.scores(examples)
        with self.reference.in_place():
            drifts = (tuned - engine.uncached.scores(examples))[:, 0].tolist()
        return [replace(a, drift=drift) for a, drift in zip(answers, drifts, strict=True)]

    def preference_loss(
        self, engine: Engine, rows: Sequence[Row], examples: Sequence[Example], own: Sequence[int]
    ) -> PreferenceLoss:
        options = self.beta, self.sft_weight, self.encoder.max_length
        return PreferenceLoss(engine, self.reference, *options, rows, examples, own)

    def _compare(self, engine: Engine, rows: Sequence[Row]) -> list[Answer]:
        examples = [self.encoder(row) for row in rows]
        loss = self.preference_loss(engine, rows, examples, range(len(rows)))
        scores = self.reference.tuned_scores(engine, examples)
        parts = (f(scores, examples) for f in (loss.preference, loss.margins, loss.chosen_loss))
        return [
            Answer(loss=value, value=margin, chosen_loss=chosen, length=len(example.answers[0]))
            for example, value, margin, chosen in zip(
                examples, *(part.tolist() for part in parts), strict=True
            )
        ]

    def _score(self, engine: Engine, rows: Sequence[Row]) -> list[Answer]:
        task, fitted = self.task, list(map(self.encoder.fitted, rows))
        examples = [example for example, _ in fitted]
        scores = engine.scores(examples)
        probabilities, choices = scores.softmax(-1).max(-1)
        losses = row_losses(scores, examples)
        found = map(Answer, choices.tolist(), probabilities.tolist(), losses.tolist())
        answers = [
            replace(answer, length=example.reads if example.generated else 1, prompt_is_cut=cut)
            for answer, (example, cut) in zip(found, fitted, strict=True)
        ]
        if not task.is_regression:
            return answers
        values = (task.center + task.spread * estimates(scores).cpu().double()).tolist()
        return [replace(a, value=value) for a, value in zip(answers, values, strict=True)]

    @torch.no_grad()
    def _answer(self, engine: Engine, rows: Sequence[Row], generate: bool) -> list[Answer]:
        if not rows[0].answers:
            return self._rewarded(engine, rows) if self.rewards else self.generate(engine, rows)
        if self.task.compares:
            return self._compare(engine, rows)
        answers = self._score(engine, rows)
        if generate and self.task.generates:
            asking = [at for at, row in enumerate(rows) if not row.is_document]
            for at, new in zip(
                asking, self.generate(engine, [rows[i] for i in asking]), strict=True
            ):
                answers[at] = replace(
                    answers[at], text=new.text, references=new.references, is_cut=new.is_cut
                )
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

    def all_answers(self, engine: Engine, rows: Sequence[Row]) -> list[Answer]:
        return [answer for part in self.answers(engine, rows) for answer in part]

    def base_answers(self, engine: Engine, rows: Sequence[Row]) -> list[Answer] | None:
        """Answer without the adapters. None where there is no such model to compare with."""
        task = self.task
        if installation(self.model) is None or task.head == "classifier" or task.compares:
            return None
        with disable_adapters(self.model):
            return self.all_answers(engine.uncached, rows)

    def with_own_metrics(
        self, metrics: Metrics, rows: Sequence[Row], answers: Sequence[Answer]
    ) -> Metrics:
        """A function's name never hides a built-in metric's."""
        pairs = [(r, a) for r, a in zip(rows, answers, strict=True) if not r.is_document]
        if self.own_metrics is None or not pairs:
            return metrics
        task, texts, references = self.task, list[str](), list[str | None]()
        for row, answer in pairs:
            names = names_of_answers(task, row)
            if answer.text is not None:
                text, right = answer.text, next(iter(answer.references), None)
            elif task.is_regression:
                text, right = str(answer.value), str(row.value)
            else:
                text, right = names[answer.choice], names[row.label]
            texts.append(text)
            references.append(right)
        tokens, asked = list(map(self.encoder.pieces.ids, texts)), [row for row, _ in pairs]
        own = self.own_metrics.means(task, asked, texts, tokens, references)
        return metrics | {"own_" * (name in metrics) + name: value for name, value in own.items()}


def general_drift(evaluator: Evaluator, engine: Engine, chats: int) -> float | None:
    """The KL divergence from the reference, on so many ordinary chats that no run trains on."""
    if not (evaluator.task.writes and installation(evaluator.model)):
        return None
    with evaluator.reference.in_place():
        examples = with_teachers(
            engine, general.examples(evaluator.encoder, general.MEASURED[:chats])
        )
    return fmean(kl_divergences(engine.uncached, examples)) if examples else None

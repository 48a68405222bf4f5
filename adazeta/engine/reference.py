"""The reference model, and the losses that compare a model with it: the KL divergence, and, as TRL
computes them, DPO's loss for pairs and KTO's for single answers.

An answer's *gain* is its log-probability under the model less that under the reference.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from adazeta.data.example import Example
from adazeta.data.task import Row
from adazeta.engine.engine import Engine
from adazeta.kernels.layout import upload
from adazeta.nn.inject import disable_adapters, installation
from adazeta.nn.storage import adapter_state
from adazeta.optim.probing import holding


class Reference:
    """The model as a run began it. It is the same model, with the run's changes switched off."""

    def __init__(self, model: Any, start: Mapping[str, Tensor] | None = None) -> None:
        """`start` are the adapters' weights, if the run began with some."""
        self.model, self.start = model, start or {}
        self._scores: dict[int, Tensor] = {}
        self._is_untrained = self._is_the_model = False

    @contextlib.contextmanager
    def before_training(self) -> Iterator[None]:
        """While the adapters stay as they began, which for most kinds is the reference."""
        self._is_untrained = True
        try:
            yield
        finally:
            self._is_untrained = self._is_the_model = False

    @contextlib.contextmanager
    def in_place(self) -> Iterator[None]:
        if installation(self.model) is None:
            yield
        elif self.start:
            own = adapter_state(self.model)
            with holding(list(own.values()), [self.start[name] for name in own]):
                yield
        else:
            with disable_adapters(self.model):
                yield

    def scores(self, engine: Engine, examples: Sequence[Example]) -> Tensor:
        """Computed once for each batch. A row's rounding depends on the rows beside it, so another
        batch's score would differ after a resume, and from the model's own at the start.
        """
        key = hash(
            tuple((tuple(e.source), tuple(e.prompt), *map(tuple, e.answers)) for e in examples)
        )
        if key not in self._scores:
            with self.in_place():
                self._scores[key] = engine.scores(examples)
        return self._scores[key]

    def tuned_scores(self, engine: Engine, examples: Sequence[Example]) -> Tensor:
        """The model's own. They cost no pass once a batch has shown that it is the reference."""
        if self._is_the_model:
            return self.scores(engine, examples)
        found = engine.scores(examples)
        self._is_the_model = self._is_untrained and found.equal(self.scores(engine, examples))
        return found


def _gains(scores: Tensor, reference: Tensor, examples: Sequence[Example]) -> Tensor:
    """[..., examples, answers]. A score is a mean over tokens."""
    lengths = torch.tensor([list(map(len, example.answers)) for example in examples])
    return (scores - reference) * upload(lengths, scores.device)


def _drift(
    engine: Engine, reference: Reference, examples: Sequence[Example], longest: int
) -> Tensor:
    """KTO's estimate of the divergence: the mean gain of answers after other rows' prompts."""
    crossed = [
        replace(example, answers=[other.answers[0][: longest - len(example.prompt) + 1]])
        for example, other in zip(examples, [examples[-1], *examples], strict=False)
    ]
    gains = _gains(engine.scores(crossed), reference.scores(engine, crossed), crossed)
    return gains.mean().clamp_min(0)


class PreferenceLoss:
    """For one batch, or any part of it."""

    def __init__(
        self,
        engine: Engine,
        reference: Reference,
        beta: float,
        sft_weight: float,
        longest: int,
        rows: Sequence[Row],
        examples: Sequence[Example],
        own: Sequence[int],
    ) -> None:
        """`own` are the places of those that it will be asked about. A row has `longest` tokens."""
        self.beta, self.sft_weight, mine = beta, sft_weight, [examples[place] for place in own]
        self._places = {id(example): at for at, example in enumerate(mine)}
        self._signs = torch.tensor([-1.0 if rows[place].is_good is False else 1.0 for place in own])
        self._drift: Tensor | float = 0.0
        with torch.no_grad():
            self._reference = reference.scores(engine, mine) if mine else torch.empty(0)
            if rows[0].rejected is None and len(rows) > 1 and mine:
                order = sorted(range(len(rows)), key=lambda at: (rows[at].file, rows[at].number))
                self._drift = _drift(engine, reference, [examples[at] for at in order], longest)

    def _of(self, table: Tensor, examples: Sequence[Example], device: torch.device) -> Tensor:
        places = upload(torch.tensor([self._places[id(each)] for each in examples]), device)
        return (upload(table, device) if table.is_cpu else table)[places]

    def margins(self, scores: Tensor, examples: Sequence[Example]) -> Tensor:
        """[..., examples]: above zero where the model has moved the right way."""
        gains = _gains(scores, self._of(self._reference, examples, scores.device), examples)
        if gains.shape[-1] == 2:
            return gains[..., 0] - gains[..., 1]
        return gains[..., 0] * self._of(self._signs, examples, scores.device)

    def chosen_loss(self, scores: Tensor, examples: Sequence[Example]) -> Tensor:
        """The cross-entropy of each chosen answer, for each token. A bad single answer has 0."""
        return -scores[..., 0] * self._of(self._signs, examples, scores.device).clamp_min(0)

    def __call__(self, scores: Tensor, examples: Sequence[Example]) -> Tensor:
        """A preference is also met by making both answers unlikely, which ends in a model that
        writes neither. The chosen answer's own loss rules that out.
        """
        own = self.sft_weight * self.chosen_loss(scores, examples)
        return self.preference(scores, examples) + own

    def preference(self, scores: Tensor, examples: Sequence[Example]) -> Tensor:
        margins = self.margins(scores, examples)
        if scores.shape[-1] == 2:
            return -F.logsigmoid(self.beta * margins)
        drifts = self._drift * self._of(self._signs, examples, scores.device)
        return torch.sigmoid(self.beta * (drifts - margins))


_TOP_K = 16  # they hold nearly all of a chat model's probability


def with_teachers(engine: Engine, examples: Sequence[Example]) -> list[Example]:
    """Each with the model's predictions at the current weights, to be compared with later ones."""
    teachers = engine.uncached.teachers(examples, _TOP_K) if examples else []
    return [replace(e, teacher=teacher) for e, teacher in zip(examples, teachers, strict=True)]


@torch.no_grad()
def kl_divergences(engine: Engine, examples: Sequence[Example]) -> list[float]:
    """Measure the model's KL divergence from each example's teacher, in nats per token."""
    return (-engine.scores(examples)[:, 0]).tolist() if examples else []

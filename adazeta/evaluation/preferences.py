"""The losses of preferences, as TRL computes them: DPO's for pairs, and KTO's for single answers.

An answer's *gain* is how much more likely the model makes it than the reference does, in nats.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from adazeta.data.example import Example
from adazeta.data.task import Row
from adazeta.engine.engine import Engine
from adazeta.evaluation.reference import Reference
from adazeta.kernels.layout import upload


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
        longest: int,
        rows: Sequence[Row],
        examples: Sequence[Example],
        own: Sequence[int],
    ) -> None:
        """`own` are the places of those that it will be asked about. A row has `longest` tokens."""
        self.beta, mine = beta, [examples[place] for place in own]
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

    def __call__(self, scores: Tensor, examples: Sequence[Example]) -> Tensor:
        margins = self.margins(scores, examples)
        if scores.shape[-1] == 2:
            return -F.logsigmoid(self.beta * margins)
        drifts = self._drift * self._of(self._signs, examples, scores.device)
        return torch.sigmoid(self.beta * (drifts - margins))

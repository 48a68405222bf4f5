"""A batch's outputs at one-sided probes, for a step that fits their responses (optim/subspace.py).

An output is something that the weights move about linearly: a choice's score less its row's mean,
or the log-odds of an answer's token.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from adazeta.data.example import Example
from adazeta.engine.batch import Packed
from adazeta.engine.engine import Engine
from adazeta.engine.head import answer_scores
from adazeta.engine.lanes import LaneEngine
from adazeta.kernels.layout import upload
from adazeta.ops.noise import Directions, LaneOutputs
from adazeta.runtime.ranks import even_part

_SUREST = -1e-5  # log-probability. fp32 cannot tell the odds of a likelier token.
_VALUE_UNIT = 0.35  # in it, a squared error bends as much as the cross-entropy of two classes


def _log_odds(log_probs: Tensor) -> Tensor:
    log_probs = log_probs.clamp_max(_SUREST)
    return log_probs - (-log_probs.expm1()).log()


class _Scores:
    """One output for each answer of some examples."""

    def __init__(self, examples: Sequence[Example], device: torch.device) -> None:
        counts = upload(torch.tensor([len(example.answers) for example in examples]), device)
        most = max(len(example.answers) for example in examples)
        self._present = torch.arange(most, device=device) < counts[:, None]
        self._choose = (counts > 1)[:, None] & all(example.reads == 1 for example in examples)
        self._unit = 1.0 if examples[0].value is None else _VALUE_UNIT
        self.count = sum(len(example.answers) for example in examples)

    def outputs(self, scores: Tensor) -> Tensor:
        sums = scores.where(self._present, 0.0).sum(-1, keepdim=True)
        means = sums / self._present.sum(-1, keepdim=True)
        return (scores - means * self._choose)[..., self._present] / self._unit

    def scores(self, outputs: Tensor) -> Tensor:
        blank = outputs.new_full(self._present.shape, -torch.inf)
        return blank.masked_scatter(self._present, outputs * self._unit)


@dataclass(frozen=True)
class _Pass:
    places: Sequence[int]
    batch: Packed
    answers: _Scores

    @property
    def count(self) -> int:
        return len(self.batch.target) if self.batch.normalized else self.answers.count

    def outputs(self, values: Tensor) -> Tensor:
        if self.batch.normalized:
            return _log_odds(values)
        return self.answers.outputs(answer_scores(values, self.batch))

    def scores(self, outputs: Tensor) -> Tensor:
        if self.batch.normalized:
            return answer_scores(F.logsigmoid(outputs)[None], self.batch)[0]
        return self.answers.scores(outputs)


class InLanes(LaneOutputs):
    """The blocks below the adapters run once for all directions."""

    def __init__(self, engine: LaneEngine, examples: Sequence[Example]) -> None:
        self.engine, self._passes = engine, list[_Pass]()
        for places in engine.passes(examples, lambda e: 2 * e.tokens, engine.budget.tokens):
            some = [examples[place] for place in places]
            answers = _Scores(some, engine.state.device)
            self._passes.append(_Pass(places, engine.pack(some), answers))

    def _of_a_pass(self, each: _Pass, directions: Directions) -> Tensor:
        engine, batch, below = self.engine, each.batch, list[Tensor]()

        def recall(compute: Callable[[], Tensor]) -> Tensor:
            if not below:
                below.append(compute().clone())
            return below[0]

        queries, found = directions.queries, [torch.empty(0, each.count, device=batch.read.device)]
        groups = -(-len(queries) // (2 * engine.most_pairs(len(batch.tokens), directions.tables)))
        for group in range(groups):
            own = even_part(len(queries), group, groups)
            lanes = engine.lanes_of(directions.tables, len(own))
            some = replace(directions, queries=queries[own.start : own.stop])
            lanes.fill_one_sided(some, engine.state.backend)
            with engine.swapped(lanes):
                values = engine.values(engine.hidden(batch, recall=recall), batch)
            found.append(each.outputs(values))
        return torch.cat(found)

    def at(self, directions: Directions) -> Tensor:
        return torch.cat([self._of_a_pass(each, directions) for each in self._passes], 1)

    def scores(self, outputs: Tensor) -> Iterator[tuple[Tensor, Sequence[int]]]:
        """Give the scores that these outputs mean, pass by pass, with their examples' places."""
        parts = outputs.split([each.count for each in self._passes])
        for each, part in zip(self._passes, parts, strict=True):
            yield each.scores(part), each.places


class InTurn:
    """For an engine with no lanes. It has one output for a written answer."""

    def __init__(self, engine: Engine, examples: Sequence[Example], device: torch.device) -> None:
        self.engine, self.examples, self._answers = engine, examples, _Scores(examples, device)

    def __call__(self) -> Tensor:
        return self._answers.outputs(self.engine.scores(self.examples))

    def scores(self, outputs: Tensor) -> Iterator[tuple[Tensor, Sequence[int]]]:
        yield self._answers.scores(outputs), range(len(self.examples))


def outputs_of(
    engine: Engine, examples: Sequence[Example], device: torch.device
) -> InLanes | InTurn:
    if isinstance(engine, LaneEngine) and engine.has_lanes:
        return InLanes(engine, examples)
    return InTurn(engine, examples, device)

"""A batch's losses under code probes, a part at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adazeta.engine.base import cross_entropy, join_scores, split_by_cost
from adazeta.engine.head import answer_scores
from adazeta.engine.packing import Packed, pack_tails
from adazeta.engine.tails import Tails
from adazeta.example import Example
from adazeta.kernels.layout import upload
from adazeta.ops.measurement import CodeClosure, Measurement, Offsets

# From the whole batch's scores, [1 + queries, rows, answers], to losses, [1 + queries, rows].
RowLosses = Callable[[Tensor], Tensor]


@dataclass
class CodeStep(CodeClosure):
    tails: Tails
    examples: Sequence[Example]
    metric: RowLosses | None = None  # in place of the cross-entropy

    def __post_init__(self) -> None:
        self.rows = len(self.examples)
        self._by_token = self.tails.engine.window is not None
        self._generated = all(len(e.answers) == 1 for e in self.examples) and not self.metric

    def _terms(self, run: Sequence[Example]) -> tuple[list[float], list[int]]:
        """Each term's weight, and each slot's term."""
        weights, terms = list[float](), list[int]()
        for example in run:
            count = len(example.answers[0]) if self._generated else 1
            slots = self.tails.tail_tokens(example) if self._by_token else 1
            terms += [len(weights) + max(count - slots + slot, 0) for slot in range(slots)]
            weights += [1 / count] * count
        return weights, terms

    def _values(
        self, run: Sequence[Example], batch: Packed, offsets: Tensor
    ) -> tuple[Tensor, list[Tensor]]:
        """[1 + queries, targets], and each code's input for each slot."""
        tails, prompts = self.tails, self.tails.prompts(run)
        lengths = [len(prompt.hidden) for prompt in prompts]
        offsets = torch.cat([torch.zeros_like(offsets[:1]), offsets])
        slot = upload(torch.repeat_interleave(torch.tensor(lengths)), offsets.device)
        values, inputs = [], list[Tensor]()
        for group in offsets.split(max(tails.engine.row_budget // sum(lengths), 1)):
            group = group if self._by_token else group[:, slot]
            found, read = tails.run(batch, prompts, group, keep_inputs=not values)
            values.append(found)
            inputs += read
        if not self._by_token:  # an encoder's slot moves a whole row, and reads its mean
            inputs = [
                x if len(x) == len(run) else torch.stack([p.mean(0) for p in x.split(lengths)])
                for x in inputs
            ]
        return torch.cat(values), inputs

    def _parts(self, draw: Offsets, queries: int) -> Iterator[tuple[Measurement, Tensor]]:
        tails, engine, start = self.tails, self.tails.engine, 0
        budget, device = tails.cache.budget, engine.state.device

        def cost(example: Example) -> int:
            passes = tails.tail_tokens(example) * (1 + queries) / engine.row_budget
            return max(tails.nbytes(example), int(passes * budget), 1)

        for run in split_by_cost(self.examples, cost, budget):
            slots = [tails.tail_tokens(example) if self._by_token else 1 for example in run]
            offsets = draw(range(start, start := start + len(run)), slots).to(device)
            batch = pack_tails(run, device, engine.window, prefixes=False)
            with engine.swapped():
                values, inputs = self._values(run, batch, offsets)
            scores = answer_scores(values, batch)
            losses = -values if self._generated else cross_entropy(scores, run)
            weights, terms = (upload(torch.tensor(t), device) for t in self._terms(run))
            changes = losses[1:] - losses[0]
            yield Measurement(losses[0], changes, weights, terms, offsets, inputs), scores

    def measure(self, offsets: Offsets, queries: int) -> Iterator[Measurement]:
        if self.metric is None:
            yield from (part for part, _ in self._parts(offsets, queries))
            return
        parts, scores = zip(*self._parts(offsets, queries), strict=True)
        losses = self.metric(join_scores(scores)).split([len(part.base) for part in parts], 1)
        for part, own in zip(parts, losses, strict=True):
            part.base, part.changes = own[0], own[1:] - own[0]
            yield part

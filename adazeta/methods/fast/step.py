"""A batch's losses under code probes, a part at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.base import cross_entropy, join_scores, split_by_cost
from adazeta.engine.head import answer_scores
from adazeta.engine.packing import Packed, pack_suffixes
from adazeta.kernels.layout import upload
from adazeta.methods.fast.measurement import CodeClosure, Measurement, Offsets
from adazeta.methods.fast.prefix_cache import Prompt
from adazeta.methods.fast.suffixes import SuffixEngine
from adazeta.runtime.ranks import Ranks

# From the whole batch's scores, [1 + queries, rows, answers], to losses, [1 + queries, rows].
RowLosses = Callable[[Tensor], Tensor]


@dataclass
class CodeStep(CodeClosure):
    suffixes: SuffixEngine
    examples: Sequence[Example]
    metric: RowLosses | None = None  # in place of the cross-entropy

    def __post_init__(self) -> None:
        self.rows = len(self.examples)
        self._by_token = self.suffixes.engine.window is not None
        self._generated = all(e.generated for e in self.examples) and not self.metric

    def _terms(self, run: Sequence[Example]) -> tuple[list[float], list[int]]:
        """Each term's weight, and each slot's term."""
        weights, terms = list[float](), list[int]()
        for example, slots in zip(run, self._slots(run), strict=True):
            count = len(example.answers[0]) if self._generated else 1
            terms += [len(weights) + max(count - slots + slot, 0) for slot in range(slots)]
            weights += [1 / count] * count
        return weights, terms

    def _slots(self, run: Sequence[Example]) -> list[int]:
        return [self.suffixes.suffix_tokens(example) if self._by_token else 1 for example in run]

    def _pack(self, run: Sequence[Example]) -> Packed:
        engine = self.suffixes.engine
        return pack_suffixes(run, engine.state.device, engine.window, prefixes=False)

    def _values(
        self, batch: Packed, prompts: Sequence[Prompt], offsets: Tensor
    ) -> tuple[Tensor, list[Tensor]]:
        """[copies, targets], and what each code of the first copy read at each slot."""
        lengths = [len(prompt.hidden) for prompt in prompts]
        if not self._by_token:
            slot = upload(torch.repeat_interleave(torch.tensor(lengths)), offsets.device)
            offsets = offsets[:, slot]
        values, inputs = list[Tensor](), list[Tensor]()
        for group in offsets.split(max(self.suffixes.engine.budget.tokens // sum(lengths), 1)):
            found, read = self.suffixes.run(batch, prompts, group, keep_inputs=not values)
            values.append(found)
            inputs += read
        if not self._by_token:  # an encoder's slot moves a whole row, and reads its mean
            inputs = [
                x if len(x) == len(lengths) else torch.stack([p.mean(0) for p in x.split(lengths)])
                for x in inputs
            ]
        return torch.cat(values), inputs

    def _probe(
        self, rows: range, batch: Packed, offsets: Tensor, ranks: Ranks
    ) -> tuple[Tensor, list[Tensor]]:
        """[1 + queries, targets]. Where another rank probes, the values are the unprobed ones."""
        run, still = self.examples[rows.start : rows.stop], torch.zeros_like(offsets[:1])
        prompts = self.suffixes.prompts(run)
        if ranks.size == 1:
            return self._values(batch, prompts, torch.cat([still, offsets]))
        # In a pass of its own, which has one shape on all ranks, the update's inputs round alike.
        base, inputs = self._values(batch, prompts, still)
        values, (queries, own) = (
            base.repeat(1 + len(offsets), 1),
            ranks.share(len(offsets), self.rows),
        )
        low, high = (min(max(at - rows.start, 0), len(run)) for at in (own.start, own.stop))
        if low < high:
            slots, targets = (
                slice(sum(counts[:low]), sum(counts[:high]))
                for counts in (self._slots(run), [sum(map(len, e.answers)) for e in run])
            )
            mine = offsets[queries.start : queries.stop, slots]
            found, _ = self._values(self._pack(run[low:high]), prompts[low:high], mine)
            values[1 + queries.start : 1 + queries.stop, targets] = found
        return values, inputs

    def _parts(
        self, draw: Offsets, queries: int, ranks: Ranks
    ) -> Iterator[tuple[Measurement, Tensor]]:
        suffixes, engine, start = self.suffixes, self.suffixes.engine, 0
        budget, device = engine.budget, engine.state.device

        def cost(example: Example) -> int:
            passes = suffixes.suffix_tokens(example) * (1 + queries) / budget.tokens
            return max(suffixes.nbytes(example), int(passes * budget.cache_bytes), 1)

        for run in split_by_cost(self.examples, cost, budget.cache_bytes):
            rows, batch = range(start, start := start + len(run)), self._pack(run)
            offsets = draw(rows, self._slots(run)).to(device)
            with engine.swapped():
                values, inputs = self._probe(rows, batch, offsets, ranks)
            scores = answer_scores(values, batch)
            losses = -values if self._generated else cross_entropy(scores, run)
            weights, terms = (upload(torch.tensor(t), device) for t in self._terms(run))
            changes = losses[1:] - losses[0]
            yield Measurement(losses[0], changes, weights, terms, offsets, inputs), scores

    def measure(
        self, offsets: Offsets, queries: int, ranks: Ranks | None = None
    ) -> Iterator[Measurement]:
        ranks = ranks or Ranks()
        found = self._parts(offsets, queries, ranks)
        if self.metric is None and ranks.size == 1:
            yield from (part for part, _ in found)
            return
        parts, scores = zip(*found, strict=True)
        base = torch.cat([part.base for part in parts])
        changes = torch.cat([part.changes for part in parts], 1)
        if self.metric is not None:
            losses = self.metric(join_scores(scores))
            base, changes = losses[0], losses[1:] - losses[0]
        sizes = [len(part.base) for part in parts]
        totals = ranks.total(changes).split(sizes, 1)
        for part, own, total in zip(parts, base.split(sizes), totals, strict=True):
            yield replace(part, base=own, changes=total)

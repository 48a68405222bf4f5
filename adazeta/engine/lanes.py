"""The fast engine: every probe of a step is a lane of one forward pass over packed tokens."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.base import join_scores, split_by_cost
from adazeta.engine.head import answer_scores, classifier_values
from adazeta.engine.losses import Loss, row_losses
from adazeta.engine.packing import Packed, pack, pack_suffixes
from adazeta.engine.state import Lanes, Tap
from adazeta.engine.swapping import SwappedModel, run_packed
from adazeta.models.budget import Budget
from adazeta.nn.inject import adapter_parameters, installation, window_of
from adazeta.ops.noise import LaneClosure, Probes
from adazeta.runtime.ranks import even_part

_LANE_WEIGHTS = 1 << 24  # of all the lanes of a pass


@dataclass
class _Step(LaneClosure):
    engine: LaneEngine
    examples: Sequence[Example]
    loss: Loss

    def losses(self, probes: Probes) -> Tensor:
        # Lanes go in groups, if the longest row's would overrun a pass, or their weights would.
        tokens = max(example.tokens for example in self.examples)
        weights = sum(table.numel for table in probes.tables)
        most = max(min(self.engine.budget.tokens // tokens, _LANE_WEIGHTS // weights) // 2, 1)
        groups, parts = -(-probes.queries // most), []
        for group in range(groups):
            own = even_part(probes.queries, group, groups)
            some = replace(probes, first=probes.first + own.start, queries=len(own))
            parts.append(self.loss(self.engine.probe_scores(self.examples, some), self.examples))
        return torch.cat(parts, 1).mean(-1)


class LaneEngine(SwappedModel):
    def __init__(
        self, model: Any, backend: str, matmul: str | None, in_place: bool, budget: Budget
    ) -> None:
        super().__init__(model, backend, matmul, in_place)
        self.budget = budget
        self.trained = adapter_parameters(model) if installation(model) else []
        self.window = rule.size if (rule := window_of(model)) else None
        self._lanes: Lanes | None = None

    def release(self) -> None:
        self.state.release()
        self._lanes = self.state.lanes = None

    def hidden(
        self, batch: Packed, lanes: int = 1, tap: Tap | None = None, trim: bool = True
    ) -> Tensor:
        """[lanes, reads, width]. The modules must be swapped."""
        self.state.begin(batch, tap, trim, self.budget.tokens / (lanes * len(batch.tokens)))
        hidden = run_packed(self.model, self.state, lanes)
        return hidden if self.fused and trim else hidden.index_select(1, batch.read)

    def values(self, hidden: Tensor, batch: Packed) -> Tensor:
        """[lanes, targets]: each answer token's logit, or its log-probability if that is needed."""
        if self.vocabulary is not None:
            return self.vocabulary(getattr(self.model, self.family.head)(hidden), batch)
        return classifier_values(self.model, hidden, batch)

    def pack(self, examples: Sequence[Example]) -> Packed:
        device, window = self.state.device, self.window
        return pack(examples, device) if window is None else pack_suffixes(examples, device, window)

    def _batches(self, examples: Sequence[Example], lanes: int) -> Iterator[Packed]:
        runs = split_by_cost(examples, lambda example: example.tokens * lanes, self.budget.tokens)
        return map(self.pack, runs)

    def _passes(self, examples: Sequence[Example], lanes: Lanes | None) -> Tensor:
        count = 1 if lanes is None else lanes.count
        with self.swapped(lanes):
            return join_scores(
                [
                    answer_scores(self.values(self.hidden(batch, count), batch), batch)
                    for batch in self._batches(examples, count)
                ]
            )

    def scores(self, examples: Sequence[Example]) -> Tensor:
        return self._passes(examples, None)[0]

    def features(self, examples: Sequence[Example]) -> Tensor:
        prompts = [replace(e, answers=[[0]], label=0) for e in examples]
        with self.swapped():
            return torch.cat([self.hidden(batch)[0] for batch in self._batches(prompts, 1)])

    def probe_scores(self, examples: Sequence[Example], probes: Probes) -> Tensor:
        """[2, queries, examples, answers]"""
        lanes = self._lanes
        if lanes is None or lanes.count != 2 * probes.queries or lanes.tables != probes.tables:
            held = {tensor.data_ptr() for table in probes.tables for tensor in table.tensors}
            if held != {tensor.data_ptr() for tensor in self.trained}:
                raise ValueError("The optimizer must train exactly the model's adapter_parameters.")
            lanes = self._lanes = Lanes(probes.tables, 2 * probes.queries)
        lanes.fill(probes, self.state.backend)
        scores = self._passes(examples, lanes)
        return scores.view(2, -1, *scores.shape[1:])

    def closure(
        self, examples: Sequence[Example], loss: Loss = row_losses
    ) -> Callable[[], Tensor] | LaneClosure:
        as_lanes = self.trained and self.window is None
        return _Step(self, examples, loss) if as_lanes else super().closure(examples, loss)

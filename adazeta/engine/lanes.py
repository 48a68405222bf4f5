"""The fast engine: every probe of a step is a lane of one forward pass over packed tokens."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.data.example import Example, Teacher, shared_prefix
from adazeta.engine.batch.packing import Packed, pack, reading_means
from adazeta.engine.batch.padding import MOST_PADDING, of_similar_length, pad, padded_rows
from adazeta.engine.batch.passes import join_scores, split_by_cost
from adazeta.engine.layers.head import TrainedLinear, Vocabulary, answer_scores
from adazeta.engine.layers.losses import Loss, row_losses, teachers_from
from adazeta.engine.model.readout import Link
from adazeta.engine.model.state import KeyStore, Lanes
from adazeta.engine.model.swapping import Level, MatmulChoice, SwappedModel
from adazeta.engine.model.tracing import Trace
from adazeta.engine.model.trunk import Encoded, Inputs, encoder_inputs
from adazeta.kernels.layout import upload
from adazeta.models.budget import Budget
from adazeta.models.pretrained import is_encoder
from adazeta.nn.anatomy import Anatomy
from adazeta.nn.inject import adapter_parameters, has_adapters, installation
from adazeta.ops.noise import LaneClosure, Probes
from adazeta.runtime.ranks import even_part

_LANE_WEIGHTS = 1 << 24  # of all the lanes of a pass
_FULL_LOGITS = 32  # positions whose logits over the whole vocabulary are held at a time

# Gives what the blocks below the lowest adapter make of some examples, or has that computed.
Recall = Callable[[Sequence[Example], Callable[[], Tensor]], Tensor]


@dataclass
class LaneStep(LaneClosure):
    engine: LaneEngine
    examples: Sequence[Example]
    loss: Loss
    tokens: int  # of one lane, the most that must go through a pass together
    probed: Callable[[Probes], Tensor]  # the scores, [2, queries, examples, answers]
    unprobed: Callable[[], Tensor]  # and those at the weights themselves

    def losses(self, probes: Probes) -> Tensor:
        # Lanes go in groups, if their tokens would overrun a pass, or their weights would.
        tokens, weights = self.tokens, sum(table.numel for table in probes.tables)
        most = max(min(self.engine.budget.tokens // tokens, _LANE_WEIGHTS // weights) // 2, 1)
        groups, parts = -(-probes.queries // most), []
        for group in range(groups):
            own = even_part(probes.queries, group, groups)
            some = replace(probes, first=probes.first + own.start, queries=len(own))
            parts.append(self.loss(self.probed(some), self.examples))
        return torch.cat(parts, 1).mean(-1)

    def at_center(self, probes: Probes) -> Tensor:
        if self.engine.state.narrow:  # a single lane would round in other places
            return super().at_center(probes)
        return self.loss(self.unprobed(), self.examples).mean()


class LaneEngine(SwappedModel):
    def __init__(
        self,
        model: Any,
        anatomy: Anatomy,
        stock: Trace,
        level: Level,
        backend: str,
        choice: MatmulChoice,
        budget: Budget,
    ) -> None:
        super().__init__(model, anatomy, stock, level, backend, choice)
        readout = stock.readout
        self.budget = budget
        self.trained = adapter_parameters(model) if installation(model) else []
        self._is_causal = not is_encoder(model.config) and all(
            getattr(module, "is_causal", True) for module in self.blocks.modules()
        )
        self.vocabulary = (
            None if readout.classifies else Vocabulary(readout, self.state, self._dtype)
        )
        self._lanes: Lanes | None = None
        modules = [link for link in (*readout.outer, readout.last) if isinstance(link, nn.Module)]
        trained = [m for m in modules if not set(self.trained).isdisjoint(m.parameters())]
        self._head_stand_ins: dict[Link, Link] = {
            layer: TrainedLinear(layer, self.state) for layer in trained if type(layer) is nn.Linear
        }
        # What has no lanes of its own is probed one sign at a time.
        frozen_encoder = not (anatomy.encoder and has_adapters(anatomy.encoder))
        linear_head = len(trained) == len(self._head_stand_ins)
        self.has_lanes = bool(self.trained) and frozen_encoder and linear_head

    def release(self) -> None:
        self.state.release()
        self._lanes = self.state.lanes = None

    def encode(self, sources: Sequence[Sequence[int]]) -> Encoded:
        """An encoder is the same in every lane."""
        assert self.encoder is not None
        inputs = encoder_inputs(sources, self.state.device)
        lanes, self.state.lanes = self.state.lanes, None
        try:
            return self.encoder.run(inputs), inputs["attention_mask"]
        finally:
            self.state.lanes = lanes

    def inputs(self) -> Inputs:
        """What the stack is entered with, for the pass that has begun."""
        padding = self.state.batch.padding
        encoded = self.encode(padding.sources) if padding and self.encoder else None
        return self.trunk.inputs(self.state, encoded)

    def read(self, top: Tensor) -> Tensor:
        """From the last block's output to the trunk's where it is read: [lanes, reads, width]."""
        state, hidden = self.state, self.stack.leave(top)
        hidden = hidden.reshape(state.lanes.count if state.lanes else 1, -1, hidden.shape[-1])
        return hidden if state.trimmed else state.batch.gather(hidden)

    def _below_adapters(self) -> Tensor:
        """What the lowest adapted block is given. That is the same in every lane."""
        lanes, self.state.lanes = self.state.lanes, None
        below = self.stack.run_blocks(self.stack.enter(self.inputs()), 0, self.stack.lowest_adapted)
        self.state.lanes = lanes
        return below

    def hidden(
        self,
        batch: Packed,
        keys: KeyStore | None = None,
        trim: bool = True,
        recall: Callable[[Callable[[], Tensor]], Tensor] | None = None,
    ) -> Tensor:
        """[lanes, reads, width]. The modules must be swapped."""
        self.state.begin(batch, self.budget.tokens, keys, trim)
        stack, lanes = self.stack, self.state.lanes
        hidden, lowest = stack.enter(self.inputs()), stack.lowest_adapted
        can_split = not (stack.hands_on or self.encoder) and 0 < lowest < len(stack.blocks)
        if not (can_split and (lanes or recall)):
            return self.read(stack.run_blocks(hidden))
        below = recall(self._below_adapters) if recall else self._below_adapters()
        if lanes:  # the lower blocks may have entered it with a single one
            stack.enter(self.inputs())
        copies = below.repeat(lanes.count if lanes else 1, *[1] * below.dim())
        return self.read(stack.run_blocks(copies.view(hidden.shape), lowest))

    def values(self, hidden: Tensor, batch: Packed) -> Tensor:
        """[lanes, targets]: each answer token's logit, or its log-probability if that is needed."""
        features = self.readout.features(hidden, self._head_stand_ins)
        if self.vocabulary is not None:
            return self.vocabulary(features, batch)
        last = self._head_stand_ins.get(self.readout.last, self.readout.last)
        return last(features)[:, batch.target_read, batch.target]

    def shared_prefix(self, examples: Sequence[Example]) -> int:
        """How many tokens at the start of all these prompts a pass need compute only once."""
        shares = self._is_causal and self.level != "padded"
        return shared_prefix(examples) if shares and self.readout.pooling != "mean" else 0

    def pack(self, examples: Sequence[Example]) -> Packed:
        device, pooling = self.state.device, self.readout.pooling
        if pooling == "last":
            examples = [replace(example, read_at=-1) for example in examples]
        if self.level == "padded":
            batch = pad(examples, device, getattr(self.trunk.config, "pad_token_id", 0) or 0)
        else:
            batch = pack(examples, device, self.shared_prefix(examples))
        return reading_means(batch) if pooling == "mean" else batch

    def passes(
        self, examples: Sequence[Example], cost: Callable[[Example], int], room: int
    ) -> Iterator[Sequence[int]]:
        """Which examples go together, so that each pass fits the room and pads little."""
        if self.level != "padded":
            yield from split_by_cost(range(len(examples)), lambda at: cost(examples[at]), room)
            return
        costs = [cost(example) * padded_rows(example) for example in examples]
        for group in of_similar_length(examples):
            yield from split_by_cost(group, costs.__getitem__, int(room / MOST_PADDING))

    def in_passes(
        self, examples: Sequence[Example], lanes: int, work: Callable[[list[Example]], Tensor]
    ) -> Tensor:
        """`work` gives [..., examples, columns] for a pass. This joins those in the right order."""
        passes = list(self.passes(examples, lambda e: e.tokens * lanes, self.budget.tokens))
        found = join_scores([work([examples[place] for place in each]) for each in passes])
        if self.level != "padded":
            return found
        order = torch.tensor([place for each in passes for place in each]).argsort()
        return found.index_select(-2, upload(order, found.device))

    def _scores(
        self, examples: Sequence[Example], lanes: Lanes | None, recall: Recall | None
    ) -> Tensor:
        count = 1 if lanes is None else lanes.count

        def one_pass(some: Sequence[Example]) -> Tensor:
            batch = self.pack(some)
            hidden = self.hidden(batch, recall=partial(recall, some) if recall else None)
            return answer_scores(self.values(hidden, batch), batch)

        with self.swapped(lanes):
            return self.in_passes(examples, count, one_pass)

    def scores(self, examples: Sequence[Example], recall: Recall | None = None) -> Tensor:
        return self._scores(examples, None, recall)[0]

    def features(self, examples: Sequence[Example]) -> Tensor:
        prompts = [replace(e, answers=[[0]], label=0) for e in examples]
        with self.swapped():
            return self.in_passes(prompts, 1, lambda some: self.hidden(self.pack(some))[0])

    def teachers(self, examples: Sequence[Example], k: int) -> list[Teacher]:
        assert self.vocabulary is not None
        found: dict[int, Teacher] = {}
        with self.swapped():
            for places in self.passes(examples, lambda e: e.tokens, self.budget.tokens):
                some = [examples[place] for place in places]
                features = self.readout.features(self.hidden(self.pack(some))[0])
                logits = map(self.vocabulary.logits, features.split(_FULL_LOGITS))
                found |= zip(places, teachers_from(logits, some, k), strict=True)
        return [found[place] for place in range(len(examples))]

    def lanes_of(self, probes: Probes, trained: Sequence[Tensor]) -> Lanes:
        """They last until the next call."""
        lanes = self._lanes
        if lanes is None or lanes.count != 2 * probes.queries or lanes.tables != probes.tables:
            held = {tensor.data_ptr() for table in probes.tables for tensor in table.tensors}
            if held != {tensor.data_ptr() for tensor in trained}:
                raise ValueError("The optimizer must train exactly the model's adapter_parameters.")
            lanes = self._lanes = Lanes(probes.tables, 2 * probes.queries)
        lanes.fill(probes, self.state.backend)
        return lanes

    def probe_scores(
        self, examples: Sequence[Example], probes: Probes, recall: Recall | None = None
    ) -> Tensor:
        """[2, queries, examples, answers]"""
        scores = self._scores(examples, self.lanes_of(probes, self.trained), recall)
        return scores.view(2, -1, *scores.shape[1:])

    def closure(
        self, examples: Sequence[Example], loss: Loss = row_losses, recall: Recall | None = None
    ) -> Callable[[], Tensor] | LaneClosure:
        if not self.has_lanes:
            return super().closure(examples, loss)
        longest = max(example.tokens for example in examples)
        probed = partial(self.probe_scores, examples, recall=recall)
        return LaneStep(
            self, examples, loss, longest, probed, partial(self.scores, examples, recall)
        )

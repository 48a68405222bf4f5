"""Generating on the engine. All sequences decode in one packed batch, which finished ones leave
and waiting ones join. Sequences with one prompt share its pass.
"""

from __future__ import annotations

import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.batch.packing import Packed, token_places
from adazeta.engine.batch.passes import split_by_cost
from adazeta.engine.generate.kv_cache import Extending, Filling, KVCache
from adazeta.engine.lanes import LaneEngine
from adazeta.kernels.layout import Segments, upload
from adazeta.models.budget import Costs

_ROUND = 24  # tokens that a sequence gets room for at a time
_MOST_SEQUENCES = {"cpu": 64}  # by device; a GPU takes any number


@dataclass(frozen=True)
class Limits:
    tokens: int  # of an answer
    endings: Collection[int]  # tokens that end one, and are part of it
    seconds: float | None = None
    positions: int | None = None  # of the model

    def of(self, request: Request) -> int:
        """How many tokens its answer may have. The last one takes no position."""
        if self.positions is None:
            return self.tokens
        return min(self.tokens, self.positions - len(request.example.prompt) + 1)


@dataclass(eq=False)
class Request:
    example: Example  # with no answers
    draws: Sequence[float] | None = None  # uniform, one to sample each token; else it is greedy
    answer: list[int] = field(default_factory=list)
    on_token: Callable[[int], None] | None = None  # is told each as soon as it is written
    slot: int = 0  # where its keys start in the cache

    @property
    def length(self) -> int:
        return len(self.example.prompt) + len(self.answer)

    def so_far(self) -> Example:
        """An example that is read at its last token alone."""
        given = frozenset(range(len(self.answer)))
        return replace(self.example, answers=[[*self.answer, 0]], label=0, given=given)


def next_tokens(logits: Tensor, requests: Sequence[Request], step: int | None = None) -> Tensor:
    """A sample depends on its own draws alone, and not on what else is in the batch."""
    if requests[0].draws is None:
        return logits.argmax(-1)
    draws = [(r.draws or ())[len(r.answer) if step is None else step] for r in requests]
    cumulative = logits.float().softmax(-1).cumsum_(-1)
    targets = upload(torch.tensor(draws), logits.device)[:, None] * cumulative[:, -1:]
    return torch.searchsorted(cumulative, targets)[:, 0].clamp_max(logits.shape[-1] - 1)


class Decoder:
    def __init__(self, engine: LaneEngine, limits: Limits) -> None:
        self.engine, self.limits, self.cache = engine, limits, KVCache(engine.state.device)
        self._deadline = time.monotonic() + (limits.seconds or float("inf"))
        # The cache and the prompts' passes share all that the budget has.
        costs, budget = Costs.of(engine.model.config), engine.budget
        self._pass_tokens = max(budget.tokens // 4, 1)
        room = budget.cache_bytes + (budget.tokens - self._pass_tokens) * costs.in_pass
        self._places = room // (2 * costs.keys * costs.blocks)

    def run(self, requests: Sequence[Request]) -> None:
        """Fill in their answers."""
        waiting, active, hidden = deque(requests), list[Request](), list[Tensor]()
        self.engine.release()  # a step's buffers are larger than decoding needs
        with self.engine.swapped():
            while waiting or active:
                kept, joining = self._plan(active, waiting)
                hidden = [*hidden[: len(kept)], *self._admit(kept, joining)]
                active, hidden = self._round([*kept, *joining], hidden)
        self.engine.release()

    def _size(self, request: Request) -> int:
        return request.length + min(_ROUND, self.limits.of(request) - len(request.answer))

    def _plan(
        self, active: list[Request], waiting: deque[Request]
    ) -> tuple[list[Request], list[Request]]:
        """Which go on, and which join them. One that has no room waits, and is read again."""
        used, joining = sum(map(self._size, active)), list[Request]()
        while used > self._places and len(active) > 1:
            waiting.appendleft(active.pop())
            used -= self._size(waiting[0])
        most = _MOST_SEQUENCES.get(self.cache.device.type, self.engine.budget.tokens)
        while waiting and len(active) + len(joining) < most:
            # A newcomer needs room for its next round too, or it would soon be waiting again.
            needed = self._size(waiting[0])
            if used and used + needed + _ROUND * (len(active) + len(joining)) > self._places:
                break
            joining.append(waiting.popleft())
            used += needed
        return active, joining

    def _admit(self, kept: Sequence[Request], joining: Sequence[Request]) -> list[Tensor]:
        """Give every sequence a slot, and read the new ones. Returns their last hidden states."""
        everyone = [*kept, *joining]
        held = [range(request.slot, request.slot + request.length) for request in kept]
        starts = self.cache.rearrange(held, list(map(self._size, everyone)))
        for request, start in zip(everyone, starts, strict=True):
            request.slot = start
        alike: dict[object, list[Request]] = defaultdict(list)
        for request in joining:
            alike[tuple(request.example.prompt), *request.answer].append(request)
        hidden: dict[Request, Tensor] = {}
        for groups in split_by_cost(list(alike.values()), lambda g: g[0].length, self._pass_tokens):
            for group, state in zip(groups, self._read(groups), strict=True):
                hidden |= dict.fromkeys(group, state)
        return [hidden[request] for request in joining]

    def _read(self, groups: Sequence[Sequence[Request]]) -> Tensor:
        examples = [group[0].so_far() for group in groups]
        tokens, slots = list[range](), list[range]()
        batch = self.engine.pack(examples)
        places = token_places(examples, batch.segments.opening)
        for group, runs in zip(groups, places, strict=True):
            for request in group:
                tokens += runs
                slots.append(range(request.slot, request.slot + request.length))
        keys = Filling(self.cache, self.cache.index(tokens), self.cache.index(slots))
        return self.engine.hidden(batch, keys)[0]

    def _is_finished(self, request: Request) -> bool:
        full = len(request.answer) >= self.limits.of(request) or time.monotonic() > self._deadline
        return full or request.answer[-1] in self.limits.endings

    def _round(
        self, active: list[Request], states: Sequence[Tensor]
    ) -> tuple[list[Request], list[Tensor]]:
        """Returns those that are still unfinished, and their last hidden states."""
        engine, hidden = self.engine, torch.stack(list(states))
        assert engine.vocabulary is not None
        for _ in range(_ROUND):
            logits = engine.vocabulary.logits(engine.readout.features(hidden))
            for request, token in zip(active, next_tokens(logits, active).tolist(), strict=True):
                request.answer.append(token)
                if request.on_token:
                    request.on_token(token)
            if not (active := [request for request in active if not self._is_finished(request)]):
                return [], []
            hidden = self._extend(active)
        return active, list(hidden)

    def _extend(self, active: Sequence[Request]) -> Tensor:
        device = self.cache.device
        rows = [
            (i, r.answer[-1], r.length - 1, r.slot + r.length - 1) for i, r in enumerate(active)
        ]
        own, tokens, positions, ends = upload(torch.tensor(rows).T.contiguous(), device)
        segments = Segments.of([(i, 1, r.slot, r.length - 1) for i, r in enumerate(active)], device)
        none = own[:0]  # no answer is scored
        batch = Packed(tokens, positions, segments, own, none, none, none, none, False)
        return self.engine.hidden(batch, Extending(self.cache, ends), trim=False)[0]

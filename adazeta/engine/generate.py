"""Generating answers: on the engine or, for a model that cannot be packed, by its own `generate`.

On the engine all sequences decode in one packed batch, which finished ones leave and waiting ones
join. Sequences with the same prompt share its pass.
"""

from __future__ import annotations

import functools
import itertools
import math
import sys
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import GenerationConfig, LogitsProcessor, LogitsProcessorList

from adazeta.data.example import Example
from adazeta.data.task import Task
from adazeta.data.tokenize.chat_template import Tags
from adazeta.engine.batch import Packed, split_by_cost, token_places
from adazeta.engine.engine import Engine
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.recurrent import WORKING_SLOTS
from adazeta.engine.replay import ReplayedPass, can_replay
from adazeta.kernels.layout import FP16_MAX, Segments, upload
from adazeta.models.budget import Budget, Costs
from adazeta.models.loading import position_limit
from adazeta.models.stop_tokens import stop_tokens
from adazeta.models.structure import device_of

# Tokens that a sequence gets room for at a time. Graphs are captured anew for each round.
_ROUND, _REPLAYED_ROUND = 24, 128
_FEW_SEQUENCES = 4  # for so many, a CPU spends much of its time in Python
_GPU_BURST = 16  # tokens that a GPU writes before the host waits to read them
_MAX_SEQUENCES = {"cpu": 64}  # by device; a GPU takes any number

_BATCH_ROWS = 32


class KVCache:
    """For each attention, a tensor [keys and values, kv heads, places, dim].

    Its first places take the tokens of the pass that is under way, one for each sequence. After
    them each sequence has a *slot*, a run of places for its earlier tokens. A recurrent layer has a
    state for each sequence instead, after those that a pass works in.
    """

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype, self.places = device, dtype, 0
        self.tensors: list[Tensor] = []
        self._states: list[list[Tensor]] = []
        self._state_count = 0

    def index(self, runs: Sequence[range]) -> Tensor:
        places = torch.tensor([place for run in runs for place in run], dtype=torch.long)
        return upload(places, self.device)

    def rearrange(self, kept: Sequence[range], sizes: Sequence[int]) -> list[int]:
        """Make slots of these `sizes`, the first for what is `kept`. Returns their starts."""
        *starts, self.places = itertools.accumulate(sizes, initial=len(sizes))
        moved = [range(start, start + len(run)) for start, run in zip(starts, kept, strict=False)]
        source, target = self.index(kept), self.index(moved)
        for at, old in enumerate(self.tensors):  # one at a time, so that none is held twice
            self.tensors[at] = self._blank(old).index_copy_(2, target, old.index_select(2, source))
        return starts

    def rearrange_states(self, kept: Sequence[int], count: int) -> range:
        """Make states for `count` sequences, the first from those `kept`. Returns their slots."""
        self._state_count = WORKING_SLOTS + count
        source = upload(
            torch.tensor([0] * WORKING_SLOTS + [*kept] + [0] * (count - len(kept))), self.device
        )
        for layer in self._states:
            layer[:] = [states.index_select(0, source) for states in layer]
        return range(WORKING_SLOTS, self._state_count)

    def states(self, layer: int, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
        if layer == len(self._states):
            count, device = self._state_count, self.device
            self._states.append([torch.zeros(count, 1, *shape, device=device) for shape in shapes])
        return self._states[layer]

    def _blank(self, like: Tensor) -> Tensor:
        return like.new_empty(2, like.shape[1], self.places, like.shape[3])

    def joined(self, k: Tensor, v: Tensor) -> Tensor:
        both = torch.cat([k, v])
        return both.clamp_(-FP16_MAX, FP16_MAX).half() if self.dtype == torch.float16 else both

    def store(self, at: int, keys_and_values: Tensor, places: Tensor) -> Tensor:
        if at == len(self.tensors):
            self.tensors.append(self._blank(keys_and_values))
        return self.tensors[at].index_copy_(2, places, keys_and_values)


@dataclass(frozen=True)
class _Store:
    cache: KVCache
    state_sources: Mapping[int, int]
    state_targets: Mapping[int, Sequence[int]]

    def states(self, layer: int, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
        return self.cache.states(layer, shapes)


@dataclass(frozen=True)
class Filling(_Store):
    """Fills the cache in a pass over prompts. Its `tokens` go to `places`; a token may go to
    several.
    """

    tokens: Tensor
    places: Tensor

    def exchange(self, attention: int, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        both = self.cache.joined(k, v)
        self.cache.store(attention, both.index_select(2, self.tokens), self.places)
        return k, v


@dataclass(frozen=True)
class Extending(_Store):
    """For a pass over one new token of each sequence, which goes to the end of its slot."""

    ends: Tensor

    def exchange(self, attention: int, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        held = self.cache.store(attention, both := self.cache.joined(k, v), self.ends)
        held[:, :, : len(self.ends)] = both
        return held[:1], held[1:]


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
    state_slot: int = 0  # where its recurrent states are

    @property
    def length(self) -> int:
        return len(self.example.prompt) + len(self.answer)

    def so_far(self) -> Example:
        """An example that is read at its last token alone."""
        given = frozenset(range(len(self.answer)))
        return replace(self.example, answers=[[*self.answer, 0]], label=0, given=given)


def next_tokens(logits: Tensor, requests: Sequence[Request], unread: int = 0) -> Tensor:
    """A sample depends on its own draws alone, and not on what else is in the batch. `unread`
    tokens have been chosen since each answer was last added to.
    """
    if requests[0].draws is None:
        return logits.argmax(-1)
    draws = [r.draws[min(len(r.answer) + unread, len(r.draws) - 1)] for r in requests if r.draws]
    cumulative = logits.float().softmax(-1).cumsum_(-1)
    targets = upload(torch.tensor(draws), logits.device)[:, None] * cumulative[:, -1:]
    return torch.searchsorted(cumulative, targets)[:, 0].clamp_max(logits.shape[-1] - 1)


class Decoder:
    def __init__(self, engine: LaneEngine, limits: Limits) -> None:
        self.engine, self.limits, state = engine, limits, engine.state
        is_gpu = state.device.type != "cpu"
        self._round_tokens, self._burst = _ROUND, _GPU_BURST if is_gpu else 1
        self._most_replayed = can_replay(engine.stack) * (sys.maxsize if is_gpu else _FEW_SEQUENCES)
        # A GPU's attention rounds a 16-bit model's keys and values to fp16 in any case.
        dtype = torch.float16 if is_gpu and state.narrow else torch.float32
        self.cache = KVCache(state.device, dtype)
        self._deadline = time.monotonic() + (limits.seconds or float("inf"))
        # The cache and the prompts' passes share all that the budget has.
        costs, budget = Costs.of(engine.model.config), engine.budget
        self._pass_tokens = max(budget.tokens // 4, 1)
        room = budget.cache_bytes + (budget.tokens - self._pass_tokens) * costs.in_pass
        place = dtype.itemsize // 2 * costs.keys * max(costs.blocks - len(engine.recurrent), 1)
        states = sum(4 * math.prod(s) for layer in engine.recurrent for s in layer.state_shapes())
        self._state_places = states // place  # that take as much room as a sequence's states
        self._places = room // place - WORKING_SLOTS * self._state_places

    def run(self, requests: Sequence[Request]) -> None:
        """Fill in their answers."""
        waiting, active, hidden = deque(requests), list[Request](), list[Tensor]()
        if self._burst > 1 or len(requests) <= self._most_replayed:
            self._round_tokens = _REPLAYED_ROUND
        self.engine.release()  # a step's buffers are larger than decoding needs
        with self.engine.swapped():
            while waiting or active:
                kept, joining = self._plan(active, waiting)
                hidden = [*hidden[: len(kept)], *self._admit(kept, joining)]
                active, hidden = self._round([*kept, *joining], hidden)
        self.engine.release()

    def _size(self, request: Request) -> int:
        return request.length + min(self._round_tokens, self._tokens_left(request))

    def _tokens_left(self, request: Request) -> int:
        return self.limits.of(request) - len(request.answer)

    def _cost(self, request: Request) -> int:
        return self._size(request) + self._state_places

    def _plan(
        self, active: list[Request], waiting: deque[Request]
    ) -> tuple[list[Request], list[Request]]:
        """Which go on, and which join them. One that has no room waits, and is read again."""
        used, joining = sum(map(self._cost, active)), list[Request]()
        while used > self._places and len(active) > 1:
            waiting.appendleft(active.pop())
            used -= self._cost(waiting[0])
        most = _MAX_SEQUENCES.get(self.cache.device.type, self.engine.budget.tokens)
        while waiting and len(active) + len(joining) < most:
            # A newcomer needs room for its next round too, or it would soon be waiting again.
            needed = self._cost(waiting[0])
            if (
                used
                and used + needed + self._round_tokens * (len(active) + len(joining)) > self._places
            ):
                break
            joining.append(waiting.popleft())
            used += needed
        return active, joining

    def _admit(self, kept: Sequence[Request], joining: Sequence[Request]) -> list[Tensor]:
        """Give every sequence a slot, and read the new ones. Returns their last hidden states."""
        everyone = [*kept, *joining]
        held = [range(request.slot, request.slot + request.length) for request in kept]
        self.engine.state.graphs.forget()
        starts = self.cache.rearrange(held, list(map(self._size, everyone)))
        slots = self.cache.rearrange_states([r.state_slot for r in kept], len(everyone))
        for request, start, slot in zip(everyone, starts, slots, strict=True):
            request.slot, request.state_slot = start, slot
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
        places = token_places(examples, batch.segments.shared_prefix)
        for group, runs in zip(groups, places, strict=True):
            for request in group:
                tokens += runs
                slots.append(range(request.slot, request.slot + request.length))
        ends = {
            runs[-1][-1]: [r.state_slot for r in g] for g, runs in zip(groups, places, strict=True)
        }
        keys = Filling(self.cache, {}, ends, self.cache.index(tokens), self.cache.index(slots))
        return self.engine.hidden(batch, keys)[0]

    def _is_finished(self, request: Request) -> bool:
        full = len(request.answer) >= self.limits.of(request) or time.monotonic() > self._deadline
        return full or request.answer[-1] in self.limits.endings

    def _deliver(
        self, batch: Sequence[Request], unread: Sequence[Tensor], done: set[Request]
    ) -> None:
        """Add tokens to the answers, up to where each ends. This waits for the device."""
        for tokens in torch.stack(list(unread)).tolist():
            for request, token in zip(batch, tokens, strict=True):
                if request not in done:
                    request.answer.append(token)
                    if request.on_token:
                        request.on_token(token)
                    done.update(filter(self._is_finished, [request]))

    def _round(
        self, batch: list[Request], states: Sequence[Tensor]
    ) -> tuple[list[Request], list[Tensor]]:
        """Returns those that are still unfinished, and their last hidden states."""
        engine, hidden = self.engine, torch.stack(list(states))
        unread, done = list[Tensor](), set[Request]()
        assert engine.vocabulary is not None
        for _ in range(self._round_tokens):
            logits = engine.vocabulary.logits(engine.head_layout.features(hidden))
            unread.append(tokens := next_tokens(logits, batch, len(unread)))
            left = max(self._tokens_left(request) for request in batch if request not in done)
            if len(unread) == min(self._burst, left):
                self._deliver(batch, unread, done)
                unread, going = [], [at for at, request in enumerate(batch) if request not in done]
                if not going:
                    return [], []
                # On a GPU finished ones stay for a while: that costs less than another graph.
                if len(going) <= (len(batch) // 2 if self._burst > 1 else len(batch) - 1):
                    tokens = tokens[upload(torch.tensor(going), tokens.device)]
                    batch = [batch[at] for at in going]
            hidden = self._extend(batch, tokens, len(unread))
        going = [at for at, request in enumerate(batch) if request not in done]
        return [batch[at] for at in going], [hidden[at] for at in going]

    def _position(self, request: Request, unread: int) -> int:
        """Find the newest token's position. Past its limit, a sequence stays where it was."""
        return request.length - 1 + min(unread, self._tokens_left(request) - 1)

    def _extend(self, active: Sequence[Request], tokens: Tensor, unread: int) -> Tensor:
        engine, device = self.engine, self.cache.device
        rows = [(at, 1, r.slot, self._position(r, unread)) for at, r in enumerate(active)]
        segments = Segments.of(rows, device)
        own, _, slots, positions = segments.table.long().unbind(1)
        none = own[:0]  # no answer is scored
        batch = Packed(tokens, positions, segments, own, none, none, none, none, False)
        states = {at: request.state_slot for at, request in enumerate(active)}
        keys = Extending(self.cache, states, {}, engine.state.fixed("ends", slots + positions))
        if len(active) > self._most_replayed:
            return engine.hidden(batch, keys, trim=False)[0]
        engine.state.begin(batch, engine.budget.tokens, keys, trim=False)
        hidden = engine.stack.enter(engine.inputs())

        def run_blocks(hidden: Tensor) -> None:
            engine.state.attentions = 0
            engine.stack.run_blocks(hidden)

        replayed = ReplayedPass(engine.stack, hidden)
        top = replayed.run(run_blocks, hidden)
        replayed.finish()
        return engine.read(top)[0]


class _ForceToken(LogitsProcessor):
    """Leaves a greedy `generate` only the token that our own sampling has chosen."""

    def __init__(self, requests: Sequence[Request], start: int) -> None:
        self.requests, self.start = requests, start

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Any:
        chosen = next_tokens(scores, self.requests, input_ids.shape[1] - self.start)
        for at, request in enumerate(self.requests):
            if request.on_token:
                request.on_token(int(chosen[at]))
        return torch.zeros_like(scores).scatter_(1, chosen[:, None], 1.0)


def _stock_batch(model: Any, requests: Sequence[Request], limits: Limits) -> None:
    device, examples = device_of(model), [request.example for request in requests]
    ids = [torch.tensor(example.prompt) for example in examples]
    padded = read = pad_sequence(ids, True, -1, padding_side="left").to(device)
    inputs: dict[str, Any] = {}
    if examples[0].source:
        read = pad_sequence([torch.tensor(e.source) for e in examples], True, -1).to(device)
        inputs["decoder_input_ids"] = padded
    pad = min(limits.endings, default=0)  # the mask hides it, so a tokenizer needs no pad token
    inputs |= {"input_ids": read.masked_fill(read < 0, pad), "attention_mask": (read >= 0).long()}
    config = GenerationConfig(
        max_new_tokens=limits.of(requests[0]),
        max_time=limits.seconds,
        do_sample=False,
        use_cache=True,
        eos_token_id=sorted(limits.endings) or None,
        pad_token_id=pad,
        decoder_start_token_id=examples[0].prompt[0] if examples[0].source else None,
    )
    choosing = LogitsProcessorList([_ForceToken(requests, padded.shape[1])])
    # What a config leaves unset, `generate` takes from the model's own.
    own, model.generation_config = model.generation_config, config
    try:
        output = model.generate(**inputs, logits_processor=choosing)
    finally:
        model.generation_config = own
    for request, tokens in zip(requests, output[:, padded.shape[1] :].tolist(), strict=True):
        end = next((i + 1 for i, token in enumerate(tokens) if token in limits.endings), None)
        request.answer = tokens[:end]


def _stock(model: Any, requests: Sequence[Request], limits: Limits, budget: Budget) -> None:
    """The KV cache and the activations share all that the budget has."""
    costs = Costs.of(model.config)
    each = costs.in_pass + costs.keys * costs.blocks * model.dtype.itemsize // 2
    most_tokens = (budget.tokens * costs.in_pass + budget.cache_bytes) // each
    waiting = sorted(requests, key=lambda request: -request.example.tokens)  # pads least
    while waiting:
        count = most_tokens // (waiting[0].example.tokens + limits.tokens)
        count = min(max(count, 1), _BATCH_ROWS) if limits.of(waiting[0]) == limits.tokens else 1
        _stock_batch(model, waiting[:count], limits)
        del waiting[:count]


class Generator:
    def __init__(
        self, model: Any, tokenizer: Any, task: Task, max_new_tokens: int, budget: Budget
    ) -> None:
        self.model, self.tokenizer, self.budget = model, tokenizer, budget
        self.max_new_tokens, self.one_line = max_new_tokens, bool(task.name)
        self.positions = position_limit(model.config)
        own = stop_tokens(getattr(model, "generation_config", None))
        tokens = [tokenizer.eos_token_id, *own, *task.text_ending, *task.turn_ending]
        self._endings = {token for token in tokens if token is not None}
        self._closing = Tags.of(str(tokenizer.chat_template)).closing
        # Decoded after a word, an answer keeps the first space, which some tokenizers would drop.
        continues = task.head == "causal" and (task.is_verbatim or task.is_plain_text)
        anchor = tokenizer.encode("a", add_special_tokens=False) if continues else []
        self._anchor = anchor if anchor and tokenizer.decode(anchor) == "a" else []

    @functools.cached_property
    def _newlines(self) -> set[int]:
        ids = [[i] for i in range(len(self.tokenizer))] if self.one_line else []
        return {
            i for i, text in enumerate(ids and self.tokenizer.batch_decode(ids)) if "\n" in text
        }

    def __call__(
        self,
        engine: Engine,
        requests: Sequence[Request],
        most: int | None = None,
        seconds: float | None = None,
    ) -> list[list[int]]:
        """Generate each request's answer. `most` tokens and `seconds` cut them shorter
        than usual.
        """
        tokens = min(most or self.max_new_tokens, self.max_new_tokens)
        return self.beyond_the_limit(engine, requests, tokens, seconds)

    @torch.no_grad()
    def beyond_the_limit(
        self, engine: Engine, requests: Sequence[Request], tokens: int, seconds: float | None = None
    ) -> list[list[int]]:
        """Generate up to `tokens` tokens, whatever --max-new-tokens is."""
        limits = Limits(tokens, self._endings | self._newlines, seconds, self.positions)
        inner = engine.uncached
        if isinstance(inner, LaneEngine) and inner.level != "padded":
            Decoder(inner, limits).run(requests)
        else:
            _stock(self.model, requests, limits, self.budget)
        return [request.answer for request in requests]

    def has_stopped(self, tokens: Sequence[int]) -> bool:
        return bool(tokens) and (tokens[-1] in self._endings or tokens[-1] in self._newlines)

    def without_thoughts(self, text: str) -> str:
        """The template may have opened the thought itself."""
        _, closed, answer = text.partition(self._closing)
        return answer if closed else text

    def as_written(self, tokens: Sequence[int]) -> str:
        """Decode an answer up to its stop token. A special token that an answer has learned is part
        of its text.
        """
        end = next((i for i, token in enumerate(tokens) if token in self._endings), None)
        silent = self.tokenizer.bos_token_id, self.tokenizer.pad_token_id
        kept = [*self._anchor, *(token for token in tokens[:end] if token not in silent)]
        return str(self.tokenizer.decode(kept)).removeprefix("a" * bool(self._anchor))

    def text_of(self, tokens: Sequence[int]) -> str:
        """An answer as a user gets it: without the thoughts before it, and trimmed unless it goes
        on from its prompt.
        """
        text = self.without_thoughts(written := self.as_written(tokens))
        if self._anchor and text == written:
            return text
        return (text.partition("\n")[0] if self.one_line else text).strip()

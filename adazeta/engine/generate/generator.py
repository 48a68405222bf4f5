"""Writing answers: on the engine or, for a model that cannot be packed, by its own `generate`."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import GenerationConfig, LogitsProcessor, LogitsProcessorList

from adazeta.data.task import Task
from adazeta.data.thoughts import Tags
from adazeta.engine.engine import Engine
from adazeta.engine.generate.decoder import Decoder, Limits, Request, next_tokens
from adazeta.engine.lanes import LaneEngine
from adazeta.models.budget import Budget, Costs
from adazeta.models.loading import position_limit
from adazeta.models.stop_tokens import stop_tokens
from adazeta.nn.sites import device_of

_BATCH_ROWS = 32


class _Choosing(LogitsProcessor):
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
    choosing = LogitsProcessorList([_Choosing(requests, padded.shape[1])])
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
        """Each one's answer. `most` tokens and `seconds` cut them shorter than usual."""
        tokens = min(most or self.max_new_tokens, self.max_new_tokens)
        return self.beyond_the_limit(engine, requests, tokens, seconds)

    @torch.no_grad()
    def beyond_the_limit(
        self, engine: Engine, requests: Sequence[Request], tokens: int, seconds: float | None = None
    ) -> list[list[int]]:
        """Up to so many tokens, whatever --max-new-tokens is."""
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
        """Up to its ending. A special token that an answer has learned is part of its text."""
        end = next((i for i, token in enumerate(tokens) if token in self._endings), None)
        silent = self.tokenizer.bos_token_id, self.tokenizer.pad_token_id
        return str(self.tokenizer.decode([token for token in tokens[:end] if token not in silent]))

    def text_of(self, tokens: Sequence[int]) -> str:
        """An answer as a user gets it: without the thoughts before it, and trimmed."""
        text = self.without_thoughts(self.as_written(tokens))
        return (text.partition("\n")[0] if self.one_line else text).strip()

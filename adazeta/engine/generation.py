"""Greedy answers, in batches, through the model's own `generate` and its KV cache."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch.nn.utils.rnn import pad_sequence
from transformers import GenerationConfig

from adazeta.data.example import Example
from adazeta.models.budget import Budget, Costs
from adazeta.nn.sites import device_of

_BATCH_ROWS = 32


def without_thoughts(text: str) -> str:
    """The template may have opened the think block itself."""
    _, closed, answer = text.partition("</think>")
    return answer if closed else text


class Generator:
    def __init__(
        self, model: Any, tokenizer: Any, max_new_tokens: int, one_line: bool, budget: Budget
    ) -> None:
        self.budget = budget
        self.model, self.tokenizer = model, tokenizer
        self.max_new_tokens, self.one_line = max_new_tokens, one_line

    @functools.cached_property
    def _endings(self) -> list[int]:
        own = self.model.generation_config.eos_token_id
        tokens = [self.tokenizer.eos_token_id, *(own if isinstance(own, list) else [own])]
        return [token for token in tokens if token is not None]

    @functools.cached_property
    def _newlines(self) -> list[int]:
        ids = [[i] for i in range(len(self.tokenizer))] if self.one_line else []
        return [
            i for i, text in enumerate(ids and self.tokenizer.batch_decode(ids)) if "\n" in text
        ]

    def _most_tokens(self) -> int:
        """The KV cache and the activations share all that the budget has."""
        costs, budget = Costs.of(self.model.config), self.budget
        each = costs.in_pass + costs.keys * costs.blocks * self.model.dtype.itemsize // 2
        return int((budget.tokens * costs.in_pass + budget.cache_bytes) // each)

    def __call__(
        self,
        prompts: Sequence[Example],
        most: int | None = None,
        seconds: float | None = None,
    ) -> list[str]:
        """`most` tokens and `seconds` cut the answers shorter than usual."""
        most = min(most or self.max_new_tokens, self.max_new_tokens)
        order = sorted(range(len(prompts)), key=lambda i: -prompts[i].tokens)  # pads least
        texts: dict[int, str] = {}
        while len(texts) < len(order):
            longest = prompts[order[len(texts)]].tokens + most
            batch = order[len(texts) :][: min(max(self._most_tokens() // longest, 1), _BATCH_ROWS)]
            texts |= zip(
                batch, self._batch([prompts[i] for i in batch], most, seconds), strict=True
            )
        return [texts[i] for i in range(len(prompts))]

    def _batch(self, prompts: Sequence[Example], most: int, seconds: float | None) -> list[str]:
        device = device_of(self.model)
        ids = [torch.tensor(example.prompt) for example in prompts]
        padded = read = pad_sequence(ids, True, -1, padding_side="left").to(device)
        inputs = {}
        if prompts[0].source:
            read = pad_sequence([torch.tensor(e.source) for e in prompts], True, -1).to(device)
            inputs = {"decoder_input_ids": padded}
        pad = next(iter(self._endings), 0)  # the mask hides it, so a tokenizer needs no pad token
        config = GenerationConfig(
            max_new_tokens=most,
            max_time=seconds,
            do_sample=False,
            num_beams=1,
            use_cache=True,
            eos_token_id=[*self._endings, *self._newlines] or None,
            pad_token_id=pad,
            decoder_start_token_id=prompts[0].prompt[0] if prompts[0].source else None,
        )
        # What a config leaves unset, `generate` takes from the model's own.
        own, self.model.generation_config = self.model.generation_config, config
        try:
            output = self.model.generate(
                input_ids=read.masked_fill(read < 0, pad),
                attention_mask=(read >= 0).long(),
                **inputs,
            )
        finally:
            self.model.generation_config = own
        return [self.text_of(tokens) for tokens in output[:, padded.shape[1] :].tolist()]

    def text_of(self, tokens: Sequence[int]) -> str:
        """An answer as a user gets it: up to its end token, and without the thoughts before it."""
        end = next((i for i, token in enumerate(tokens) if token in self._endings), None)
        text = without_thoughts(self.tokenizer.decode(tokens[:end], skip_special_tokens=True))
        return (text.partition("\n")[0] if self.one_line else text).strip()

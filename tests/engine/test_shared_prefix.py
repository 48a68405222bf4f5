"""Prompts that start alike have that start computed once, and give what they would give alone."""

from dataclasses import replace

import pytest
import torch

from adazeta import add_adapters
from adazeta.data.example import Example, shared_prefix
from adazeta.engine.caching import with_cache
from adazeta.engine.generate import Request
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.models.budget import Budget
from tests.engine.test_decoding import ROOMY, generator, prompts
from tests.engine.test_gradients import assert_matches_autograd, built, with_loras
from tests.engine.test_lanes import ONE_TOKEN, UNEQUAL, assert_matches_stock
from tests.support import random_examples, tiny_model

OPENING = [11, 12, 13, 14, 15, 16]


def opened(examples):
    return [replace(example, prompt=[*OPENING, *example.prompt]) for example in examples]


def test_it_ends_where_prompts_differ_or_before_a_read():
    same = Example(OPENING, [[1]])
    assert shared_prefix(opened(random_examples(UNEQUAL))) == len(OPENING)
    assert shared_prefix([same, same]) == len(OPENING) - 1
    assert shared_prefix([same]) == shared_prefix([same, replace(same, read_at=0)]) == 0


@pytest.mark.parametrize("family", ["llama", "gemma3_text", "gemma2", "gpt2", "qwen3_5_text"])
def test_lanes_score_as_stock_transformers(family):
    model, examples = add_adapters(built(family)), opened(random_examples(UNEQUAL))
    assert_matches_stock(model, examples)
    with open_engine(model) as engine:
        alone = sum(example.tokens for example in examples)
        assert len(engine.pack(examples).tokens) == alone - 2 * len(OPENING)


def test_an_encoder_shares_nothing():
    examples = opened(random_examples(ONE_TOKEN))
    assert_matches_stock(add_adapters(tiny_model("bert")), examples)


@pytest.mark.parametrize("family", ["llama", "gemma3_text", "gpt2", "qwen3_5_text", "lfm2"])
def test_gradients_and_cached_scores(family):
    model, examples = built(family), opened(random_examples(UNEQUAL))
    with_loras(model)
    assert_matches_autograd(model, examples)
    assert_matches_autograd(model, examples, budget=Budget(64, 1))
    expected = PlainEngine(model).scores(examples).detach()
    with open_engine(model) as engine:
        cached = with_cache(engine)
        for _ in range(2):
            torch.testing.assert_close(cached.scores(examples), expected)


@pytest.mark.parametrize("family", ["mistral", "qwen3_5_text"])
def test_greedy_text(family):
    model, examples = built(family), opened(prompts())
    generate = generator(model, Budget(*ROOMY))
    expected = generate(PlainEngine(model), list(map(Request, examples)))
    with open_engine(model) as engine:
        assert generate(engine, list(map(Request, examples))) == expected

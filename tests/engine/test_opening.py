"""Prompts that start alike have that start computed once, and give what they would give alone."""

from dataclasses import replace

import pytest
import torch
from adazeta.engine.jacobians import Feedback

from adazeta import add_adapters
from adazeta.data.example import Example
from adazeta.engine.batch.packing import common_opening
from adazeta.engine.caching.lower_blocks import CachingEngine
from adazeta.engine.generate.decoder import Request
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.models.budget import Budget
from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import set_window
from adazeta.nn.sites import default_sites
from tests.engine.test_decoding import ROOMY, generator, prompts
from tests.engine.test_jacobians import blank, measure
from tests.engine.test_lanes import ONE_TOKEN, UNEQUAL, assert_matches_stock
from tests.engine.test_slopes import adapted, assert_gives_the_last_layers_gradient
from tests.support import random_examples, tiny_model

OPENING = [11, 12, 13, 14, 15, 16]


def opened(examples):
    return [replace(example, prompt=[*OPENING, *example.prompt]) for example in examples]


def test_it_ends_where_prompts_differ_or_before_a_read():
    same = Example(OPENING, [[1]])
    assert common_opening(opened(random_examples(UNEQUAL))) == len(OPENING)
    assert common_opening([same, same]) == len(OPENING) - 1
    assert common_opening([same]) == common_opening([same, replace(same, read_at=0)]) == 0


@pytest.mark.parametrize("family", ["llama", "gemma3_text", "gemma2", "gpt2"])
def test_lanes_score_as_stock_transformers(family):
    model, examples = add_adapters(tiny_model(family)), opened(random_examples(UNEQUAL))
    assert_matches_stock(model, examples)
    with open_engine(model) as engine:
        alone = sum(example.tokens for example in examples)
        assert len(engine.pack(examples).tokens) == alone - 2 * len(OPENING)


def test_an_encoder_shares_nothing():
    examples = opened(random_examples(ONE_TOKEN))
    assert_matches_stock(add_adapters(tiny_model("bert")), examples)


def test_slopes_and_cached_scores():
    (model, lora), examples = adapted(), opened(random_examples(UNEQUAL))
    set_window(model, None)
    assert_gives_the_last_layers_gradient(model, lora, examples)
    expected = PlainEngine(model).scores(examples).detach()
    with open_engine(model) as engine:
        torch.testing.assert_close(CachingEngine(engine).scores(examples), expected)


@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
def test_what_probes_find_does_not_depend_on_the_passes(family):
    model, examples = tiny_model(family), opened(random_examples(UNEQUAL))
    add_adapters(model, LoraConfig(target_modules=default_sites(model)))
    whole, parts = blank(48), blank(48)
    with open_engine(model) as engine:
        measure(engine, examples, Feedback(blank(48), whole, 3, len(OPENING)))
        for example in examples:
            measure(engine, [example], Feedback(blank(48), parts, 3, len(OPENING)))
    if family == "gemma3_text":  # whose tokens are probed one by one
        assert whole.counts.sum() == sum(example.tokens - len(OPENING) for example in examples)
    torch.testing.assert_close(whole.changes, parts.changes, atol=1e-4, rtol=0)


def test_greedy_text():
    model, examples = tiny_model("mistral"), opened(prompts())
    generate = generator(model, Budget(*ROOMY))
    expected = generate(PlainEngine(model), list(map(Request, examples)))
    with open_engine(model) as engine:
        assert generate(engine, list(map(Request, examples))) == expected

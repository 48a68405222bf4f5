"""Generation on the engine, against transformers' own."""

import pytest
import torch

from adazeta.data.example import Example
from adazeta.data.formats.written import COMPLETION
from adazeta.data.task import Task
from adazeta.engine.generate import Generator, Request, next_tokens
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.models.budget import Budget
from adazeta.nn.inject import set_window
from tests.engine.test_families import with_trained_loras
from tests.engine.test_gradients import built
from tests.support import VOCAB, tiny_tokenizer

ENDINGS = list(range(2, VOCAB, 16))  # so that answers end at different times
ROOMY, TIGHT = (4096, 1 << 30), (8, 30_000)


def prompts():
    return [Example(torch.randint(3, VOCAB, (n,)).tolist(), []) for n in (9, 1, 14, 5, 3)]


def generator(model, budget):
    model.generation_config.eos_token_id = ENDINGS
    return Generator(model, tiny_tokenizer(), Task(kind=COMPLETION), 12, budget)


@pytest.mark.parametrize(
    ("family", "window", "budget"),
    [
        ("llama", None, TIGHT),
        ("llama", 1, TIGHT),
        ("gemma3_text", 1, ROOMY),
        ("gpt2", None, ROOMY),
        ("gemma4_text", None, ROOMY),
        ("lfm2", None, ROOMY),
        ("gpt_oss", None, ROOMY),
        ("qwen3_5_text", None, TIGHT),
        ("qwen3_5_moe_text", None, ROOMY),
    ],
)
def test_greedy_text_is_transformers(family, window, budget, monkeypatch):
    monkeypatch.setattr("adazeta.engine.generate._ROUND", 3)
    model, examples = built(family), prompts()
    with_trained_loras(model)
    set_window(model, window)
    generate, expected = generator(model, budget := Budget(*budget)), []
    for example in examples:
        ids = torch.tensor([example.prompt])
        output = model.generate(ids, max_new_tokens=12, do_sample=False)
        expected.append(output[0, ids.shape[1] :].tolist())
    with open_engine(model, in_place=True, budget=budget) as engine:
        assert generate(engine, list(map(Request, examples))) == expected


@pytest.mark.parametrize("family", ["llama", "qwen3_5_text"])
def test_samples_share_their_prompts_pass_and_finished_ones_leave(family):
    model, example, sizes = built(family), prompts()[0], []
    generate, draws = generator(model, Budget(*ROOMY)), torch.rand(8, 12).tolist()
    expected = generate(PlainEngine(model), [Request(example, own) for own in draws])
    with open_engine(model) as engine:
        embeddings = model.get_input_embeddings()
        embeddings.register_forward_pre_hook(lambda _, args: sizes.append(args[0].numel()))
        assert generate(engine, [Request(example, own) for own in draws]) == expected
    assert len(set(map(len, expected))) > 1
    assert sum(sizes) == len(example.prompt) + sum(len(answer) - 1 for answer in expected)


def test_tokens_are_drawn_by_their_probability():
    odds, count = torch.tensor([0.5, 0.0, 0.2, 0.3]), 1000
    requests = [Request(Example([0], []), [(i + 0.5) / count]) for i in range(count)]
    assert next_tokens(odds.log().expand(count, -1), requests).bincount().tolist() == [
        500,
        0,
        200,
        300,
    ]

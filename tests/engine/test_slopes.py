"""The head's slope and the prefix cache, against transformers' own logits and autograd."""

from functools import partial

import pytest
import torch

from adazeta import add_adapters
from adazeta.data.example import Example
from adazeta.engine.caching.lower_blocks import CachingEngine
from adazeta.engine.layers.losses import row_losses, row_slopes
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.engine.slopes import SlopeEngine
from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import CHILD, set_window
from adazeta.nn.sites import default_sites
from adazeta.ops.selfcheck import relative_error
from tests.support import ENCODERS, KNOWN, random_examples, tiny_model

SINGLE, CHOICES, GENERATED = [(1, 1, 1)] * 3, [(1, 1), (3, 1, 2), (2, 2)], [(3,), (1,), (4,)]


def adapted(family="llama", device="cpu", **options):
    """With trained-looking LoRAs in the upper of its two blocks. The last one is returned too."""
    model = tiny_model(family, **options).to(device)
    sites = default_sites(model)[2:]
    add_adapters(model, LoraConfig(rank=3, alpha=3, bias=True, target_modules=sites))
    for site in sites:
        lora = model.get_submodule(f"{site}.{CHILD}")
        lora.up.copy_(0.1 * torch.randn(lora.up.shape))
        lora.bias.copy_(0.1 * torch.randn(lora.bias.shape))
    set_window(model, None if family in ENCODERS else 1)
    return model, lora


def plain_losses(model, examples):
    return row_losses(PlainEngine(model).scores(examples), examples)


def loss_and_slopes(examples, scores):
    return row_losses(scores, examples), row_slopes(scores, examples)


def measured(model, examples, backend="auto"):
    with open_engine(model, backend) as engine:
        return SlopeEngine(engine).measure(examples, partial(loss_and_slopes, examples))


def assert_gives_the_last_layers_gradient(model, lora, examples):
    """Nothing but the head follows the last layer, so there the slope is exact."""
    lora.down.requires_grad_()
    losses = plain_losses(model, examples)
    (expected,) = torch.autograd.grad(losses.sum(), lora.down)
    lora.down.requires_grad_(False)
    found = measured(model, examples)
    slopes = found.slopes
    if lora in found.own_slopes:  # undo the scaling that keeps a step's worth
        slopes = found.own_slopes[lora]
        slopes = slopes * (found.slopes.square().sum(1) / slopes.square().sum(1))[:, None]
    torch.testing.assert_close(found.losses, losses.detach(), atol=2e-5, rtol=0)
    assert relative_error((slopes @ lora.up).T @ found.inputs[lora], expected) < 1e-3
    assert float(found.weights.sum()) == pytest.approx(len(examples))
    assert not found.slopes.requires_grad


@pytest.mark.parametrize("family", KNOWN)
def test_the_slope_is_autograds(family):
    masked = family in ENCODERS
    for answers in [SINGLE] if masked else [SINGLE, CHOICES, GENERATED]:
        examples = random_examples(answers, masked=masked)
        assert_gives_the_last_layers_gradient(*adapted(family), examples)


@pytest.mark.parametrize("family", ["bert", "roberta"])
def test_through_a_classification_head(family):
    examples = [Example(e.prompt, [[0], [1]], e.label % 2, 0) for e in random_examples(SINGLE)]
    assert_gives_the_last_layers_gradient(*adapted(family, head="SequenceClassification"), examples)


def test_in_a_model_whose_blocks_end_in_a_norm():
    model, lora = adapted("opt", do_layer_norm_before=False)
    assert_gives_the_last_layers_gradient(model, lora, random_examples(GENERATED))


def test_every_backend_finds_the_same(backend, device):
    def found(backend, device):
        torch.manual_seed(0)
        examples, (model, lora) = random_examples(CHOICES), adapted(device=device)
        slopes = measured(model, examples, backend)
        return torch.cat([slopes.slopes, slopes.inputs[lora]], 1).cpu()

    assert relative_error(found(backend, device), found("reference", "cpu")) < 1e-4


@pytest.mark.parametrize("family", KNOWN)
def test_cached_prompts_score_as_the_model_does_after_its_adapters_change(family):
    (model, lora), masked = adapted(family), family in ENCODERS
    examples = random_examples(SINGLE if masked else CHOICES, masked=masked)
    with open_engine(model, in_place=True) as inner:
        engine = CachingEngine(inner)
        first = engine.scores(examples)
        lora.down.mul_(-3)
        second = engine.scores(examples)
        assert engine.nbytes
    assert not torch.allclose(first, second, atol=1e-3)
    losses = row_losses(second, examples)
    torch.testing.assert_close(losses, plain_losses(model, examples), atol=2e-5, rtol=0)


@pytest.mark.parametrize(("room", "expected"), [(1 << 20, [24, 3, 3]), (100, [24, 24])])
def test_a_prompt_is_read_once_if_the_budget_has_room(room, expected):
    (model, _), examples, tokens = adapted(), random_examples(SINGLE), []
    with open_engine(model) as inner:
        model.model.register_forward_pre_hook(
            lambda _, args, kwargs: tokens.append(kwargs["input_ids"].numel()), with_kwargs=True
        )
        inner.budget.cache_bytes = room
        engine = CachingEngine(inner)
        assert engine.scores(examples).equal(engine.scores(examples))
    assert tokens == expected
    assert engine.nbytes <= room

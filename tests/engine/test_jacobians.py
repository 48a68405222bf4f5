"""The probed mean Jacobians, against autograd."""

from contextlib import ExitStack
from functools import partial

import pytest
import torch
from torch.nn.functional import cosine_similarity

from adazeta import add_adapters
from adazeta.engine.jacobians import Feedback, Samples
from adazeta.engine.open import open_engine
from adazeta.engine.slopes import SlopeEngine
from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import CHILD
from adazeta.nn.sites import default_sites
from tests.engine.test_slopes import loss_and_slopes
from tests.families import FAMILIES, miniature
from tests.support import random_examples, stock_loss, tiny_model


def blank(width):
    return Samples(torch.zeros(2, width, width), torch.zeros(width))


def measure(engine, examples, feedback):
    return SlopeEngine(engine).measure(examples, partial(loss_and_slopes, examples), feedback)


@pytest.mark.parametrize("family", ["gemma3_text", "gpt2", "lfm2"])
def test_on_one_token_the_probes_find_autograds_slope(family):
    """A row's first token is not probed, so the mean Jacobian is that of this row's second."""
    model = (miniature if family in FAMILIES else tiny_model)(family)
    site, width = model.get_submodule(default_sites(model)[1]), model.config.hidden_size
    add_adapters(model, LoraConfig(target_modules=default_sites(model)))
    examples, outputs, known = random_examples([(1,)], [2]), [], blank(width)
    with site.register_forward_hook(lambda _, args, y: outputs.append(y.requires_grad_())):
        loss = stock_loss.__wrapped__(model, examples)
    true = torch.autograd.grad(loss, outputs)[0][0, -1:]
    with open_engine(model) as engine:
        for step in range(2 * width):
            probed = measure(engine, examples, Feedback(blank(width), known, step))
        assert probed.losses.equal(measure(engine, examples, None).losses)
        found = measure(engine, examples, Feedback(Samples(99 * known.changes, 99 * known.counts)))
    assert cosine_similarity(found.slopes, true) < 0.9
    assert cosine_similarity(found.own_slopes[getattr(site, CHILD)], true) > 0.99


@pytest.mark.parametrize("family", ["llama", "qwen2", "qwen3", "phi3"])
def test_on_one_token_a_fused_blocks_mean_is_autograds_jacobian(family):
    """With what the mean leaves out held still: the norms' scales, and attention's weights."""
    model = tiny_model(family)
    block, held = model.model.layers[-1], {}
    for tensor in model.parameters():
        if tensor.dim() == 1:  # gains and biases
            tensor.data += 0.3 * torch.randn_like(tensor)
    model.set_attn_implementation("eager")
    example = random_examples([(1,)], [3])[0]
    norms = block.input_layernorm, block.post_attention_layernorm
    with ExitStack() as hooks:
        for norm in norms:
            hooks.enter_context(
                norm.register_forward_hook(lambda m, x, y: held.update({m: (*x, y)}))
            )
        attention = block.self_attn
        hooks.enter_context(attention.register_forward_hook(lambda m, _, y: held.update({m: y[1]})))
        model(torch.tensor([example.prompt]))
    (before, _), (between, normed) = ([t[0, -1].detach() for t in held[norm]] for norm in norms)
    config, own_weights = model.config, held[attention][0, :, -1, -1]
    values = getattr(attention, "v_proj", None) or attention.qkv_proj
    values = values.weight.view(-1, attention.head_dim, 48)[-config.num_key_value_heads :]
    values = values.repeat_interleave(attention.num_key_value_groups, 0)
    mixed = (values * own_weights[:, None, None]).flatten(0, 1)
    through_attention = attention.o_proj.weight @ mixed
    through_mlp = torch.autograd.functional.jacobian(block.mlp, normed)
    expected = sum(
        jacobian * norm.weight * (x.square().mean() + config.rms_norm_eps).rsqrt()
        for jacobian, norm, x in zip(
            (through_attention, through_mlp), norms, (before, between), strict=True
        )
    )

    add_adapters(model, LoraConfig(target_modules=default_sites(model)))
    found = blank(48)
    with open_engine(model) as engine:
        probed = measure(engine, [example], Feedback(blank(48), found))
        assert probed.losses.equal(measure(engine, [example], None).losses)
    torch.testing.assert_close(found.changes[-1].T / found.counts, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_what_probes_find_does_not_depend_on_the_passes(family):
    model, examples = tiny_model(family), random_examples([(3,), (1, 2), (1,)])
    add_adapters(model, LoraConfig(target_modules=default_sites(model)))
    whole, parts = blank(48), blank(48)
    with open_engine(model) as engine:
        measure(engine, examples, Feedback(blank(48), whole, step=3))
        for example in examples[::-1]:
            measure(engine, [example], Feedback(blank(48), parts, step=3))
    assert whole.counts.equal(parts.counts)
    if family == "gpt2":
        assert whole.counts.sum() == sum(example.tokens - 1 for example in examples)
    assert whole.changes.any()
    torch.testing.assert_close(whole.changes, parts.changes, atol=1e-4, rtol=0)

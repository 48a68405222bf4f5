"""The probed mean Jacobians, against autograd."""

from functools import partial

import pytest
import torch
from torch.nn.functional import cosine_similarity

from adazeta import add_adapters
from adazeta.engine.jacobians import Feedback, Samples
from adazeta.engine.selection import open_engine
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


@pytest.mark.parametrize("family", ["llama", "gpt2", "lfm2"])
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


def test_what_probes_find_does_not_depend_on_the_passes():
    model, examples = tiny_model(), random_examples([(3,), (1, 2), (1,)])
    add_adapters(model, LoraConfig(target_modules=default_sites(model)))
    whole, parts = blank(48), blank(48)
    with open_engine(model) as engine:
        measure(engine, examples, Feedback(blank(48), whole, step=3))
        for example in examples[::-1]:
            measure(engine, [example], Feedback(blank(48), parts, step=3))
    assert whole.counts.equal(parts.counts)
    assert whole.counts.sum() == sum(example.tokens - 1 for example in examples)
    torch.testing.assert_close(whole.changes, parts.changes, atol=1e-4, rtol=0)

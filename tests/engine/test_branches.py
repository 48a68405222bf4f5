"""The slopes that branches measure, against autograd."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import cosine_similarity

from adazeta import add_adapters
from adazeta.engine.branches import branch_count
from adazeta.engine.jacobians import Feedback
from adazeta.engine.open import open_engine
from adazeta.methods.fast.learner import slope_passes
from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import CHILD
from adazeta.nn.sites import default_sites
from tests.engine.test_jacobians import blank, measure
from tests.support import random_examples, stock_loss, tiny_model

WIDTH = 48


def adapted(family="llama", **overrides):
    """The model, and the site whose output enters the block that the branches go through."""
    model = tiny_model(family, **overrides)
    site = model.get_submodule(default_sites(model)[1])
    add_adapters(model, LoraConfig(target_modules=default_sites(model)))
    return model, site


def slopes_at(site, engine, examples, **options):
    feedback = Feedback(blank(WIDTH), **{"step": 3, "branches": True} | options)
    return measure(engine, examples, feedback).own_slopes[getattr(site, CHILD)]


@pytest.mark.parametrize("family", ["llama", "qwen3", "mistral", "gemma3_text"])
@pytest.mark.parametrize("probes", [False, True])
def test_branches_find_autograds_slope(family, probes):
    model, site = adapted(family)
    examples, outputs = random_examples([(1,)], [70]), []
    with site.register_forward_hook(lambda _, args, y: outputs.append(y.requires_grad_())):
        loss = stock_loss.__wrapped__(model, examples)
    true = torch.autograd.grad(loss, outputs)[0][0, -1:]
    with open_engine(model) as engine:
        guessed = slopes_at(site, engine, examples, branches=False)
        found = slopes_at(site, engine, examples, new=blank(WIDTH) if probes else None)
    assert cosine_similarity(guessed, true) < 0.9
    assert cosine_similarity(found, true) > 0.98


def test_what_branches_find_does_not_depend_on_the_passes():
    """The rows share an opening. One is too short for branches, and one starts with given text."""
    model, site = adapted()
    rows = random_examples([(3,), (2,), (4,)], [70, 9, 80])
    rows = [replace(row, prompt=[5, 6, 7, 8, 9, *row.prompt]) for row in rows]
    rows[2] = replace(rows[2], given=frozenset({0, 2}))
    with open_engine(model) as engine:
        whole = slopes_at(site, engine, rows, opening=5)
        parts = torch.cat([slopes_at(site, engine, [row], opening=5) for row in rows])
        guessed = slopes_at(site, engine, rows, branches=False)
    torch.testing.assert_close(whole, parts, atol=1e-4, rtol=1e-3)
    changed = (whole - guessed).abs().amax(1) > 1e-4
    assert changed.tolist() == [True, False, False, False, False, True, False]


def test_a_branch_starts_at_the_first_token_that_is_scored():
    model, site = adapted()
    (row,) = random_examples([(1,)], [70])
    given = replace(
        row, prompt=row.prompt[:-1], answers=[row.prompt[-1:] + row.answers[0]], given={0}
    )
    with open_engine(model) as engine:
        found = [slopes_at(site, engine, [each]) for each in (row, given)]
    assert cosine_similarity(*found) > 0.98  # the signs of their moves differ


@pytest.mark.parametrize(
    ("prompt", "answers", "opening", "count"),
    [
        (63, (2,), 0, 0),
        (64, (2,), 0, 64),
        (900, (16,), 0, 192),
        (900, (17,), 0, 0),
        (900, (2,), 850, 0),
        (900, (1, 1), 0, 0),
    ],
)
def test_only_a_short_written_answer_to_a_long_prompt_has_branches(prompt, answers, opening, count):
    assert branch_count(random_examples([answers], [prompt])[0], opening) == count


def test_the_keys_that_branches_need_count_toward_a_pass():
    model, _ = adapted()
    with open_engine(model) as engine:
        engine.budget.cache_bytes = 60_000
        with_branches, without = (
            list(slope_passes(engine, random_examples([(1,)] * 4, [length] * 4)))
            for length in (64, 63)
        )
    assert len(with_branches) > len(without)

"""Steps on a closure's outputs."""

import copy
import math

import pytest
import torch

from adazeta import ZOOptimizer
from adazeta.errors import InputError
from adazeta.optim.subspace import PROBE, Responses, first_sizes, proximal_step


def test_responses_estimate_the_gram_matrix_of_the_gradients():
    torch.manual_seed(0)
    gradients = torch.randn(5, 50) + 1
    responses = Responses.of(3 + 0.01 * torch.randn(20_000, 50) @ gradients.T)
    gram = gradients @ gradients.T
    found = responses.slopes.T @ responses.slopes
    torch.testing.assert_close(found, gram / gram.diag().mean(), rtol=0, atol=0.03)


def test_the_step_on_a_squared_error_is_ridge_regression():
    torch.manual_seed(0)
    responses, wanted = Responses.of(torch.randn(8, 20)), torch.randn(20)
    step = proximal_step(responses, lambda u: (u - wanted).square().sum() / 2, rate=0.5)
    slopes = responses.slopes
    normal = slopes @ slopes.T + 2 * torch.eye(8)
    expected = torch.linalg.solve(normal, slopes @ (wanted - responses.center))
    torch.testing.assert_close(step, expected, rtol=0, atol=2e-3)


def test_each_group_is_sized_by_how_far_it_moves_the_outputs():
    def probe(sizes, count):
        noise = torch.randn(count, 1000, generator=torch.Generator().manual_seed(0))
        return noise * (1e4 * sizes[0] + 1e-3 * sizes[1])

    large, small, idle = (size for size, _ in first_sizes(probe, 3, 0.01))
    assert [1e4 * large, 1e-3 * small] == pytest.approx([PROBE / math.sqrt(3)] * 2, rel=0.05)
    assert idle == 0.01


@pytest.mark.parametrize("start", [1e-4, 100.0])
def test_outputs_that_cannot_move_far_are_probed_where_they_move_in_a_line(start):
    noise = torch.randn(4, 1000, generator=torch.Generator().manual_seed(0))
    [(size, reach)] = first_sizes(lambda sizes, _: 0.1 * (noise * sizes[0]).tanh(), 1, start)
    assert 0.1 < size < 1
    assert reach == pytest.approx(0.1 * size, rel=0.3)


def ranking(scale=1.0):
    """A linear ranker, its outputs, and the share of pairs that those put in the wrong order."""
    torch.manual_seed(0)
    x, weights = torch.randn(40, 30), torch.randn(30)
    truth = x @ torch.randn(30)
    above = truth[:, None] > truth

    def wrong_pairs(scores):
        return float(((scores[:, None] <= scores) & above).sum() / above.sum())

    return ZOOptimizer([weights], "auto", queries=8), lambda: scale * x @ weights, wrong_pairs


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_it_learns_a_loss_with_no_gradient_at_any_scale(scale):
    optimizer, outputs, loss = ranking(scale)
    for _ in range(10):
        optimizer.step(outputs, loss)
    rival, rivals_outputs, _ = ranking(scale)
    rival.queries = 1
    for _ in range(80):  # as many passes, and more
        rival.step(lambda: loss(rivals_outputs()))
    assert loss(outputs()) < loss(rivals_outputs()) / 2


def test_a_restored_optimizer_takes_the_same_steps():
    optimizer, outputs, loss = ranking()
    optimizer.step(outputs, loss)
    other, other_outputs, _ = ranking()
    other.param_groups[0]["params"][0].copy_(optimizer.param_groups[0]["params"][0])
    other.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert other.step(other_outputs, loss) == optimizer.step(outputs, loss)
    assert other_outputs().equal(outputs())


@pytest.mark.parametrize("broken", ["outputs", "loss"])
def test_what_is_not_finite_moves_nothing(broken):
    optimizer, outputs, loss = ranking()
    before = outputs()
    if broken == "outputs":
        found = optimizer.step(lambda: outputs() * math.nan, loss)
    else:
        found = optimizer.step(outputs, lambda _: math.nan)
    assert math.isnan(found) and optimizer.skipped_steps == 1
    assert outputs().equal(before)


def test_a_closure_that_fails_leaves_the_weights_as_they_were():
    optimizer, outputs, loss = ranking()
    before, calls = outputs(), iter(range(3))
    with pytest.raises(StopIteration):
        optimizer.step(lambda: outputs() + next(calls), loss)
    assert outputs().equal(before)


def test_it_needs_the_automatic_rate():
    with pytest.raises(InputError, match='needs lr="auto"'):
        ZOOptimizer([torch.zeros(2)], 0.1).step(lambda: torch.zeros(2), sum)

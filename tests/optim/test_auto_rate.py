"""ZOOptimizer(lr="auto")."""

import copy
import math
import pickle

import pytest
import torch

from adazeta import ZOOptimizer


def bowl(size, weight_scale=1.0, loss_scale=1.0):
    weight, steepness = torch.full((size,), weight_scale), torch.logspace(0, 1, size)
    return weight, lambda: loss_scale * (steepness * (weight / weight_scale).square()).sum()


def descend(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.step(loss)


@pytest.mark.parametrize("queries", [1, 8])
@pytest.mark.parametrize(
    ("size", "weight_scale", "loss_scale"), [(1, 1, 1), (20, 1e-4, 1e6), (20, 1e3, 1e-6)]
)
def test_it_descends_at_any_scale(size, weight_scale, loss_scale, queries):
    weight, loss = bowl(size, float(weight_scale), loss_scale)
    first = loss()
    descend(ZOOptimizer([weight], "auto", queries=queries), loss, 300)
    assert loss() < 0.05 * first


@pytest.mark.parametrize("seed", [0, 3, 8, 13])
def test_it_raises_a_metric_that_its_first_probes_do_not_change(seed):
    torch.manual_seed(seed)
    x, weight = torch.randn(64, 10), torch.randn(10)
    labels = x @ torch.randn(10) > 0

    def errors():
        return float(((x @ weight > 0) != labels).float().mean())

    first = errors()
    descend(ZOOptimizer([weight], "auto", eps=1e-6), errors, 600)
    assert errors() < 0.1 < 0.3 < first


@pytest.mark.parametrize("value", [0.0, math.nan])
def test_a_loss_that_says_nothing_moves_nothing(value):
    weight = torch.ones(3)
    descend(optimizer := ZOOptimizer([weight], "auto"), lambda: value, 2000)
    assert weight.equal(torch.ones(3))
    assert 0 < optimizer.eps < math.inf


def test_a_scheduler_multiplies_the_rate():
    moves = []
    for factor in 1.0, 0.25:
        weight, loss = bowl(5)
        optimizer = ZOOptimizer([weight], "auto", eps=0.1)
        torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _, factor=factor: factor)
        optimizer.step(loss)
        moves.append(weight - 1)
    torch.testing.assert_close(moves[0], 4 * moves[1])


def test_accumulated_losses_are_one_loss():
    (whole, loss), (parts, part) = bowl(5), bowl(5, loss_scale=0.5)
    descend(ZOOptimizer([whole], "auto"), loss, 30)
    optimizer = ZOOptimizer([parts], "auto")
    for _ in range(30):
        optimizer.accumulate(part)
        optimizer.step(part)
    assert parts.equal(whole)


@pytest.mark.parametrize("way", ["state", "pickle"])
def test_it_goes_on_bit_for_bit(way):
    (whole, loss), (cut, _) = bowl(5), bowl(5)
    descend(ZOOptimizer([whole], "auto"), loss, 60)

    def own_loss():
        return (torch.logspace(0, 1, 5) * cut.square()).sum()

    descend(first := ZOOptimizer([cut], "auto"), own_loss, 37)
    if way == "pickle":
        cut, second = pickle.loads(pickle.dumps((cut, first)))
    else:
        (second := ZOOptimizer([cut], "auto")).load_state_dict(copy.deepcopy(first.state_dict()))
    descend(second, own_loss, 23)
    assert cut.equal(whole)

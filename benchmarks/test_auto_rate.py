"""lr="auto" against the best of five fixed rates, on unlike problems."""

import math
import statistics

import pytest
import torch
from sklearn import datasets
from torch import nn
from torch.nn import functional as F

from adazeta import ZOOptimizer

STEPS, SEEDS = 1000, (0, 1, 2)


def table(load):
    x, y = (torch.tensor(each).float() for each in load(return_X_y=True))
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    return ((x - x.mean(0)) / x.std(0))[order], y[order]


def regression():
    """A network's squared error on the diabetes data, in the data's own units."""
    x, y = table(datasets.load_diabetes)
    model = nn.Sequential(nn.Linear(10, 16), nn.Tanh(), nn.Linear(16, 1))
    return model, lambda rows: F.mse_loss(model(x[rows])[:, 0], y[rows])


def f1_score():
    """A linear classifier's F1 on the breast cancer data, which has no gradient."""
    (x, y), model = table(datasets.load_breast_cancer), nn.Linear(30, 1)

    def loss(rows):
        chosen, wanted = model(x[rows])[:, 0] > 0, y[rows] == 0
        return -float(2 * (chosen & wanted).sum() / (chosen.sum() + wanted.sum()).clamp_min(1))

    return model, loss


def valley():
    """Rosenbrock's function of 20 weights. It has no noise."""
    model = nn.ParameterList([torch.randn(20) / 2])
    w = model[0]
    return model, lambda _: (100 * (w[1:] - w[:-1] ** 2).square() + (1 - w[:-1]).square()).sum()


def digits():
    """A ReLU network's cross-entropy on handwritten digits."""
    x, y = table(datasets.load_digits)
    model = nn.Sequential(nn.Linear(64, 12), nn.ReLU(), nn.Linear(12, 10))
    return model, lambda rows: F.cross_entropy(model(x[rows].nan_to_num()), y[rows].long())


def ranking():
    """A linear score's AUC for diabetes that gets worse than the median, which has no gradient."""
    (x, y), model = table(datasets.load_diabetes), nn.Linear(10, 1, bias=False)

    def loss(rows):
        scores, is_worse = model(x[rows])[:, 0], y[rows] > y.median()
        return -float((scores[is_worse, None] > scores[~is_worse]).float().mean())

    return model, loss


# With the lowest of the rates, which rise by threes, and the size of their probes.
PROBLEMS = {regression: (1e-5, 1e-3), f1_score: (1e-3, 2e-2), valley: (1e-5, 1e-3)}
PROBLEMS |= {digits: (3e-4, 1e-3), ranking: (3e-3, 2e-2)}  # the rule was not tuned on these


@torch.no_grad()
def gain(problem, seed, lr, eps):
    """On rows that are not trained on."""
    torch.manual_seed(seed)
    (model, loss), held_out = problem(), slice(300, None)
    first, optimizer = float(loss(held_out)), ZOOptimizer(model.parameters(), lr, eps, seed)
    for _ in range(STEPS):
        rows = torch.randint(300, (32,))
        optimizer.step(lambda rows=rows: loss(rows))
    last = float(loss(held_out))
    return first - last if math.isfinite(last) else -math.inf


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.__name__)
def test_against_fixed_rates(problem, figure):
    lowest, eps = PROBLEMS[problem]
    rates = [lowest * 3**power for power in range(5)]
    fixed = {lr: statistics.median(gain(problem, seed, lr, eps) for seed in SEEDS) for lr in rates}
    found, best = [gain(problem, seed, "auto", 1e-3) for seed in SEEDS], max(fixed, key=fixed.get)
    assert min(found) > 0
    label = f'lr="auto": share of the best fixed rate\'s gain, {problem.__name__}'
    detail = f"the best is number {rates.index(best) + 1} of 5"
    share = statistics.median(found) / fixed[best]
    figure(label, share, "%", detail, least=0.9)

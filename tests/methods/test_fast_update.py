"""The fast recipe's linear algebra, against dense arithmetic."""

import torch

from adazeta.methods.fast import bases
from adazeta.methods.fast.factors import Factors
from adazeta.methods.fast.whitening import DAMPING, Whitening
from adazeta.ops.selfcheck import relative_error

CPU = torch.device("cpu")


def lopsided(reads, width=80):
    """Inputs with a large mean, a few shared directions, and units of very different sizes."""
    shared = torch.randn(reads, 3) @ torch.randn(3, width) + 3 * torch.randn(width)
    return ((torch.randn(reads, width) + shared) * torch.randn(width).exp())[None]


def whitened_by(whitening, inputs, rounds):
    weights = torch.full(inputs.shape[1:2], 1 / inputs.shape[1])
    for _ in range(rounds):
        whitened = whitening.update(*whitening.measure(inputs.clone(), weights), 1.0)
    return whitened


def test_the_sketch_inverts_the_damped_second_moment():
    inputs, gradient = lopsided(500), torch.randn(1, 80, 4)
    whitened = whitened_by(Whitening.start(1, 80, torch.Generator(), CPU), inputs, 4)
    standardized = inputs[0] / whitened.spread[0].T
    metric = torch.eye(80) + standardized.T @ standardized / 500 / DAMPING
    spread, shared = whitened.spread[0], torch.linalg.eigh(metric).eigenvectors[:, -4:]
    for probe in (gradient[0], shared):
        expected = torch.linalg.solve(metric, probe)
        assert relative_error(whitened((probe * spread)[None])[0] * spread, expected) < 0.05
    step = whitened(gradient)
    torch.testing.assert_close(whitened.gram(step), step.mT @ gradient, atol=1e-3, rtol=1e-3)


def test_inputs_that_are_all_alike_or_zero_are_whitened_to_finite_numbers():
    for inputs in (torch.ones(1, 1, 80), torch.zeros(1, 5, 80), 1e4 * torch.ones(1, 9, 80)):
        whitened = whitened_by(Whitening.start(1, 80, torch.Generator(), CPU), inputs, 3)
        assert whitened(torch.ones(1, 80, 2)).isfinite().all()


def test_factors_find_a_low_rank_map_from_random_directions():
    inputs = lopsided(400)
    wanted = inputs[0] @ torch.randn(80, 2) @ torch.randn(2, 30)
    down, up = torch.zeros(3, 80), torch.nn.init.orthogonal_(torch.empty(30, 3))
    factors = Factors([down], [up], Whitening.start(1, 80, torch.Generator(), CPU))
    weights = torch.full((400,), 1 / 400)
    for _ in range(600):
        slopes = (inputs[0] @ down.T @ up.T - wanted) / 400
        products = factors.products(inputs.clone(), slopes[None], weights, aiming=False)
        whitened = factors.whitening.update(products.variance, products.sketch, 0.5)
        factors.descend(products, whitened, torch.tensor(0.5 / DAMPING), 0.0)
    assert relative_error(inputs[0] @ down.T @ up.T, wanted) < 0.05
    torch.testing.assert_close(up.T @ up, torch.eye(3), atol=1e-5, rtol=0)


def test_aiming_turns_the_directions_to_the_slopes_and_changes_no_output():
    line = torch.nn.functional.normalize(torch.randn(30), dim=0)
    down, up = torch.zeros(3, 80), torch.nn.init.orthogonal_(torch.empty(30, 3))
    factors = Factors([down], [up], Whitening.start(1, 80, torch.Generator(), CPU))
    factors.aim(factors.products(lopsided(6), torch.randn(1, 6, 1) * line, torch.ones(6), True))
    assert (line @ up).norm() > 0.999 and not down.any()
    torch.testing.assert_close(up.T @ up, torch.eye(3), atol=1e-3, rtol=0)


def test_bases_of_badly_conditioned_columns_in_several_parts(monkeypatch):
    monkeypatch.setattr(bases, "_AT_ONCE", 700)
    columns = torch.randn(5, 80, 1) + 1e-4 * torch.randn(5, 80, 4)
    basis, triangle = bases.orthonormal(columns)
    torch.testing.assert_close(basis @ triangle, columns)
    torch.testing.assert_close(basis.mT @ basis, torch.eye(4).expand(5, 4, 4), atol=1e-4, rtol=0)

"""What is left of 16-bit rounding when all weights are trained in place."""

import itertools

import torch

from adazeta.ops.selfcheck import relative_error
from adazeta.optim.in_place import InPlaceZOOptimizer

STEPS = 1000


def test_drift_and_rounding(figure):
    start = (0.05 * torch.randn(200_000)).bfloat16()

    def after_training(dtype, lr, eps):
        """Every projected gradient is 10. With eps 1e-12 a probe moves no 16-bit weight."""
        w, losses = start.to(dtype, copy=True), itertools.cycle([10 * eps, -10 * eps])
        optimizer = InPlaceZOOptimizer([w], lr, eps)
        for _ in range(STEPS):
            optimizer.step(lambda: next(losses))
        return w.double()

    usual, nearest = start.clone(), start.clone()
    for _ in range(STEPS):
        z = torch.randn(len(start))
        for amount in (1e-3, -2e-3, 1e-3):
            usual.add_(amount * z)
        nearest.add_(1e-5 * z)
    drift = relative_error(after_training(torch.bfloat16, 0, 1e-3), start)
    assert drift < relative_error(usual, start)
    figure(f"bf16 drift after {STEPS} probes, of the weights' RMS", drift, "%")
    figure("  with moves of +eps, -2 eps, +eps", relative_error(usual, start), "%")
    wanted, moved = (
        after_training(t, 1e-6, 1e-12) - start for t in (torch.float32, torch.bfloat16)
    )
    figure(
        "share of the fp32 update that reaches bf16",
        moved @ wanted / (wanted @ wanted),
        "%",
        least=0.9,
    )
    figure(
        "  noise of that rounding, of the weights' RMS", (moved - wanted).norm() / start.norm(), "%"
    )
    figure(
        "  weights that move at all under rounding to nearest",
        (nearest != start).float().mean(),
        "%",
    )

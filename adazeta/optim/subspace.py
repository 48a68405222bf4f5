"""A step for a loss of many outputs, from forward passes alone (docs/forward.md).

Random directions are probed, and every output's response to each is kept. That gives a linear model
of the outputs, on which the loss costs next to nothing. The step is the best combination of the
directions under that model. Probes and steps are sized by how far they move the outputs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

# From a size for each parameter group, and a number of directions, to the outputs at the weights
# plus each direction: [directions, outputs], in units like a logit's.
Probe = Callable[[Sequence[float], int], Tensor]
Loss = Callable[[Tensor], Tensor]

PROBE = 0.5  # how far one moves an output, in RMS. Rounding to bytes moves it a tenth as far.
# How many times as far a step may move its own outputs, and unrelated ones.
_LONGEST_MOVE, _MOST_NOISE = 6.0, 2.0
_TRIAL_DIRECTIONS, _MOST_TRIALS, _TRIAL_FACTOR = 4, 6, 30.0
_STRAIGHT = 1.6  # times the response to half of a probe
_ITERATIONS = 15
_ROUNDS, _PAIRS, _SMOOTHING = 4, 128, 0.3  # of the search on a loss with no gradient


class Size(NamedTuple):
    size: float  # of a probe, for each weight
    reach: float  # how far it is to move the outputs


def _spread(outputs: Tensor) -> float:
    return float(outputs.var(0).mean().sqrt())


def _first_size(spread_at: Callable[[float], float], start: float, wanted: float) -> Size:
    """Some outputs cannot move so far, and others not in a line. Those get a smaller probe."""
    size = start
    for _ in range(_MOST_TRIALS):
        spread = spread_at(size)
        factor = wanted / max(spread, 1e-30) if math.isfinite(spread) else 0.0
        if 1 / 2 < factor < 2:
            break
        size *= min(max(factor, 1 / _TRIAL_FACTOR), _TRIAL_FACTOR)
    else:
        factor, spread = 0.0, spread_at(size)
    if spread > _STRAIGHT * spread_at(size / 2) and factor:
        return Size(size * factor, wanted)
    for smaller in (size / 4**times for times in range(1, 4 * _MOST_TRIALS)):
        if (spread := spread_at(smaller)) < wanted / _TRIAL_FACTOR**2:
            break
        if spread > _STRAIGHT * spread_at(smaller / 2):
            return Size(smaller, spread)
    return Size(size if factor else start, wanted)  # they are rough, or do not depend on it


def first_sizes(probe: Probe, groups: int, start: float) -> list[Size]:
    """Size the probes of each parameter group, so that all move the outputs equally far."""

    def spread_at(group: int, size: float) -> float:
        alone = [size * (other == group) for other in range(groups)]
        return _spread(probe(alone, _TRIAL_DIRECTIONS))

    wanted = PROBE / math.sqrt(groups)
    return [_first_size(partial(spread_at, group), start, wanted) for group in range(groups)]


@dataclass(frozen=True)
class Responses:
    """The outputs as a linear function of a *step*, which has a coefficient for each direction.

    `slopes.T @ slopes` estimates the Gram matrix of the outputs' gradients, with a mean diagonal of
    1. So one rate suits any model.
    """

    center: Tensor  # [outputs]
    slopes: Tensor  # [directions, outputs]
    spread: float  # how far the probes have moved the outputs, in RMS

    @classmethod
    def of(cls, outputs: Tensor) -> Responses:
        """The probes' mean stands for the outputs at the weights. That saves a pass, and cancels
        the curvature that all directions share.
        """
        center, spread = outputs.mean(0), _spread(outputs)
        return cls(
            center, (outputs - center) / (spread or 1.0) / math.sqrt(len(outputs) - 1), spread
        )

    @property
    def are_usable(self) -> bool:
        return 0 < self.spread < math.inf

    def resizing(self, reach: float) -> float:
        """What the next probes' sizes are to be multiplied by, to come nearer to that reach."""
        if not self.are_usable:
            return 1.0 if self.spread == 0 else 0.5
        return min(max(math.sqrt(reach / self.spread), 0.5), 2.0)

    def after(self, step: Tensor) -> Tensor:
        return self.center + step @ self.slopes

    def in_probes(self, step: Tensor) -> Tensor:
        """Convert a step to multiples of the probes, and cut it back to where the model holds."""
        step = step - step.mean()
        move = float((step @ self.slopes).square().mean().sqrt()) / _LONGEST_MOVE
        noise = float(step.square().mean().sqrt()) / _MOST_NOISE
        return step / (max(move, noise, self.spread) * math.sqrt(len(step) - 1))


@torch.enable_grad()
def proximal(loss: Loss, zeros: Tensor, iterations: int) -> Tensor:
    """Find the x that minimizes loss(x) + |x|^2 / 2."""
    x = zeros.requires_grad_()
    solver = torch.optim.LBFGS(
        [x], max_iter=iterations, tolerance_grad=1e-3, line_search_fn="strong_wolfe"
    )

    def objective() -> Tensor:
        value = loss(x) + x.square().sum() / 2
        (x.grad,) = torch.autograd.grad(value, x)
        return value.detach()

    solver.step(objective)
    return x.detach()


def proximal_step(responses: Responses, loss: Loss, rate: float) -> Tensor:
    """At a small rate this is a gradient step. At a large one it stops where the loss does."""
    zeros = responses.slopes.new_zeros(len(responses.slopes))
    return proximal(lambda step: rate * loss(responses.after(step)), zeros, _ITERATIONS)


def searched_step(
    responses: Responses, loss: Callable[[Tensor], float], length: float, seed: int
) -> Tensor:
    """The same for a loss with no gradient, which is smoothed by noise in the step. Its scale is
    unknown, so the rate is that at which a gradient step would be so long.
    """
    count, generator = len(responses.slopes), torch.Generator().manual_seed(seed)
    step, rate = responses.slopes.new_zeros(count), 0.0
    for done in range(_ROUNDS):
        jitter = _SMOOTHING * torch.randn(_PAIRS, count, generator=generator).to(step)
        pairs = zip(responses.after(step + jitter), responses.after(step - jitter), strict=True)
        gradient = step.new_tensor([loss(plus) - loss(minus) for plus, minus in pairs]) @ jitter
        if not (rate := rate or ((norm := float(gradient.norm())) and length / norm)):
            break
        step = step.lerp(-rate * gradient, 1 / (done + 1))
    return step

"""A short causal convolution of each channel, over runs of packed tokens.

    out[t] = sum_j weight[j] * x[t - (taps - 1) + j]

A run's state is the taps - 1 inputs before it. See `Runs` for how states go from run to run.
"""

from __future__ import annotations

import torch
from torch import Tensor

from adazeta.kernels.layout import Runs
from adazeta.ops.backend import kernel_for


def _check(x: Tensor, weight: Tensor, runs: Runs, states: Tensor) -> None:
    (lanes, _, channels), tensors = x.shape, (x, weight, states)
    if weight.shape[1:] != (channels,) or states.shape[1:] != (lanes, len(weight) - 1, channels):
        raise ValueError(f"{x.shape} does not match the taps {weight.shape} or {states.shape}.")
    runs.check(x.shape[1], len(states), tensors)


def convolution(
    x: Tensor, weight: Tensor, runs: Runs, states: Tensor, backend: str = "auto"
) -> Tensor:
    """x: [lanes, tokens, channels]. weight: [taps, channels]. `states`, [slots, lanes, taps - 1,
    channels], are updated in place.
    """
    _check(x, weight, runs, states)
    out = torch.empty_like(x)
    kernel_for("convolution", backend, x.device)(x, weight, runs, states, out)
    return out


def convolution_backward(
    grad: Tensor, weight: Tensor, runs: Runs, states_grad: Tensor, backend: str = "auto"
) -> Tensor:
    """Return the gradient in x. That in the final states becomes that in the first, in place."""
    _check(grad, weight, runs, states_grad)
    out = torch.empty_like(grad)
    kernel_for("convolution_backward", backend, grad.device)(grad, weight, runs, states_grad, out)
    return out


def convolution_reference(
    x: Tensor, weight: Tensor, runs: Runs, states: Tensor, out: Tensor
) -> None:
    zeros = states.new_zeros(states.shape[1:])
    for start, length, source, target in runs.rows:
        own = slice(start, start + length)
        inputs = torch.cat([states[source] if source >= 0 else zeros, x[:, own]], 1)
        out[:, own] = sum(tap * inputs[:, j : j + length] for j, tap in enumerate(weight))
        if target >= 0:
            states[target] = inputs[:, length:]


def convolution_backward_reference(
    grad: Tensor, weight: Tensor, runs: Runs, states_grad: Tensor, out: Tensor
) -> None:
    reach = len(weight) - 1
    for start, length, source, target in reversed(runs.rows):
        own = slice(start, start + length)
        inputs = grad.new_zeros(len(grad), reach + length, grad.shape[2])
        if target >= 0:
            inputs[:, length:] = states_grad[target]
            states_grad[target] = 0
        for j, tap in enumerate(weight):
            inputs[:, j : j + length] += tap * grad[:, own]
        out[:, own] = inputs[:, reach:]
        if source >= 0:
            states_grad[source] += inputs[:, :reach]

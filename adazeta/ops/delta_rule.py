"""The gated delta rule (Yang et al., arXiv 2412.06464), over runs of packed tokens.

A head's state S, [key_dim, value_dim], decays and is then corrected so that it maps k to v:

    S *= exp(decay);   u = beta (v - S'k);   S += k u';   out = S'q

q and k are first scaled to unit length, and q is then divided by sqrt(key_dim). A chunk of tokens
goes by matrix products. With G the running sum of its decays, gamma = exp(G), and D[i, j] =
exp(G[i] - G[j]) for j <= i:

    A = D * KK' below the diagonal          P = D * QK'
    R = V - gamma KS - AU                   U = beta R         (by forward substitution)
    O = gamma QS + PU                       S_end = gamma[-1] S + (D[-1] K)'U

Backward, dU = P'dO + D[-1] K dS_end - A'dR, where dR = beta dU is also dV. A key is used to read
the state (in KS, and in A's rows) and to write it (in the rest). G scales what reads by exp(G), and
what writes by exp(-G), so dG = q.dq + k.dk_reader - k.dk_writer, and its last has <dS_end, S_end>
too.
"""

from __future__ import annotations

import torch
from torch import Tensor

from adazeta.kernels.layout import DeltaInputs, Runs, key_heads_of
from adazeta.ops.backend import kernel_for

_CHUNK = 64


def _check(inputs: DeltaInputs, runs: Runs, states: Tensor, *others: Tensor) -> None:
    (qkv, decay, beta), (slots, lanes, heads, key_dim, value_dim) = inputs, states.shape
    key_heads, tokens = key_heads_of(qkv, states), qkv.shape[1]
    width = 2 * key_heads * key_dim + heads * value_dim
    fits = qkv.shape == (lanes, tokens, width) and key_heads > 0 and heads % key_heads == 0
    if not (fits and decay.shape == beta.shape == (lanes, tokens, heads)):
        raise ValueError(f"{qkv.shape} and {decay.shape} do not match the states {states.shape}.")
    runs.check(tokens, slots, (*inputs, states, *others))


def delta_rule(inputs: DeltaInputs, runs: Runs, states: Tensor, backend: str = "auto") -> Tensor:
    """Return [lanes, tokens, heads * value_dim]. `states`, [slots, lanes, heads, key_dim,
    value_dim], are updated in place.
    """
    _check(inputs, runs, states)
    out = states.new_empty(*inputs[0].shape[:2], states.shape[2] * states.shape[4])
    kernel_for("delta_rule", backend, states.device)(inputs, runs, states, out)
    return out


def delta_rule_backward(
    inputs: DeltaInputs,
    runs: Runs,
    states: Tensor,
    grad: Tensor,
    states_grad: Tensor,
    backend: str = "auto",
) -> DeltaInputs:
    """Return the gradients in the inputs. `states` are those that the forward pass began with. The
    gradient in the final states becomes that in the first, in place.
    """
    _check(inputs, runs, states, grad, states_grad)
    qkv, decay, beta = map(torch.empty_like, inputs)
    kernel = kernel_for("delta_rule_backward", backend, states.device)
    kernel(inputs, runs, states, grad, states_grad, (qkv, decay, beta))
    return qkv, decay, beta


def _chunk(
    state: Tensor, q: Tensor, k: Tensor, v: Tensor, decay: Tensor, beta: Tensor
) -> tuple[Tensor, Tensor]:
    """All but the state are [lanes, heads, tokens, ...]. Returns the output and the next state."""
    gamma, count = decay.cumsum(2).exp(), decay.shape[2]
    between = decay.expand(-1, -1, -1, count).tril(-1).cumsum(2).exp().tril()
    system = beta * (between * (k @ k.mT)).tril(-1)
    known = beta * (v - gamma * (k @ state))
    u = torch.linalg.solve_triangular(system, known, upper=False, unitriangular=True)
    out = gamma * (q @ state) + (between * (q @ k.mT)) @ u
    return out, gamma[:, :, -1:] * state + (between[:, :, -1:].mT * k).mT @ u


def _through_runs(inputs: DeltaInputs, runs: Runs, states: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Return the output and the final states, in a way that autograd can go through."""
    (qkv, decay, beta), (_, _, heads, key_dim, _) = inputs, states.shape
    key_heads = key_heads_of(qkv, states)
    keys = qkv[..., : 2 * key_heads * key_dim].unflatten(2, (2, key_heads, key_dim))
    keys = keys * (keys.square().sum(-1, keepdim=True) + 1e-6).rsqrt()
    q, k = keys.repeat_interleave(heads // key_heads, 3).unbind(2)
    v = qkv[..., 2 * key_heads * key_dim :].unflatten(2, (heads, -1))
    by_head = [
        t.transpose(1, 2) for t in (q / key_dim**0.5, k, v, decay[..., None], beta[..., None])
    ]
    slots, outs = list(states), {}
    for start, length, source, target in runs.rows:
        state = slots[source] if source >= 0 else states.new_zeros(states.shape[1:])
        for at in range(start, start + length, _CHUNK):
            own = slice(at, min(at + _CHUNK, start + length))
            outs[at], state = _chunk(state, *(t[:, :, own] for t in by_head))
        if target >= 0:
            slots[target] = state
    return torch.cat([outs[at] for at in sorted(outs)], 2).transpose(1, 2).flatten(2), slots


def delta_rule_reference(inputs: DeltaInputs, runs: Runs, states: Tensor, out: Tensor) -> None:
    found, slots = _through_runs(inputs, runs, states)
    out.copy_(found)
    states.copy_(torch.stack(slots))


def delta_rule_backward_reference(
    inputs: DeltaInputs,
    runs: Runs,
    states: Tensor,
    grad: Tensor,
    states_grad: Tensor,
    out: DeltaInputs,
) -> None:
    qkv, decay, beta, first = leaves = [t.detach().requires_grad_() for t in (*inputs, states)]
    with torch.enable_grad():
        found, slots = _through_runs((qkv, decay, beta), runs, first)
        outputs, above = (found, torch.stack(slots)), (grad, states_grad)
        grads = torch.autograd.grad(outputs, leaves, above, materialize_grads=True)
    for to, each in zip((*out, states_grad), grads, strict=True):
        to.copy_(each)

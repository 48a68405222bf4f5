"""The convolution and the delta rule, against autograd on transformers' own, a row at a time."""

import pytest
import torch
from torch.nn import functional as F
from transformers.models.qwen3_5.modeling_qwen3_5 import torch_recurrent_gated_delta_rule

from adazeta.kernels.layout import Runs
from adazeta.ops.convolution import convolution, convolution_backward
from adazeta.ops.delta_rule import delta_rule, delta_rule_backward
from adazeta.ops.selfcheck import relative_error

# A prompt, two answers that go on from it (one after a copy of its state), and a row by itself.
ROWS = [
    (0, 35, -1, 0),
    (35, 0, 0, 1),
    (35, 2, 0, -1),
    (37, 1, 1, 1),
    (38, 3, 1, -1),
    (41, 5, -1, -1),
]
SEQUENCES = [range(37), [*range(35), *range(37, 41)], range(41, 46)]
TOKENS, KEY_HEADS, HEADS, KEY_DIM, VALUE_DIM = 46, 1, 2, 20, 12


def by_sequence(layer, inputs, grad):
    """Return the output at every token, and the gradients in the inputs."""
    leaves, outs = [each.double().requires_grad_() for each in inputs], {}
    for tokens in map(list, SEQUENCES):
        outs |= zip(tokens, layer(*(each[:, tokens] for each in leaves)).unbind(1), strict=True)
    out = torch.stack([outs[token] for token in range(TOKENS)], 1)
    return out.detach(), *torch.autograd.grad(out, leaves, grad.to(out.dtype))


def test_the_convolution(backend, device):
    (x, grad), weight = torch.randn(2, 2, TOKENS, 37), torch.randn(4, 37)

    def layer(x):
        return F.conv1d(F.pad(x.mT, (3, 0)), weight.T[:, None].double(), groups=37).mT

    runs, (states, states_grad) = Runs.of(ROWS, device), torch.zeros(2, 2, 2, 3, 37, device=device)
    found = (
        convolution(x.to(device), weight.to(device), runs, states, backend),
        convolution_backward(grad.to(device), weight.to(device), runs, states_grad, backend),
    )
    assert max(map(relative_error, found, by_sequence(layer, [x], grad))) < 1e-6
    assert states[0].cpu().equal(x[:, 32:35])


def stock_delta_rule(qkv, decay, beta):
    q, k, v = qkv.split([KEY_HEADS * KEY_DIM] * 2 + [HEADS * VALUE_DIM], 2)
    heads = (
        q.unflatten(2, (KEY_HEADS, -1)),
        k.unflatten(2, (KEY_HEADS, -1)),
        v.unflatten(2, (HEADS, -1)),
    )
    return torch_recurrent_gated_delta_rule(*heads, decay, beta, use_qk_l2norm_in_kernel=True)[
        0
    ].flatten(2)


@pytest.mark.parametrize("case", ["slow decay", "fast decay", "equal keys"])
def test_the_delta_rule(case, backend, device):
    qkv = torch.randn(1, TOKENS, 2 * KEY_HEADS * KEY_DIM + HEADS * VALUE_DIM)
    decay, beta = -torch.rand(1, TOKENS, HEADS) / 20, torch.rand(1, TOKENS, HEADS)
    if case == "fast decay":
        decay[:, ::3] = -60
    if case == "equal keys":  # as of one token, repeated; with a beta near 1 they cancel
        qkv[..., KEY_DIM : 2 * KEY_DIM], beta = (
            qkv[:, :1, KEY_DIM : 2 * KEY_DIM].clone(),
            1 - beta / 50,
        )
    grad, runs = torch.randn(1, TOKENS, HEADS * VALUE_DIM), Runs.of(ROWS, device)
    inputs = tuple(each.to(device) for each in (qkv, decay, beta))
    states = torch.zeros(2, 1, HEADS, KEY_DIM, VALUE_DIM, device=device)
    out = delta_rule(inputs, runs, states.clone(), backend)
    grads = delta_rule_backward(inputs, runs, states, grad.to(device), states.clone(), backend)
    expected = by_sequence(stock_delta_rule, (qkv, decay, beta), grad)
    # Under equal keys the decay's gradient all but cancels, so it is measured beside beta's.
    found, expected = ([*each[:2], torch.cat(each[2:])] for each in ((out, *grads), expected))
    assert max(map(relative_error, found, expected)) < 1e-5


def test_runs_that_do_not_fit_are_refused():
    runs = Runs.of(ROWS, torch.device("cpu"))
    for tokens, slots in (TOKENS - 1, 2), (TOKENS, 1):
        with pytest.raises(ValueError, match="do not fit"):
            convolution(
                torch.ones(1, tokens, 4), torch.ones(2, 4), runs, torch.ones(slots, 1, 1, 4)
            )

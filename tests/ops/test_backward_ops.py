"""Each backward op, on every backend, against autograd on a formula in fp64."""

import pytest
import torch
from torch.nn import functional as F
from transformers.models.llama.modeling_llama import apply_rotary_pos_emb

from adazeta.kernels.layout import AttentionRule, LowRank, Rows, Segments
from adazeta.ops.attention import attention, attention_backward
from adazeta.ops.lora import lora, lora_backward
from adazeta.ops.rotary import rotary_backward
from adazeta.ops.rowwise import read_rows, rowwise, rowwise_backward
from adazeta.ops.selfcheck import TOLERANCE, relative_error

DTYPES = [torch.float32, torch.bfloat16, torch.float16]


def blank_rows(count, width, dtype, device):
    scale = torch.full((count,), torch.nan, device=device) if dtype == torch.float16 else None
    return Rows(torch.full((count, width), torch.nan, dtype=dtype, device=device), scale)


def as_rows(values, dtype, device):
    out = blank_rows(*values.shape, dtype, device)
    return rowwise("copy", Rows(values.to(device)), out, backend="reference")


def leaf(values):
    return (
        (read_rows(values) if isinstance(values, Rows) else values).cpu().double().requires_grad_()
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("op", ["rms_norm", "swiglu", "geglu"])
def test_norms_and_gates(op, dtype, backend, device):
    weight = torch.randn(1126) if op == "rms_norm" else None
    x = as_rows(3 * torch.randn(3, 1126), dtype, device)
    x.bias = torch.randn(1126).to(device)
    given = leaf(x)
    gate, value = given.chunk(2, -1)
    if op == "rms_norm":
        y, weight = F.rms_norm(given, (1126,), weight.double(), 1e-5), weight.to(device)
    else:
        y = (F.silu(gate) if op == "swiglu" else F.gelu(gate, approximate="tanh")) * value
    grad = as_rows(1e-9 * torch.randn(y.shape), dtype, device)  # it would vanish in plain fp16
    y.backward(leaf(grad))
    out = rowwise_backward(
        op, x, grad, blank_rows(3, 1126, dtype, device), weight, 1e-5, False, backend
    )
    assert relative_error(read_rows(out), given.grad) < TOLERANCE[dtype]
    total = Rows(given.grad.float().to(device))
    rowwise_backward(op, x, grad, total, weight, 1e-5, True, backend)
    assert relative_error(total.data, 2 * given.grad) < TOLERANCE[torch.float32]


@pytest.mark.parametrize(("dtype", "normed"), list(zip(DTYPES, (True, False, True), strict=True)))
def test_rotary(dtype, normed, backend, device):
    x, angles = as_rows(torch.randn(5, 14 * 12), dtype, device), torch.randn(1, 5, 12)
    given, gains = leaf(x), torch.randn(2, 12)
    q, k, v = given.view(1, 5, 14, 12).transpose(1, 2).split([10, 2, 2], 1)
    if normed:
        q, k = (F.rms_norm(t, (12,), g.double(), 1e-5) for t, g in ((q, gains[0]), (k, gains[1])))
    heads = *apply_rotary_pos_emb(q, k, angles.cos(), angles.sin()), v
    grads = [1e-9 * torch.randn(each.shape) for each in heads]
    torch.autograd.backward(heads, grads)
    angles, norms = angles[0].to(device), tuple(gains.to(device)) if normed else None
    grads, out = tuple(grad.to(device) for grad in grads), blank_rows(5, 168, dtype, device)
    rotary_backward(x, angles.cos(), angles.sin(), norms, 1e-5, grads, out, backend)
    assert relative_error(read_rows(out), given.grad) < TOLERANCE[dtype]


def dense_attention(q, k, v, rows, shared, causal, window, softcap):
    parts, group = [], q.shape[1] // k.shape[1]
    for start, length, prefix, before in rows:
        index = [*range(shared if start >= shared else 0), *range(prefix, prefix + before)]
        index += range(start, start + length)
        keys, values = (t[:, :, index].repeat_interleave(group, 1) for t in (k, v))
        scores = 0.3 * q[:, :, index] @ keys.mT
        scores = softcap * (scores / softcap).tanh() if softcap else scores
        seen = torch.ones_like(scores, dtype=torch.bool)
        seen = (seen.tril() if causal else seen).triu(1 - (window or 1000))
        parts.append((scores.masked_fill(~seen, -torch.inf).softmax(-1) @ values)[:, :, -length:])
    return torch.cat(parts, 2).transpose(1, 2)


@pytest.mark.parametrize(
    ("causal", "window", "softcap", "heads", "kv_heads", "dim", "shared", "threads"),
    [
        (True, 0, 0.0, 3, 1, 64, 0, 2),
        (True, 9, 2.0, 1, 1, 150, 0, 1),
        (False, 0, 0.0, 2, 2, 7, 0, 2),
        (True, 0, 0.0, 3, 3, 12, 0, 1),  # a thread takes one head after another
        (True, 12, 0.0, 2, 1, 16, 5, 3),
    ],
)
def test_attention(causal, window, softcap, heads, kv_heads, dim, shared, threads, backend, device):
    long = 40 if backend == "triton" else 140
    rows = [(0, 5, 0, 0), (5, long, 0, 0), (5 + long, 1, 5, long), (6 + long, 18, 5, long)]
    tokens = 24 + long
    q, (k, v) = torch.randn(1, heads, tokens, dim), torch.randn(2, 1, kv_heads, tokens, dim)
    given, grad = [leaf(t) for t in (q, k, v)], torch.randn(1, tokens, heads, dim)
    dense_attention(*given, rows, shared, causal, window, softcap).backward(grad.double())
    rule = AttentionRule(Segments.of(rows, device, shared), causal, 0.3, window, softcap)
    ours, log_sums = tuple(t.to(device) for t in (q, k, v)), torch.empty(q.shape[:3], device=device)
    mixed = attention(ours, rule, log_sums=log_sums, backend=backend)
    usual = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        in_place = mixed.transpose(1, 2), *ours[1:]
        attention_backward(ours, rule, mixed, log_sums, grad.to(device), in_place, backend)
    finally:
        torch.set_num_threads(usual)
    for found, expected in zip(in_place, given, strict=True):
        assert relative_error(found, expected.grad) < TOLERANCE[torch.float32]


def rough_gradients(heads, grad, rows, backend, device):
    rule = AttentionRule(Segments.of(rows, device, 5), True, 0.3, 0, rough=True)
    ours = tuple(t.to(device, copy=True) for t in heads)
    log_sums = torch.empty(ours[0].shape[:3], device=device)
    mixed = attention(ours, rule, log_sums=log_sums, backend=backend)
    in_place = mixed.transpose(1, 2), *ours[1:]
    return attention_backward(ours, rule, mixed, log_sums, grad.to(device), in_place, backend)


@pytest.mark.parametrize(
    ("dim", "logits", "values", "grads"),
    [(24, 1, 1, 1e-12), (150, 1, 3e3, 1e6), (24, 1e4, 1, 1e-3)],
    ids=["a tiny gradient", "large values", "logits of 1e4"],
)
def test_attention_in_16_bits_has_the_gradient_of_its_rounded_operands(
    dim, logits, values, grads, backend, device
):
    rows = [(0, 5, 0, 0), (5, 140, 0, 0), (145, 18, 5, 140)]
    q, (k, v) = torch.randn(1, 2, 163, dim), torch.randn(2, 1, 1, 163, dim)
    k[:, :, 1::2] = k[:, :, :-1:2] + torch.randn(81, dim) / logits  # so that some weights are split
    heads, grad = (q * logits / 3, k, v * values), torch.randn(1, 163, 2, dim) * grads
    rounds = backend != "native"
    given = [leaf(t.half().float() if rounds else t) for t in heads]
    dense_attention(*given, rows, 5, True, 0, 0.0).backward(grad.double())
    found = rough_gradients(heads, grad, rows, backend, device)
    assert all(each.isfinite().all() for each in found)
    # With such logits, the queries' gradient is a difference of nearly equal keys.
    for each, expected in list(zip(found, given, strict=True))[logits > 1 :]:
        assert relative_error(each, expected.grad) < TOLERANCE[torch.float16] * (1 + (logits > 1))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("count", "ranks"), [(1, (1,)), (37, (8, 5, 20))])
def test_loras(count, ranks, dtype, backend, device):
    x, y = (as_rows(torch.randn(count, width), dtype, device) for width in (131, 220))
    factors = [(torch.randn(rank, 131) / 11, torch.randn(70, rank)) for rank in ranks]
    loras = [LowRank(a.to(device), b.to(device), 0.5, 73 * i) for i, (a, b) in enumerate(factors)]
    given, leaves, expected = leaf(x), [(leaf(a), leaf(b)) for a, b in factors], leaf(y).detach()
    for each, (down, up) in zip(loras, leaves, strict=True):
        expected[:, each.columns] += 0.5 * given @ down.T @ up.T
    lora(x, loras, y, backend)
    assert relative_error(read_rows(y), expected.detach()) < TOLERANCE[dtype]

    grad, out = (as_rows(1e-9 * torch.randn(count, width), dtype, device) for width in (220, 131))
    held, grads = leaf(out).detach(), [(0 * each.down, 0 * each.up) for each in loras]
    expected.backward(leaf(grad))
    lora_backward(x, loras, grad, grads, out, backend)
    assert relative_error(read_rows(out), held + given.grad) < TOLERANCE[dtype]
    lora_backward(x, loras, grad, grads, None, backend)
    for found, wanted in zip(sum(grads, ()), sum(leaves, ()), strict=True):
        assert relative_error(found, 2 * wanted.grad) < TOLERANCE[torch.float32]


def test_a_lora_of_the_wrong_shape_is_refused():
    rows = Rows(torch.zeros(2, 8))
    with pytest.raises(ValueError, match="no LoRA from 8 to 8"):
        lora(rows, [LowRank(torch.zeros(2, 8), torch.zeros(4, 2), 1.0, column=6)], rows)

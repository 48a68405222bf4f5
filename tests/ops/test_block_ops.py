import pytest
import torch
from torch.nn import functional as F
from transformers.models.llama.modeling_llama import apply_rotary_pos_emb

from adazeta.kernels.layout import AttentionRule, Rows, Segments
from adazeta.ops import matmul
from adazeta.ops.attention import attention
from adazeta.ops.rotary import rotary
from adazeta.ops.rowwise import read_rows, rowwise
from adazeta.ops.selfcheck import TOLERANCE, relative_error

DTYPES = [torch.float32, torch.bfloat16, torch.float16]


def blank(*shape, device, dtype=torch.float32):
    return torch.full(shape, torch.nan, dtype=dtype, device=device)


@pytest.mark.parametrize("dtype", DTYPES[1:])
@pytest.mark.parametrize("op", ["copy", "rms_norm", "swiglu", "geglu"])
def test_pairing_keeps_a_difference_that_16_bits_cannot_hold(op, dtype, backend, device):
    width, weight = 1063, torch.randn(1063)
    mean = 300 * torch.randn(3, 2 * width if "glu" in op else width)  # a gate overflows fp16
    step = 0.1 * torch.randn_like(mean)
    x = torch.cat([mean + step, mean - step])
    wide = x.double()
    if op == "rms_norm":
        wide = F.rms_norm(wide, (width,), weight.double(), 1e-5)
    elif op == "swiglu":
        wide = F.silu(wide[:, :width]) * wide[:, width:]
    elif op == "geglu":
        wide = F.gelu(wide[:, :width], approximate="tanh") * wide[:, width:]
    scale = blank(6, device=device) if dtype == torch.float16 else None
    out = Rows(blank(6, width, dtype=dtype, device=device), scale, paired=True)
    rowwise(op, Rows(x.to(device)), out, weight.to(device), 1e-5, backend)
    back = rowwise("copy", out, Rows(blank(6, width, device=device)), backend=backend).data
    assert relative_error(back, read_rows(out)) < 1e-6
    assert relative_error(back, wide) < TOLERANCE[dtype]
    assert relative_error(back[:3] - back[3:], wide[:3] - wide[3:]) < TOLERANCE[dtype]


@pytest.mark.parametrize("dtype", DTYPES[1:])
def test_conversions_are_torchs(dtype, backend, device):
    every = torch.arange(-(2**15), 2**15, dtype=torch.int16).view(dtype)
    if backend == "triton":  # its interpreter is slow, and flushes bf16's subnormals
        every = every[::37][every[::37].abs() > 1e-37]
    halfway = (every.float()[1:] + every.float()[:-1]) / 2
    for source, target in ((every, torch.float32), (torch.cat([halfway, 1.0001 * halfway]), dtype)):
        out = Rows(torch.zeros(1, len(source), dtype=target, device=device))
        rowwise("copy", Rows(source[None].to(device)), out, backend=backend)
        torch.testing.assert_close(
            out.data[0].cpu(), source.to(target), rtol=0, atol=0, equal_nan=True
        )


def test_rotary_is_transformers(backend, device):
    x, bias, angles = torch.randn(2, 5, 10, 12), torch.randn(120), torch.randn(1, 5, 12)
    heads = (x + bias.view(10, 12)).transpose(1, 2)
    expected = apply_rotary_pos_emb(heads[:, :6], heads[:, 6:8], angles.cos(), angles.sin())
    rows, angles = Rows(x.view(10, 120).to(device), bias=bias.to(device)), angles[0].to(device)
    out = blank(2, 10, 5, 12, device=device)
    found = rotary(rows, angles.cos(), angles.sin(), 2, None, 0.0, out, backend)
    for ours, theirs in zip(found, (*expected, heads[:, 8:]), strict=True):
        assert relative_error(ours, theirs) < 1e-6


@pytest.mark.parametrize(
    ("causal", "window", "softcap", "group", "dim"),
    [(True, 0, 0.0, 3, 64), (True, 9, 2.0, 1, 150), (False, 0, 0.0, 2, 7)],
)
def test_attention_is_each_sequences_own(causal, window, softcap, group, dim, backend, device):
    rows = [(0, 70, 0, 0), (70, 5, 0, 70), (75, 1, 0, 70), (76, 1, 0, 0), (77, 18, 76, 1)]
    q = torch.randn(1, 95, group, dim).transpose(1, 2)
    k, v = torch.randn(2, 1, 1, 95, dim)
    heads = q.to(device), k.to(device), v.to(device)
    rule = AttentionRule(Segments.of(rows, device), causal, 0.3, window, softcap)
    out = attention(heads, rule, blank(1, 95, group, dim, device=device), backend=backend)
    for start, length, prefix, before in rows:
        index = [*range(prefix, prefix + before), *range(start, start + length)]
        scores = 0.3 * q[:, :, index].double() @ k[:, :, index].double().mT
        scores = softcap * (scores / softcap).tanh() if softcap else scores
        seen = torch.ones_like(scores, dtype=torch.bool)
        seen = (seen.tril() if causal else seen).triu(1 - (window or 1000))
        expected = scores.masked_fill(~seen, -torch.inf).softmax(-1) @ v[:, :, index].double()
        found = out[:, start : start + length].transpose(1, 2)
        assert relative_error(found, expected[:, :, before:]) < TOLERANCE[torch.float32]


@pytest.mark.parametrize(("window", "rough"), [(0, False), (9, False), (40, True)])
def test_a_shared_prefix_is_seen_as_if_each_row_had_its_own(window, rough, backend, device):
    rows = [(0, 70, 0, 0), (70, 5, 0, 0), (75, 3, 70, 5), (78, 20, 0, 0)]
    q, (k, v) = torch.randn(1, 3, 98, 8), torch.randn(2, 1, 1, 98, 8)
    rule = AttentionRule(
        Segments.of(rows, device, shared_prefix=70), True, 0.3, window, rough=rough
    )
    heads = q.to(device), k.to(device), v.to(device)
    found = attention(heads, rule, blank(1, 98, 3, 8, device=device), backend=backend)
    for index in ([*range(78)], [*range(70), *range(78, 98)]):
        alone = AttentionRule(Segments.of([(0, len(index), 0, 0)], q.device), True, 0.3, window)
        expected = attention([t[:, :, index] for t in (q, k, v)], alone, backend="reference")
        dtype = torch.float16 if rough else torch.float32
        assert relative_error(found[:, index], expected) < TOLERANCE[dtype]


@pytest.mark.parametrize("dtype", DTYPES)
def test_adding_rows(dtype, backend, device):
    x = Rows(torch.randn(4, 1063).to(device, dtype), bias=torch.randn(1063).to(device), paired=True)
    before = torch.randn(4, 1063).to(device)
    found = rowwise("add", x, Rows(before.clone()), backend=backend)
    assert relative_error(found.data, before + read_rows(x)) < 1e-6


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("rows", "inputs", "outputs"), [(1, 1, 1), (25, 63, 60), (23, 401, 35), (130, 1201, 421)]
)
def test_matmuls_agree_with_fp64(rows, inputs, outputs, dtype, backend):
    if backend == "triton":
        pytest.skip("on a GPU the matmul is torch's")
    weights = [torch.randn(outputs, inputs).to(dtype), torch.randn(inputs, 17).to(dtype).t()]
    for name in matmul.candidates(dtype, torch.device("cpu"), backend):
        run = matmul.MATMULS[name](weights)
        x = torch.randn(rows, inputs).to(run.dtype)
        y = run(x, blank(rows, outputs + 17, dtype=run.dtype, device="cpu"))
        assert relative_error(y, x.double() @ torch.cat(weights).double().T) < TOLERANCE[run.dtype]
        back = run.transposed(y, blank(rows, inputs, dtype=run.dtype, device="cpu"))
        assert relative_error(back, y.double() @ torch.cat(weights).double()) < TOLERANCE[run.dtype]


def test_the_measured_matmul_rates_are_kept(monkeypatch):
    matmul.cpu_rates.cache_clear()
    first = matmul.cpu_rates(torch.float32, "auto")
    matmul.cpu_rates.cache_clear()
    monkeypatch.setattr(matmul, "_measure", None)
    assert matmul.cpu_rates(torch.float32, "auto") == first

import pytest
import torch

from adazeta import FusedTTAdapter, ZOOptimizer
from adazeta.cli.main import main
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.errors import InputError
from adazeta.ops import backend as backends
from adazeta.ops import native
from adazeta.ops.selfcheck import disagreement, relative_error
from tests.engine.test_cuda_paths import chats, gradients
from tests.engine.test_gradients import with_loras
from tests.support import random_examples, tiny_model

CPU = torch.device("cpu")
pytestmark = pytest.mark.usefixtures("fresh_backends")


@pytest.mark.parametrize("op", backends.OPS)
def test_every_kernel_passes_the_first_use_check(op, backend, device):
    kernel = backends.load(op, backend, device)
    assert disagreement(op, kernel, backends.reference, device) is None


def test_a_cpu_gets_the_fastest_native_build(monkeypatch):
    monkeypatch.delenv("ADAZETA_CPU", raising=False)
    assert backends.resolve("adapter", "auto", CPU)[0] == "native"
    assert native.cpu_kernels().build == native.runnable_builds()[-1]


def writes_nothing(self, x, weights, out, accumulate):
    pass


def fails_to_compile(self, x, weights, out, accumulate):
    raise RuntimeError("out of shared memory")


@pytest.mark.parametrize(
    ("kernel", "cause"), [(writes_nothing, "differs"), (fails_to_compile, "shared memory")]
)
def test_a_bad_gpu_kernel_is_passed_over_with_one_warning(
    kernel, cause, monkeypatch, caplog, capsys
):
    monkeypatch.setattr(backends, "_needs_check", lambda device: True)
    monkeypatch.setattr(native.CpuKernels, "adapter", kernel)
    layer, x = FusedTTAdapter(12), torch.randn(3, 12)
    for _ in range(2):
        torch.testing.assert_close(layer(x), x + layer.up(layer.down(x).relu()))
    assert caplog.text.count(cause) == 1
    assert backends.resolve("noise", "auto", CPU)[0] == "native"
    monkeypatch.setattr(backends, "OPS", ("adapter",))
    assert main(["doctor", "--device", "cpu"]) == 1
    assert "backend native (adapter): FAILED" in capsys.readouterr().out


def test_with_no_library_the_reference_runs_and_says_so_once(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(native, "_FOLDER", tmp_path)
    layer = FusedTTAdapter(12)
    ZOOptimizer(layer.parameters()).step(lambda: layer(torch.ones(12)).sum())
    assert caplog.text.count("reference path") == 1
    with pytest.raises(InputError, match=r"native backend cannot run.*compiler"):
        FusedTTAdapter(12, backend="native")(torch.ones(12))


def test_unknown_names_are_refused(monkeypatch):
    with pytest.raises(InputError, match="not one of auto"):
        FusedTTAdapter(12, backend="cuda")
    monkeypatch.setenv("ADAZETA_CPU", "sse9")
    with pytest.raises(InputError, match="this host runs portable"):
        FusedTTAdapter(12)(torch.ones(12))


def test_attention_is_checked_in_every_block_of_the_first_step(monkeypatch, caplog):
    right, calls = native.CpuKernels.attention_backward, []

    def wrong_on_large_keys(self, heads, *rest):
        calls.append(is_large := bool(heads[1].abs().max() > 20))
        right(self, heads, *rest)
        rest[-1][2].mul_(2 if is_large else 1)

    model, batch = with_loras(tiny_model().requires_grad_(False)), chats(9, 4)
    model.model.layers[0].self_attn.k_proj.weight *= 30
    expected = gradients(model, [batch])
    monkeypatch.setattr(backends, "_needs_check", lambda device: True)
    monkeypatch.setattr(native.CpuKernels, "attention_backward", wrong_on_large_keys)
    backends.resolve.cache_clear()
    assert relative_error(*gradients(model, [batch]), *expected) < 1e-4
    assert calls[-2:] == [False, True]
    assert "Not using the attention_backward kernel" in caplog.text


def test_a_kernel_is_checked_on_the_shapes_that_a_run_gives_it(monkeypatch, caplog):
    right, calls = native.CpuKernels.rowwise, []

    def wrong_at_one_width(self, op, x, out, weight, eps):
        right(self, op, x, out, weight, eps)
        calls.append(out.data.shape[1])
        out.data.mul_(2 if calls[-1] == 48 and op == "rms_norm" else 1)

    model, examples = tiny_model(), random_examples([(2, 1)] * 3)
    expected = PlainEngine(model).scores(examples)
    monkeypatch.setattr(backends, "_needs_check", lambda device: True)
    monkeypatch.setattr(native.CpuKernels, "rowwise", wrong_at_one_width)
    with open_engine(model) as engine:
        assert engine.level == "fused"
        calls.clear()
        torch.testing.assert_close(engine.scores(examples), expected.detach())
    assert caplog.text.count("Not using the rowwise kernel on this model's shapes") == 1
    assert calls.count(60) == 2  # a variant that passed runs once for each block, unchecked

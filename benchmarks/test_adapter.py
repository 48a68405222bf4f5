"""The fused adapter against every other way to compute it."""

import importlib
import sys
import types

import pytest
import torch

from adazeta import FusedTTAdapter
from adazeta.ops.adapter import tt_adapter
from adazeta.ops.selfcheck import TOLERANCE, relative_error
from benchmarks import assets
from benchmarks.workloads import slow

WIDTH = 4096


@pytest.fixture(scope="module")
def loretta(download):
    """Its layers alone: the package's top level needs a transformers of 2023."""
    package = types.ModuleType("loretta")
    package.__path__ = [str(download(lambda: assets.unpacked("loretta==0.1.0")) / "loretta")]
    sys.modules["loretta"] = package
    yield importlib.import_module("loretta.tensor_layers.layers")
    del sys.modules["loretta"]


def with_lorettas_layers(loretta, ours):
    def twin(layer):
        shape = [core.shape[1] for core in layer.cores]
        config = types.SimpleNamespace(shape=shape, ranks=layer.rank, set_scale_factors=False)
        theirs = loretta.TensorizedLinear_module(layer.in_features, layer.out_features, config)
        cores = [tensor for tensor in theirs.parameters() if tensor.dim() == 3]
        for target, source in zip([*cores, theirs.bias], layer.tensors(), strict=False):
            target.data = source.clone()
        theirs.bias.data = layer.bias.clone()
        return theirs.to(layer.bias.device)

    down, up = twin(ours.down), twin(ours.up)
    return lambda x: x + up(down(x).relu())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=["fp32", "bf16"])
def test_against_a_copy(dtype, device, race, figure):
    layer = FusedTTAdapter(WIDTH).to(device)
    x = torch.randn(2048, WIDTH, device=device).to(dtype)
    out = torch.empty_like(x)
    expected = tt_adapter(x, layer.tensors(), groups=1)
    assert relative_error(layer(x), expected) < TOLERANCE[dtype]
    rivals = {"a copy into a ready buffer": lambda: out.copy_(x), "a clone": x.clone}
    times = race(lambda: layer(x), rivals, rounds=20, calls=5)
    most = 1.3 if dtype == torch.bfloat16 else 1.5
    for name in rivals:
        reason = name != "a clone" and "its output is new memory, which the system clears first"
        if dtype == torch.bfloat16:
            reason = "the copy halves, and the arithmetic does not"
        label, ratio = f"adapter 2048 x {WIDTH} {dtype}, over {name}", times.ratio("ours", name)
        figure(label, ratio, "x", times.text("ours", name), most=most, known_miss=reason)


@pytest.mark.parametrize("tokens", [slow(16), slow(128), slow(512), 2048])
def test_against_pytorch(tokens, device, race, figure):
    layer = FusedTTAdapter(WIDTH).to(device)
    x, tensors = torch.randn(tokens, WIDTH, device=device), layer.tensors()
    torch.compiler.reset()
    compiled = torch.compile(tt_adapter, dynamic=False)
    rivals = {
        "grouped contraction": lambda: tt_adapter(x, tensors, 2),
        "compiled grouped contraction": lambda: compiled(x, tensors, 2),
        "the reference": lambda: tt_adapter(x, tensors),
        "the compiled reference": lambda: compiled(x, tensors),
    }
    for rival in rivals.values():
        assert relative_error(layer(x) - x, rival() - x) < 1e-4
    times = race(lambda: layer(x), rivals, rounds=15, calls=max(2048 // tokens, 3))
    for name in rivals:
        least = 5 if name == "grouped contraction" else 1 if "compiled" in name else None
        label = f"adapter {tokens} x {WIDTH}, speed-up over {name}"
        figure(label, times.ratio(name, "ours"), "x", times.text("ours", name), least)


@pytest.mark.parametrize("tokens", [16, 2048])
def test_against_loretta(tokens, loretta, device, race, figure):
    layer = FusedTTAdapter(WIDTH).to(device)
    x, theirs = torch.randn(1, tokens, WIDTH, device=device), with_lorettas_layers(loretta, layer)
    assert relative_error(layer(x) - x, theirs(x) - x) < 1e-4
    times = race(lambda: layer(x), {"theirs": lambda: theirs(x)}, 15, max(2048 // tokens, 3))
    label = f"adapter {tokens} x {WIDTH}, speed-up over loretta's layers"
    figure(label, times.ratio("theirs", "ours"), "x", times.text("ours", "theirs"))

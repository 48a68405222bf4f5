"""Where integer matmuls are used, and where they must not be."""

import json

import pytest
import torch

from adazeta import TTAdapterConfig, ZOOptimizer, adapter_parameters, add_adapters, finetune
from adazeta.engine import lanes
from adazeta.engine.engine import row_losses
from adazeta.engine.open import open_engine
from adazeta.engine.outputs import InLanes
from adazeta.kernels.layout import TensorTable
from adazeta.models.budget import Budget
from adazeta.ops.integer_matmul import integer_bits
from adazeta.ops.noise import Directions
from adazeta.ops.selfcheck import relative_error
from benchmarks.gguf_files import Kind
from tests.engine.test_cuda_paths import gradients
from tests.engine.test_gradients import built, with_loras
from tests.models.test_gguf import model_of, write_gguf
from tests.support import random_examples, read_log, stock_loss

pytestmark = pytest.mark.skipif(
    not integer_bits(torch.device("cpu"), "auto"), reason="this processor has no integer kernel"
)


@pytest.fixture
def run(data, tmp_path, monkeypatch):
    def train(name, family="llama", faster=True, **flags):
        monkeypatch.setattr(lanes, "integers_are_faster", lambda *_: faster)
        path = tmp_path / f"{family}.gguf"
        if not path.exists():
            write_gguf(path, model_of(family), Kind.Q4_0)
        options = {"train": data, "validation": data, "labels": "negative=no,positive=yes"}
        return finetune(str(path), tmp_path / name, **options | {"steps": 8} | flags)

    return train


@pytest.mark.parametrize("family", ["llama", "gpt2", "mixtral"])
def test_the_default_learns_with_them_what_it_learns_in_floats(family, run):
    found, exact = run("a", family), run("b", family, dtype="float32")
    assert found["engine"].endswith("+integer matmul")
    assert "integer" not in exact["engine"]
    drop = exact["initial_metrics"]["loss"] - exact["metrics"]["loss"]
    assert 0 < abs(found["metrics"]["loss"] - exact["metrics"]["loss"]) < 0.1 * drop


@pytest.mark.parametrize("flags", [{"recipe": "paper"}, {"method": "mezo-lora"}])
def test_paired_probes_take_them(flags, run):
    assert run("a", **flags)["engine"].endswith("+integer matmul")


def test_probes_with_no_pair_are_never_rounded(run):
    flags = {"method": "mezo", "steps": 2}
    assert "integer" not in run("a", **flags)["engine"]


@pytest.mark.parametrize(("first", "later"), [(True, False), (False, True)])
def test_a_resumed_run_keeps_its_matmul(first, later, run, tmp_path):
    run("whole", faster=first)
    run("cut", faster=first, steps=3)
    run("cut", faster=later, resume=True)
    whole, cut = (
        [line["loss"] for line in read_log(tmp_path / name) if "loss" in line]
        for name in ("whole", "cut")
    )
    assert cut == whole


@pytest.mark.parametrize("options", [{}, {"method": "lora"}, {"dtype": "float32"}])
def test_eval_rounds_as_the_run_did(options, run, cli, data, tmp_path):
    result = run("a", **options)
    assert ("integer" in result["engine"]) == ("dtype" not in options)
    flags = {"model": tmp_path / "llama.gguf", "adapter": tmp_path / "a", "data": data}
    loss = json.loads(cli("eval", json=True, **flags).out)["metrics"]["loss"]
    assert loss == pytest.approx(result["metrics"]["loss"], abs=1e-4)


@pytest.mark.parametrize("family", ["llama", "gemma2", "phi", "roberta"])
def test_floats_in_integers_give_nearly_the_gradient_of_floats(family, monkeypatch):
    monkeypatch.setattr(lanes, "integers_are_faster", lambda *_: True)
    monkeypatch.setattr("adazeta.engine.head._LOGITS_AT_ONCE", {"cpu": 0})
    monkeypatch.setattr("adazeta.engine.head._MIN_CHUNK", 100)
    model = with_loras(built(family).requires_grad_(False))
    masked = family == "roberta"
    examples = random_examples([(1, 1)] * 3 if masked else [(3, 5), (4,), (2, 2)], masked=masked)
    examples[0].answers[1][0] = examples[0].answers[0][0]  # two targets that are one logit
    options = {"budget": Budget(16, 1 << 20)}
    exact, found = (
        gradients(model, [examples], integers=each, **options) for each in (False, True)
    )
    assert 0 < relative_error(*found, *exact) < 0.05
    with open_engine(model, integers=True, **options) as engine:
        assert engine.matmul.endswith("+integer")
        loss = row_losses(engine.scores(examples), examples).mean()
    assert float(loss) == pytest.approx(float(stock_loss(model, examples)), rel=0.01)


@pytest.mark.parametrize("family", ["llama", "phi", "roberta"])
def test_probes_far_smaller_than_the_rounding_survive_it(family, monkeypatch):
    monkeypatch.setattr(lanes, "integers_are_faster", lambda *_: True)
    model, masked = add_adapters(built(family).requires_grad_(False)), family == "roberta"
    examples = random_examples([(1, 1)] * 3 if masked else [(3, 5), (4,), (2, 2)], masked=masked)

    def slopes(integers):
        with open_engine(model, integers=integers) as engine:
            assert engine.matmul.endswith("+integer") == integers
            optimizer = ZOOptimizer(engine.trained, lr=0.0, queries=8)
            optimizer.step(engine.closure(examples))
        return optimizer.projected_grads

    assert 0 < relative_error(slopes(True), slopes(False)) < 0.05


def test_one_sided_probes_take_integers_in_the_head_too(monkeypatch):
    monkeypatch.setattr(lanes, "integers_are_faster", lambda *_: True)
    model, examples = built("llama").requires_grad_(False), random_examples([(3,), (4,), (2,)])
    tensors = adapter_parameters(add_adapters(model, TTAdapterConfig(linear=True)))
    directions = Directions([TensorTable(tensors, range(len(tensors)))], [0.01], 0, 0, range(5))

    def responses(integers):
        with open_engine(model, integers=integers) as engine:
            found = InLanes(engine, examples).at(directions)
        return found - found.mean(0)

    assert 0 < relative_error(responses(True), responses(False)) < 0.05


def test_a_model_that_integers_would_spoil_keeps_floats(monkeypatch):
    monkeypatch.setattr(lanes, "integers_are_faster", lambda *_: True)
    model = built("llama").requires_grad_(False)
    for block in model.model.layers:  # a weight that meets only zeros drowns the rest of its row
        block.post_attention_layernorm.weight[0], block.mlp.up_proj.weight[:, 0] = 0, 1e3
    with open_engine(model, integers=True) as engine:
        assert (engine.level, "integer" in engine.matmul) == ("fused", False)

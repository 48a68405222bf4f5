"""--recipe forward."""

import json

import pytest
import torch

from adazeta import TTAdapterConfig, ZOOptimizer, adapter_parameters, add_adapters, finetune
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.methods.forward.recipe import default_sites
from adazeta.training.checkpoint import read_checkpoint, write_checkpoint
from tests.support import random_examples, read_log, tiny_model


@pytest.mark.parametrize("family", ["llama", "gpt2", "roberta"])
def test_it_learns_with_no_rate_and_exports(family, model_folder, data, tmp_path, cli):
    model, out = model_folder(family), tmp_path / "out"
    finetune(model, out, train=data, validation=data, recipe="forward", steps=150)
    first, *_, last = (line["metrics"]["loss"] for line in read_log(out) if "metrics" in line)
    assert last < 0.95 * first
    assert json.loads((out / "adazeta.json").read_text())["kind"] == "linear-tt"
    assert (
        "largest difference"
        in cli("export", model=model, adapter=out, format="peft", output=tmp_path / "peft").out
    )


@pytest.mark.parametrize("family", ["llama", "gemma3_text", "gpt2", "opt"])
def test_blocks_below_the_adapters_run_once_for_all_lanes(family, monkeypatch):
    model, examples = tiny_model(family), random_examples([(3,), (1,), (4,)])
    add_adapters(model, TTAdapterConfig(linear=True, target_modules=default_sites(model)))

    def slopes(engine):
        optimizer = ZOOptimizer(adapter_parameters(model), lr=0.0, eps=0.05, queries=3)
        optimizer.step(engine.closure(examples))
        return optimizer.projected_grads

    expected, sizes = slopes(PlainEngine(model)), []
    with open_engine(model) as engine:
        forward = engine.stack.forward
        monkeypatch.setattr(
            engine.stack, "forward", lambda i, x: sizes.append(x.numel()) or forward(i, x)
        )
        torch.testing.assert_close(slopes(engine), expected, rtol=1e-3, atol=1e-4)
    assert sizes[1] == 6 * sizes[0]


def test_a_resumed_run_is_the_unbroken_one(llama, data, tmp_path):
    options = {"train": data, "recipe": "forward"}
    finetune(llama, tmp_path / "whole", steps=40, **options)
    finetune(llama, tmp_path / "cut", steps=21, **options)
    finetune(llama, tmp_path / "cut", steps=40, resume=True, **options)
    assert read_log(tmp_path / "cut")[-1]["metrics"] == read_log(tmp_path / "whole")[-1]["metrics"]


def test_an_earlier_releases_probing_run_goes_on_from_its_weights(llama, data, tmp_path, caplog):
    options = {"train": data, "target_modules": "mlp"}  # which is no linear layer
    first = finetune(llama, tmp_path, steps=3, **options)
    checkpoint = read_checkpoint(tmp_path / "checkpoint.safetensors")
    del checkpoint.learner.optimizer["adazeta"]["auto"]
    checkpoint.learner.optimizer["param_groups"][0].update(lr=1e-3, squares=1.0, count=1.0)
    write_checkpoint(checkpoint)
    result = finetune(llama, tmp_path, steps=3, resume=True, **options)
    assert "earlier release" in caplog.text
    assert result["metrics"] == first["metrics"]
    assert finetune(llama, tmp_path, steps=6, resume=True, **options)["steps"] == 6

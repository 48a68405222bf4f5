"""--recipe forward."""

import json
from dataclasses import replace

import pytest
import torch

from adazeta import ZOOptimizer, adapter_parameters, add_adapters, finetune
from adazeta.engine.caching import tail_of
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.methods.zeroth_order import forward_config
from adazeta.nn.linear_tt import STARTS_AT_ZERO
from adazeta.training.checkpoint import read_checkpoint
from adazeta.training.validation import Ranking
from tests.support import random_examples, read_log, tiny_model, tiny_tokenizer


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
    add_adapters(model, replace(forward_config(model), rank=5))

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


def moved_blocks(folder):
    """Those whose train is no longer zero, at the run's last step."""
    weights = read_checkpoint(folder / "checkpoint.safetensors").weights
    cores = {name: core for name, core in weights.items() if name.endswith(f".{STARTS_AT_ZERO}")}
    return sorted(int(name.split(".")[2]) for name, core in cores.items() if core.any())


@pytest.fixture
def deep_llama(tmp_path):
    tiny_model(num_hidden_layers=4).save_pretrained(folder := tmp_path / "model")
    tiny_tokenizer().save_pretrained(folder)
    return folder


@pytest.fixture
def no_gain(monkeypatch):
    """Only the first validation is a best one."""
    monkeypatch.setattr(Ranking, "beats", lambda self, metrics, other: not other)


def test_it_trains_the_tail_until_that_gains_no_more(deep_llama, data, tmp_path, no_gain):
    options = {"train": data, "recipe": "forward", "eval_every": 4}
    finetune(deep_llama, tmp_path / "cut", steps=7, **options)
    assert moved_blocks(tmp_path / "cut") == [3]
    for steps in (8, 10, 14):  # at the change of stage, and after it
        finetune(deep_llama, tmp_path / "cut", steps=steps, resume=True, **options)
    finetune(deep_llama, tmp_path / "whole", steps=14, **options)
    assert moved_blocks(tmp_path / "whole") == [2, 3]
    cut, whole = (
        [line["projected_grads"] for line in read_log(tmp_path / name) if "lr" in line]
        for name in ("cut", "whole")
    )
    assert cut == whole
    assert list(map(len, whole)) == [16] * 8 + [1] * 6


def test_a_tail_stage_goes_on_where_the_tail_cannot_run_alone(
    deep_llama, data, tmp_path, monkeypatch, caplog
):
    options = {"train": data, "recipe": "forward"}
    finetune(deep_llama, tmp_path / "out", steps=4, **options)
    monkeypatch.setattr("adazeta.methods.zeroth_order.tail_of", lambda engine: None)
    finetune(deep_llama, tmp_path / "out", steps=8, resume=True, **options)
    assert moved_blocks(tmp_path / "out") == [2, 3]
    assert "Going on with all the adapters" in caplog.text


def test_a_run_of_no_length_ends_only_after_both_stages(deep_llama, data, tmp_path, no_gain):
    result = finetune(deep_llama, tmp_path / "out", train=data, recipe="forward", eval_every=5)
    assert result["steps"] == 25


@pytest.mark.parametrize(
    "flags", [{"lr": 1e-3}, {"target_modules": "q_proj"}, {"target_modules": "mlp"}]
)
def test_some_flags_leave_no_tail_stage(flags, llama, data, tmp_path):
    result = finetune(llama, tmp_path / "out", train=data, recipe="forward", steps=1, **flags)
    weights = read_checkpoint(tmp_path / "out" / "checkpoint.safetensors").weights
    assert result["trained_parameters"] == sum(tensor.numel() for tensor in weights.values())
    assert len(read_log(tmp_path / "out")[1]["projected_grads"]) == 1


@pytest.mark.parametrize("family", ["llama", "roberta"])
def test_a_tails_probes_run_only_the_last_block_on_the_read_tokens(family, monkeypatch):
    model = tiny_model(family)
    examples = random_examples([(1, 1)] * 3, masked=family == "roberta")
    add_adapters(model, replace(forward_config(model), rank=5))
    with open_engine(model) as engine:
        tail, forward, calls = tail_of(engine), engine.stack.forward, []
        optimizer = ZOOptimizer(tail.trained, lr=1e-3, queries=5)
        optimizer.step(tail.closure(examples))
        monkeypatch.setattr(
            engine.stack, "forward", lambda i, x: calls.append((i, *x.shape[:2])) or forward(i, x)
        )
        optimizer.step(tail.closure(examples))
    assert calls == [(1, 10, 3)]

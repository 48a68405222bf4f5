"""--recipe forward."""

import json
from dataclasses import replace

import pytest
import torch

from adazeta import ZOOptimizer, adapter_parameters, add_adapters, finetune
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.methods.forward import forward_config
from adazeta.nn.linear_tt import STARTS_AT_ZERO, LinearTT, fitting_inputs
from adazeta.training.checkpoint import read_checkpoint
from tests.support import random_examples, read_log, tiny_model, tiny_tokenizer


@pytest.mark.parametrize("family", ["llama", "gpt2", "roberta"])
def test_it_learns_with_no_rate_and_exports(family, model_folder, data, tmp_path, cli):
    model, out = model_folder(family), tmp_path / "out"
    finetune(model, out, train=data, validation=data, recipe="forward", steps=10)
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
    finetune(llama, tmp_path / "whole", steps=12, **options)
    finetune(llama, tmp_path / "cut", steps=5, **options)
    finetune(llama, tmp_path / "cut", steps=12, resume=True, **options)
    assert read_log(tmp_path / "cut")[-1]["metrics"] == read_log(tmp_path / "whole")[-1]["metrics"]


def test_it_probes_one_core_in_each_upper_block(data, tmp_path):
    tiny_model(num_hidden_layers=4).save_pretrained(model := tmp_path / "model")
    tiny_tokenizer().save_pretrained(model)
    for steps in 0, 2:
        finetune(model, tmp_path / str(steps), train=data, recipe="forward", steps=steps)
    before, after = (read_checkpoint(tmp_path / n / "checkpoint.safetensors").weights for n in "02")
    moved = [name.split(".") for name in before if not before[name].equal(after[name])]
    assert sorted((parts[2], parts[-1]) for parts in moved) == [("2", "3"), ("3", "3")]
    assert {len(line["projected_grads"]) for line in read_log(tmp_path / "2") if "lr" in line} == {
        24
    }


@pytest.mark.parametrize("width", [64, 67])
def test_a_trains_input_cores_find_the_leading_direction(width):
    torch.manual_seed(0)
    common = torch.randn(width)
    x = 10 * (common + 0.1 * torch.randn(200, width))
    x[0] = 1000 * torch.randn(width)  # as a text's first token can be
    train = LinearTT(width, 8, rank=8)
    with fitting_inputs(train) as is_needed:
        assert is_needed
        assert not train(x, torch.zeros(200, 8)).any()
    down = train.factors()[0]
    assert abs(torch.cosine_similarity(down[0], common, 0)) > 0.99
    sizes = (x[1:] @ down.T).square().mean(0).sqrt()
    assert float(sizes[0]) == pytest.approx(1, abs=0.02)
    assert sizes[1:].max() < 0.1


def test_trains_that_have_learned_keep_their_inputs():
    train = LinearTT(16, 8, rank=2)
    train.cores[STARTS_AT_ZERO].normal_()
    before = train(x := torch.randn(5, 16), torch.zeros(5, 8))
    with fitting_inputs(train) as is_needed:
        assert not is_needed
        assert train(x, torch.zeros(5, 8)).equal(before)


def test_a_new_head_is_fitted_in_the_first_step(model_folder, data, tmp_path):
    flags = {"train": data, "validation": data, "recipe": "forward", "new_head": True}
    result = finetune(model_folder("llama"), tmp_path / "out", steps=1, **flags)
    assert result["metrics"]["loss"] < 0.8 * result["initial_metrics"]["loss"]


@pytest.mark.parametrize("flags", [{"target_modules": "mlp"}, {"keep_general": True}], ids=str)
def test_it_learns_written_answers(flags, llama, tmp_path):
    rows = [{"prompt": f"{word}?", "completion": "yes yes"} for word in ("a", "b", "c", "d")]
    result = finetune(llama, tmp_path / "out", train=rows, recipe="forward", steps=5, **flags)
    assert result["metrics"]["loss"] < result["initial_metrics"]["loss"] - 0.02


def test_it_raises_a_reward(llama, tmp_path):
    def low(completion_ids):
        return [-sum(answer) / len(answer) for answer in completion_ids]

    rows = [{"prompt": "x" * length} for length in range(1, 9)]
    flags = {"reward": low, "max_new_tokens": 3, "recipe": "forward", "steps": 20}
    finetune(llama, tmp_path / "out", train=rows, **flags)
    lines = [line for line in read_log(tmp_path / "out") if "lr" in line]
    assert all(len(line["projected_grads"]) == 24 for line in lines)
    metrics = [line["metrics"] for line in read_log(tmp_path / "out") if "metrics" in line]
    assert metrics[-1]["reward"] > metrics[0]["reward"]


def test_with_a_rate_it_takes_the_papers_step(llama, data, tmp_path):
    finetune(llama, tmp_path / "out", train=data, recipe="forward", steps=1, lr=1e-3)
    step = read_log(tmp_path / "out")[1]
    assert (step["lr"], len(step["projected_grads"])) == (1e-3, 1)

import json

import pytest
import torch

from adazeta import adapter_parameters, finetune, load_adapters
from adazeta.data.example import Example
from adazeta.engine.gradients import SweepGradients
from adazeta.methods.plan import LR
from adazeta.models import budget
from adazeta.nn.lora import LoRA
from adazeta.optim.adam import Adam
from tests.support import bits, read_log, reviews, stock_loss, tiny_model, tiny_tokenizer


@pytest.mark.parametrize("kind", ["llama", "gpt2", "roberta", "headless"])
def test_the_default_finds_a_rate_and_learns(kind, cli, model_folder, data, tmp_path):
    model = model_folder("bert", head="none") if kind == "headless" else model_folder(kind)
    result = finetune(model, tmp_path / "out", train=data, validation=data, steps=60)
    assert (result["settings"]["recipe"], result["back_offs"]) == ("fast", 0)
    assert result["metrics"]["loss"] < 0.9 * result["initial_metrics"]["loss"]
    again = json.loads(cli("eval", json=True, model=model, adapter=tmp_path / "out", data=data).out)
    assert again["metrics"] == pytest.approx(result["metrics"], abs=1e-5)


def test_it_starts_at_zero_shot_and_a_plain_call_agrees_with_training(llama, data, tmp_path):
    result = finetune(llama, tmp_path / "out", task="sst2", train=data, validation=data, steps=20)
    encode = tiny_tokenizer().encode
    answers = [encode(word)[1:] for word in (" terrible", " great")]
    rows = [Example(encode(f"{r['text']} It was"), answers, i % 2) for i, r in enumerate(reviews())]
    models = tiny_model(), load_adapters(tiny_model(), tmp_path / "out")
    for model, name in zip(models, ("initial_metrics", "metrics"), strict=True):
        assert result[name]["loss"] == pytest.approx(float(stock_loss(model, rows)), abs=1e-5)
    assert result["best_step"] == 20


@pytest.mark.parametrize("family", ["llama", "gemma2", "opt", "phi"])
def test_answers_of_several_tokens_are_learned_with_no_probe(family, data, tmp_path):
    options = {"tokenizer": tiny_tokenizer(), "train": data, "validation": data, "steps": 25}
    labels = "negative=awful,positive=good"
    result = finetune(tiny_model(family), tmp_path / "out", labels=labels, **options)
    assert result["metrics"]["loss"] < 0.9 * result["initial_metrics"]["loss"]
    assert not any(line.get("projected_grads") for line in read_log(tmp_path / "out"))


def test_any_linear_layer_is_trained_without_probes(cli, llama, data, tmp_path):
    flags = {"model": llama, "train": data, "steps": 2, "queries": 3, "target_modules": "v_proj"}
    assert "change nothing" in cli("train", output=tmp_path, **flags).err
    assert not read_log(tmp_path)[1].get("projected_grads")


@pytest.mark.parametrize(
    ("flags", "blocks", "each"),
    [
        ({}, {1, 2, 3}, 7),
        ({"layers": "all"}, {0, 1, 2, 3}, 7),
        ({"layers": "1:3"}, {1, 2}, 7),
        ({"layers": "1:", "target_modules": "q_proj,v_proj"}, {1, 2, 3}, 2),
        ({"layers": "0:1", "method": "lora", "target_modules": "v_proj"}, {0}, 1),
    ],
)
def test_layers_chooses_the_blocks(flags, blocks, each, data, tmp_path):
    model = tiny_model(num_hidden_layers=4)
    finetune(model, tmp_path, tokenizer=tiny_tokenizer(), train=data, steps=1, **flags)
    paths = [path for path, module in model.named_modules() if isinstance(module, LoRA)]
    assert {int(path.split(".")[2]) for path in paths} == blocks
    assert len(paths) == each * len(blocks)


@pytest.mark.parametrize("layers", ["top", "3:1", "5:9", "1:2:3"])
def test_layers_that_name_no_block_are_refused(layers, cli, llama, data, tmp_path):
    flags = {"model": llama, "train": data, "output": tmp_path / "out", "layers": layers}
    assert "--layers" in cli("train", code=2, **flags).err


@pytest.mark.parametrize("method", ["adazeta", "lora"])
@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_the_16_bit_route_learns_what_fp32_learns(family, method, model_folder, data, tmp_path):
    options = {"train": data, "validation": data, "steps": 15, "method": method}
    wide, narrow = (
        finetune(model_folder(family), tmp_path / dtype, dtype=dtype, **options)
        for dtype in ("float32", "bfloat16")
    )
    before, after = wide["initial_metrics"]["loss"], wide["metrics"]["loss"]
    assert 0 < abs(narrow["metrics"]["loss"] - after) < 0.1 * (before - after)


def test_long_rows_get_a_smaller_default_batch(llama, tmp_path):
    rows = [{"prompt": letter * 200, "completion": "good"} for letter in "abcdefgh"]
    found = [
        finetune(llama, tmp_path / str(i), train=rows, steps=0, max_new_tokens=1, **flags)[
            "settings"
        ]["batch_size"]
        for i, flags in enumerate([{}, {"batch_size": 7}, {"recipe": "paper"}])
    ]
    assert found == [1, 7, 16]


def test_a_batch_in_many_passes_takes_the_step_of_one_pass(llama, data, tmp_path, monkeypatch):
    finetune(llama, tmp_path / "one", train=data, steps=5)
    monkeypatch.setitem(budget._MAX_TOKENS, "cpu", 40)
    finetune(llama, tmp_path / "many", train=data, steps=5)
    one, many = (read_log(tmp_path / name)[-1]["metrics"] for name in ("one", "many"))
    assert many == pytest.approx(one, abs=1e-4)


@pytest.mark.parametrize(
    ("later", "best_step"),
    [
        ([(0.7, 0.9), (0.4, 0.8)], 1),  # accuracy rose, and the loss is noise
        ([(0.8, 0.5), (0.79, 0.5)], 2),  # a tie within noise goes to the later weights
        ([(0.8, 0.5), (0.7, 0.5)], 1),
        ([(0.8, 0.5), (0.72, 0.45)], 2),
        ([(0.49, 0.7), (0.49, 0.7)], 0),
    ],
)
def test_which_weights_are_kept(later, best_step, llama, data, tmp_path, monkeypatch):
    scripted = [{"accuracy": accuracy, "loss": loss} for accuracy, loss in [(0.5, 0.7), *later]]
    monkeypatch.setattr("adazeta.training.validation.summarize_by_file", lambda *_: scripted.pop(0))
    result = finetune(llama, tmp_path / "out", train=data, validation=data, steps=2, eval_every=1)
    assert result["best_step"] == best_step


def test_generation_is_learned(llama, tmp_path):
    rows = [{"prompt": "x" * i, "completion": "good"} for i in range(1, 21)]
    result = finetune(llama, tmp_path, train=rows, steps=40, max_new_tokens=3)
    assert result["metrics"]["loss"] < result["initial_metrics"]["loss"] - 0.5


@pytest.mark.parametrize("objective", ["accuracy", "f1"])
def test_a_metric_is_learned(objective, llama, data, tmp_path):
    options = {"labels": "negative=positive,positive=negative", "objective": objective, "steps": 40}
    result = finetune(llama, tmp_path / "out", train=data, validation=data, **options)
    assert result["metrics"][objective] > result["initial_metrics"][objective] + 0.3


def test_a_rate_of_zero_moves_nothing(llama, data, tmp_path):
    finetune(llama, tmp_path / "out", train=data, lr=0, steps=3)
    first, *_, last = read_log(tmp_path / "out")
    assert first["metrics"] == last["metrics"]


def test_a_rate_that_diverges_backs_off_to_the_best_weights(
    cli, llama, data, tmp_path, monkeypatch
):
    apply = Adam.apply

    def far_at_first(own, gradient, multiplier):
        return apply(own, gradient, multiplier * (1e4 if own.param_groups[0]["lr"] == LR else 1))

    monkeypatch.setattr(Adam, "apply", far_at_first)
    printed = cli(
        "train", model=llama, train=data, validation=data, output=tmp_path / "o", steps=80
    )
    assert "Going back to the weights of step 0" in printed.err
    result = json.loads((tmp_path / "o/result.json").read_text())
    rates = [line["lr"] for line in read_log(tmp_path / "o") if "lr" in line]
    assert rates[-1] == pytest.approx(LR / 3)
    assert (result["status"], result["best_step"]) == ("finished", 80)


def test_a_tuned_model_goes_on_from_where_it_is(data, tmp_path):
    model, options = tiny_model(), {"tokenizer": tiny_tokenizer(), "train": data, "steps": 20}
    first = finetune(model, tmp_path / "a", validation=data, **options)
    before = bits(adapter_parameters(model))
    second = finetune(model, tmp_path / "b", validation=data, **options)
    assert second["initial_metrics"] == first["metrics"]
    assert second["metrics"]["loss"] < first["metrics"]["loss"]
    assert bits(adapter_parameters(model)) != before


def test_a_step_that_is_not_finite_moves_nothing(llama, data, tmp_path, monkeypatch):
    add = SweepGradients.add

    def poisoned(self, examples, loss):
        return add(self, examples, lambda *args: loss(*args) * torch.nan)

    monkeypatch.setattr(SweepGradients, "add", poisoned)
    assert finetune(llama, tmp_path / "out", train=data, steps=3)["skipped_steps"] == 3
    first, *_, last = read_log(tmp_path / "out")
    assert first["metrics"] == last["metrics"]


def test_loaded_adapters_train_on_unless_another_form_is_asked_for(llama, data, tmp_path):
    first = finetune(llama, tmp_path / "a", train=data, steps=5)
    model, options = load_adapters(tiny_model(), tmp_path / "a"), {"train": data, "steps": 1}
    with pytest.raises(ValueError, match="rank 8, not 4"):
        finetune(model, tmp_path / "b", tokenizer=tiny_tokenizer(), rank=4, **options)
    second = finetune(model, tmp_path / "b", tokenizer=tiny_tokenizer(), **options)
    assert second["initial_metrics"] == pytest.approx(first["metrics"], abs=1e-6)


@pytest.mark.parametrize(("length", "steps"), [({}, 6), ({"steps": 7}, 7)])
def test_only_a_run_of_no_given_length_ends_when_it_stops_improving(
    length, steps, llama, data, tmp_path
):
    finetune(llama, tmp_path, train=data, lr=1e-30, eval_every=2, batch_size=64, **length)
    assert read_log(tmp_path)[-1]["step"] == steps


def test_validations_come_early_and_then_ever_more_seldom(llama, data, tmp_path):
    finetune(llama, tmp_path, train=data, validation=data, steps=101, batch_size=16)
    steps = [line["step"] for line in read_log(tmp_path) if "metrics" in line]
    assert steps == [0, 10, 20, 30, 40, 50, 62, 77, 96, 101]

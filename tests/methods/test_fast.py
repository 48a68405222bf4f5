import json
from collections import Counter

import pytest
import torch

from adazeta import adapter_parameters, finetune, load_adapters
from adazeta.data.example import Example
from adazeta.data.sampling import Replay, batch_at
from adazeta.methods.fast import recipe as fast
from adazeta.methods.fast.normalized import NormalizedOptimizer
from adazeta.methods.fast.optimizer import CodeOptimizer
from adazeta.methods.fast.step import CodeStep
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


@pytest.mark.parametrize(
    ("family", "options", "aimed"),
    [
        ("llama", {}, True),
        ("gemma2", {}, True),
        ("llama", {"labels": "negative=awful,positive=good"}, False),  # an answer of several tokens
        ("llama", {"target_modules": "v_proj"}, False),  # not in the residual stream
        ("opt", {}, False),  # its embeddings are narrower than its blocks
    ],
)
def test_two_answers_of_one_token_take_one_query(family, options, aimed, data, tmp_path):
    options = options | {"tokenizer": tiny_tokenizer(), "train": data, "validation": data}
    result = finetune(tiny_model(family), tmp_path / "out", steps=12, **options)
    queries = len(read_log(tmp_path / "out")[1]["projected_grads"])
    assert queries == 1 if aimed else queries >= 8
    assert result["metrics"]["loss"] < result["initial_metrics"]["loss"]


def test_adapters_that_were_aimed_at_other_answers_are_probed_at_random(data, tmp_path):
    model, options = tiny_model(), {"tokenizer": tiny_tokenizer(), "train": data, "steps": 2}
    words = {"a": "negative=bad,positive=good", "b": "positive=good,negative=bad"}
    for name, labels in (words | {"c": "negative=No,positive=Yes"}).items():
        finetune(model, tmp_path / name, labels=labels, **options)
    counts = [len(read_log(tmp_path / name)[1]["projected_grads"]) for name in "abc"]
    assert counts[:2] == [1, 1] and counts[2] >= 8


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
    finetune(llama, tmp_path / "out", train=data, lr=0, steps=3, queries=5)
    first, *steps, last = read_log(tmp_path / "out")
    assert first["metrics"] == last["metrics"]
    assert all(len(line["projected_grads"]) == 5 and any(line["projected_grads"]) for line in steps)


def test_a_rate_that_diverges_backs_off_to_the_best_weights(
    cli, llama, data, tmp_path, monkeypatch
):
    monkeypatch.setattr(fast, "_AIMED_GAIN", 300.0)
    printed = cli(
        "train", model=llama, train=data, validation=data, output=tmp_path / "o", steps=80
    )
    assert "Going back to the weights of step 0" in printed.err
    result = json.loads((tmp_path / "o/result.json").read_text())
    rates = [line["lr"] for line in read_log(tmp_path / "o") if "lr" in line]
    assert rates[-1] == pytest.approx(rates[0] / 3 ** result["back_offs"] * (32 / 111) ** 0.5)
    assert (result["status"], result["best_step"]) == ("finished", 80)


def test_the_size_of_an_update_does_not_depend_on_the_scale_of_the_loss():
    def descend(scale):
        weight = torch.ones(5)
        optimizer = NormalizedOptimizer([weight], lr=0.1, queries=4)
        for _ in range(60):
            optimizer.step(lambda: scale * weight.double().square().sum())
        return weight

    torch.testing.assert_close(descend(1e-3), descend(1e3), atol=1e-3, rtol=0)
    assert descend(1.0).norm() < 0.5


def test_a_tuned_model_goes_on_from_where_it_is(data, tmp_path, monkeypatch):
    model, options = tiny_model(), {"tokenizer": tiny_tokenizer(), "train": data, "steps": 20}
    first = finetune(model, tmp_path / "a", validation=data, **options)
    before = bits(adapter_parameters(model))
    monkeypatch.delattr(CodeOptimizer, "calibrate")
    second = finetune(model, tmp_path / "b", validation=data, **options)
    assert second["initial_metrics"] == first["metrics"]
    assert second["metrics"]["loss"] < first["metrics"]["loss"]
    assert bits(adapter_parameters(model)) != before


def test_replay_visits_every_row_and_stays_near_the_newest():
    rows, replay = list(range(100)), Replay(visits=4, batches=2)
    batches = [replay.batch_at(rows, 10, 0, step) for step in range(40)]
    assert Counter(row for batch in batches[::4] for row in batch) == Counter(rows)
    assert set(batches[23]) <= {*batch_at(rows, 10, 0, 4), *batch_at(rows, 10, 0, 5)}
    assert {len(set(batch)) for batch in batches} == {10}


def test_a_step_that_is_not_finite_moves_nothing(llama, data, tmp_path, monkeypatch):
    measure = CodeStep.measure

    def poisoned(self, offsets, queries, ranks=None):
        for part in measure(self, offsets, queries, ranks):
            if ranks:  # calibration has none
                part.changes[0, 0] = torch.nan
            yield part

    monkeypatch.setattr(CodeStep, "measure", poisoned)
    assert finetune(llama, tmp_path / "out", train=data, steps=3)["skipped_steps"] == 3
    first, *_, last = read_log(tmp_path / "out")
    assert first["metrics"] == last["metrics"]

import csv
import json
import math

import datasets
import peft
import psutil
import pytest
import torch

from adazeta import adapter_parameters, finetune, load_adapters, remove_adapters
from adazeta.config_files import shipped_configs
from adazeta.data.example import Example
from adazeta.methods import registry
from adazeta.methods.losses import RowLoss
from adazeta.methods.plan import LR
from adazeta.models import loading as models
from adazeta.settings import METHODS
from adazeta.training.checkpoint import Progress
from adazeta.training.validation import Ranking
from tests.support import (
    bits,
    read_log,
    reviews,
    stock_loss,
    tiny_model,
    tiny_tokenizer,
    write_jsonl,
)

RATES = {"adazeta": 3e-3, "mezo-lora": 3e-3, "mezo": 1e-4, "sparse-mezo": 3e-4, "ft": 1e-3}


def evaluated(cli, **flags):
    return json.loads(cli("eval", json=True, **flags).out)


def test_the_zero_shot_loss_is_that_of_stock_logits(cli, llama, data):
    encode = tiny_tokenizer().encode
    examples = [
        Example(
            encode(f"{row['text']} It was"), [encode(w)[1:] for w in (" terrible", " great")], i % 2
        )
        for i, row in enumerate(reviews())
    ]
    found = evaluated(cli, model=llama, task="sst2", data=data)
    assert (found["examples"], list(found["metrics"])) == (40, ["accuracy", "macro_f1", "loss"])
    assert found["metrics"]["loss"] == pytest.approx(
        float(stock_loss(tiny_model(), examples)), abs=1e-5
    )


@pytest.mark.plots
def test_a_run_writes_its_files(cli, llama, data, tmp_path):
    out = tmp_path / "out"
    cli(
        "train",
        model=llama,
        train=data,
        output=out,
        steps=5,
        eval_every=2,
        queries=3,
        lr=1e-4,
        recipe="paper",
    )
    lines, result = read_log(out), json.loads((out / "result.json").read_text())
    assert [line["step"] for line in lines] == [0, 1, 2, 2, 3, 4, 4, 5, 5]
    assert (list(lines[1]), len(lines[1]["projected_grads"])) == (
        ["step", "loss", "projected_grads", "lr"],
        3,
    )
    validations = [line["metrics"] for line in lines if "metrics" in line]
    assert result["metrics"] == validations[-1]
    assert (result["steps"], result["settings"]["lr"]) == (5, 1e-4)
    assert 0 < result["seconds_per_step"] < result["train_seconds"]
    assert 1e8 < result["peak_memory_bytes"] <= psutil.virtual_memory().total
    assert result["rows"] == {"train": 40, "validation": 0}
    assert not (out / "README.md").exists()
    assert (out / "report.html").read_text().count("data:image/svg+xml") == 6


@pytest.mark.parametrize("kind", ["llama", "roberta", "headless"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_learns_and_eval_reads_it(method, kind, cli, model_folder, data, tmp_path):
    model = model_folder("bert", head="none") if kind == "headless" else model_folder(kind)
    out, lr = tmp_path / "out", RATES.get(method, 1e-2)
    options = {"recipe": "paper", "method": method, "lr": lr, "steps": 30, "eval_every": 10}
    result = finetune(model, out, train=data, validation=data, **options)
    assert result["metrics"]["loss"] < result["initial_metrics"]["loss"]
    assert result["engine"].startswith("lanes")
    again = evaluated(cli, model=model, adapter=out, data=data)
    assert again["metrics"] == pytest.approx(result["metrics"], abs=1e-5)


@pytest.mark.parametrize("method", ["adazeta", "mezo"])
def test_16_bit_runs_are_evaluated_as_they_were_trained(method, cli, llama, data, tmp_path):
    options = {"train": data, "validation": data, "dtype": "bfloat16", "steps": 10}
    options["eval_every"] = 10  # which of several validations is best depends on the rounding
    result = finetune(llama, tmp_path / "out", method=method, lr=RATES[method], **options)
    assert result["best_step"] == 10
    again = evaluated(cli, model=llama, adapter=tmp_path / "out", data=data)
    assert again["metrics"] == pytest.approx(result["metrics"], abs=1e-6)


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_peft_loads_the_lora_export(family, model_folder, data, tmp_path):
    finetune(
        model_folder(family),
        tmp_path / "out",
        train=data,
        method="mezo-lora",
        lr=1e-2,
        steps=20,
        validation=data,
    )
    ids = torch.tensor([[5, 6, 7]])
    ours = load_adapters(tiny_model(family), tmp_path / "out")(ids).logits
    theirs = peft.PeftModel.from_pretrained(tiny_model(family), tmp_path / "out/peft")(ids).logits
    torch.testing.assert_close(ours, theirs)
    assert (ours - tiny_model(family)(ids).logits).abs().max() > 1e-2


def test_a_loaded_model_and_a_dataset_from_python(tmp_path):
    model, dataset = tiny_model(), datasets.Dataset.from_list(reviews())
    finetune(
        model, tmp_path, tokenizer=tiny_tokenizer(), train=dataset, steps=6, eval_every=1, lr=0.02
    )
    assert bits(adapter_parameters(model)) == bits(
        adapter_parameters(load_adapters(tiny_model(), tmp_path))
    )
    with pytest.raises(TypeError, match="no setting 'learning_rate'"):
        finetune(model, tmp_path, learning_rate=1)


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_backends_take_the_same_steps(recipe, llama, data, tmp_path):
    for name in ("reference", "native"):
        result = finetune(
            llama, tmp_path / name, train=data, steps=3, backend=name, device="cpu", recipe=recipe
        )
        assert result["backend"] == name
    ours, theirs = (read_log(tmp_path / name)[3] for name in ("reference", "native"))
    assert ours["loss"] == pytest.approx(theirs["loss"], abs=1e-5)
    assert ours["projected_grads"] == pytest.approx(theirs["projected_grads"], abs=2e-3)


def test_a_rate_of_zero_measures_without_moving_and_queries_grow(llama, data, tmp_path):
    finetune(llama, tmp_path / "out", train=data, recipe="paper", lr=0, batch_size=64, steps=8)
    first, *steps, last = read_log(tmp_path / "out")
    assert first["metrics"] == last["metrics"]
    assert [len(line["projected_grads"]) for line in steps] == [1] * 7 + [2]


def test_a_time_limit_counts_validation_too(llama, data, tmp_path, slow_clock):
    result = finetune(llama, tmp_path / "out", train=data, validation=reviews(400), max_seconds=60)
    assert 57 <= result["train_seconds"] <= 60
    assert result["rows"]["validation"] == 24
    rates = [line["lr"] for line in read_log(tmp_path / "out") if "lr" in line]
    paces = [rate / LR for rate in rates]
    assert (paces[len(paces) // 2], paces[-1] < 0.2) == (pytest.approx(0.5, abs=0.1), True)


@pytest.mark.parametrize("objective", ["accuracy", "f1"])
def test_training_on_a_metric(objective, llama, data, tmp_path):
    options = {
        "objective": objective,
        "steps": 40,
        "eval_every": 5,
        "queries": 4,
        "eps": 0.1,
        "recipe": "paper",
        "lr": 0.01,
    }
    options["labels"] = "negative=positive,positive=negative"  # by chance it starts at 92% else
    result = finetune(llama, tmp_path / "out", train=data, validation=data, **options)
    assert result["metrics"][objective] > result["initial_metrics"][objective]
    assert all(0 <= line["loss"] <= 1 for line in read_log(tmp_path / "out") if "loss" in line)


def test_training_on_the_f1_of_generated_text(tmp_path):
    model, tokenizer = tiny_model(), tiny_tokenizer()
    words = [tokenizer.encode(word)[1] for word in (" good", " bad")]
    model.lm_head.bias = torch.nn.Parameter(torch.zeros(model.config.vocab_size))
    model.lm_head.bias.data[words] = 30.0  # a probe can only find an answer that is near
    rows = [{"prompt": f"{i}", "completion": "good"} for i in range(8)]
    options = {"train": rows, "validation": rows, "objective": "f1", "max_new_tokens": 1}
    options |= {"steps": 30, "eval_every": 10, "queries": 4, "eps": 0.1}
    result = finetune(model, tmp_path, tokenizer=tokenizer, **options)
    assert result["metrics"]["f1"] >= result["initial_metrics"]["f1"] + 0.25
    losses = [line["loss"] for line in read_log(tmp_path) if "loss" in line]
    assert sum(losses[-10:]) < sum(losses[:10])


def chat(i):
    return {
        "messages": [{"role": "user", "content": "x" * i}, {"role": "assistant", "content": "ok"}]
    }


@pytest.mark.parametrize(
    "record",
    [
        chat,
        lambda i: {"prompt": "x" * i, "completion": "ok"},
        lambda i: {
            "question": "x" * i,
            "choices": ["ok", "not at all"][:: (-1) ** i],
            "label": "ok",
        },
    ],
)
def test_other_kinds_of_data_are_learned_and_predicted(record, cli, llama, tmp_path):
    data = write_jsonl(tmp_path / "rows.jsonl", map(record, range(1, 11)))
    finetune(llama, tmp_path / "out", train=data, method="ft", lr=1e-2, steps=40, max_new_tokens=6)
    cli(
        "predict",
        model=llama,
        adapter=tmp_path / "out",
        data=data,
        output=tmp_path / "p.json",
        max_new_tokens=6,
    )
    assert [row["prediction"] for row in json.loads((tmp_path / "p.json").read_text())] == [
        "ok"
    ] * 10


def test_batched_generation_is_one_row_at_a_time(cli, llama, tmp_path):
    prompts, tokenizer, model = (
        ["a", "a much longer prompt", "mid one"],
        tiny_tokenizer(),
        tiny_model(),
    )
    data = write_jsonl(tmp_path / "rows.jsonl", [{"prompt": prompt} for prompt in prompts])
    cli("predict", model=llama, data=data, output=tmp_path / "p.jsonl", max_new_tokens=5)
    for prompt, line in zip(prompts, (tmp_path / "p.jsonl").read_text().split("\n"), strict=False):
        ids = torch.tensor([tokenizer.encode(prompt)])
        alone = model.generate(ids, max_new_tokens=5, do_sample=False, use_cache=False)[
            0, ids.shape[1] :
        ]
        assert json.loads(line)["prediction"] == tokenizer.decode(alone, skip_special_tokens=True)


@pytest.mark.plots
def test_predictions_keep_order_spelling_and_text(cli, llama, tmp_path):
    names = {"negative": "Negative", "positive": "=<b>Up</b>"}
    data = write_jsonl(tmp_path / "a.jsonl", [r | {"label": names[r["label"]]} for r in reviews()])
    out, prompt = tmp_path / "<i>out", "<script>{text}"
    cli("train", model=llama, train=data, output=out, method="ft", lr=3e-3, steps=60, prompt=prompt)
    texts = ["=1+1 a good film", "007 a bad film", "@x, a good film", "None a bad film"]
    (tmp_path / "new.csv").write_text("Text\n" + "\n".join(texts))
    cli("predict", model=llama, adapter=out, data=tmp_path / "new.csv", output=tmp_path / "p.csv")
    rows = list(csv.DictReader((tmp_path / "p.csv").open()))
    assert [row["text"] for row in rows] == [f"'{texts[0]}", texts[1], f"'{texts[2]}", texts[3]]
    assert [row["prediction"] for row in rows] == ["'=<b>Up</b>", "Negative"] * 2
    assert all(0.5 <= float(row["probability"]) <= 1 for row in rows)
    cli("report", out, out, output=tmp_path / "both.html")
    for page in ((out / "report.html").read_text(), (tmp_path / "both.html").read_text()):
        assert "&lt;script&gt;{text}" in page
        assert not any(text in page for text in ("<script", "<i>out", "http"))


def test_shots_go_before_each_row(cli, llama, data, tmp_path):
    one = write_jsonl(tmp_path / "one.jsonl", [{"text": "dull", "label": 0}])
    shots = evaluated(cli, model=llama, task="sst2", data=data, shots=1, train=one)
    spelled = evaluated(
        cli, model=llama, task="sst2", data=data, prompt="dull It was terrible\\n\\n{text} It was"
    )
    assert shots == spelled != evaluated(cli, model=llama, task="sst2", data=data)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("config", shipped_configs())
def test_the_papers_configs_run_on_a_miniature(config, method, cli, model_folder, tmp_path):
    encoder, out = config.startswith("roberta"), tmp_path / "out"
    data = write_jsonl(tmp_path / "rows.jsonl", reviews(70))
    model = model_folder("roberta" if encoder else "llama")
    cli(
        "train",
        config=config,
        model=model,
        task="sst2",
        train=data,
        method=method,
        steps=1,
        output=out,
    )
    result = json.loads((out / "result.json").read_text())
    assert (result["steps"], result["rows"]["train"]) == (1, 32 if encoder else 47)
    assert result["settings"]["lr"] == {"sparse-mezo": 1e-5, "ft": 1e-6, "mezo-lora": 1e-4}.get(
        method, registry.METHODS["paper" if method == "adazeta" else method].defaults.lr
    )


def test_a_step_that_is_not_finite_is_skipped_and_counted(llama, data, tmp_path, monkeypatch):
    original, calls = RowLoss.closure, []

    def closure(*args):
        calls.append(1)
        return (lambda: math.nan) if len(calls) == 2 else original(*args)

    monkeypatch.setattr(RowLoss, "closure", closure)
    result = finetune(llama, tmp_path / "out", train=data, steps=4, recipe="paper")
    assert (result["skipped_steps"], result["status"]) == (1, "finished")
    assert [line["loss"] is None for line in read_log(tmp_path / "out")[1:5]] == [
        False,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("recipe", "lr"), [("paper", 3), ("paper", 1e4), ("paper", 1e30), ("fast", 1e4), ("fast", 1e30)]
)
def test_a_diverged_run_fails_and_keeps_its_best(recipe, lr, cli, llama, data, tmp_path):
    out = tmp_path / "out"
    flags = {"train": data, "validation": data, "recipe": recipe, "lr": lr, "steps": 60}
    printed = cli("train", model=llama, output=out, code=1, **flags)
    assert "diverged" in printed.err
    assert "smaller --lr" in printed.err
    result = json.loads((out / "result.json").read_text())
    assert result["status"] == "diverged"
    assert evaluated(cli, model=llama, adapter=out, data=data)["metrics"] == pytest.approx(
        result["metrics"]
    )


def test_a_stalled_run_warns(cli, llama, data, tmp_path):
    printed = cli(
        "train", model=llama, train=data, output=tmp_path / "out", lr=1e-30, steps=6, eval_every=1
    )
    assert "stalled" in printed.err


def test_labels_in_another_order_keep_their_outputs(cli, llama, data, tmp_path):
    finetune(llama, tmp_path / "out", train=data, method="linear-probe", lr=1e-2, steps=30)
    flags = {"model": llama, "adapter": tmp_path / "out", "data": data}
    assert evaluated(cli, labels="positive,negative", **flags) == evaluated(cli, **flags)
    assert "was trained on" in cli("eval", labels="negative,positive,other", code=2, **flags).err


@pytest.mark.parametrize("name", ["native", "widened", "torch"])
def test_only_16_bit_arithmetic_makes_auto_narrow_a_model(name, monkeypatch):
    slow = dict.fromkeys(["native", "widened", "torch"], 1.0)
    rates = {torch.float32: slow, torch.bfloat16: slow | {name: 2.0}}
    monkeypatch.setattr(models, "cpu_rates", lambda dtype, backend: rates[dtype])
    chosen = models.fast_dtype(torch.float32, torch.device("cpu"), "auto")
    assert chosen == (torch.bfloat16 if name == "torch" else torch.float32)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"method": "lora"}),
        ({}, {"recipe": "paper"}),
        ({}, {"method": "mezo"}),
        ({}, {"rank": 3}),
        ({"recipe": "paper"}, {}),
        ({"method": "lora"}, {"method": "mezo-lora"}),
        ({"method": "mezo-lora"}, {}),
        ({"recipe": "paper"}, {"recipe": "paper", "rank": 3}),
        ({"recipe": "paper"}, {"recipe": "paper", "bottleneck": 8}),
        ({"method": "lora"}, {"method": "lora", "target_modules": "k_proj"}),
    ],
)
def test_a_second_run_does_not_take_adapters_that_it_did_not_ask_for(first, second, data, tmp_path):
    model, options = tiny_model(), {"tokenizer": tiny_tokenizer(), "train": data, "steps": 1}
    finetune(model, tmp_path / "first", **options, **first)
    before = bits(adapter_parameters(model))
    with pytest.raises(ValueError, match="remove_adapters"):
        finetune(model, tmp_path / "second", **options, **second)
    assert bits(adapter_parameters(model)) == before
    again = finetune(remove_adapters(model), tmp_path / "second", **options, **second)
    fresh = finetune(tiny_model(), tmp_path / "fresh", **options, **second)
    assert again["metrics"] == fresh["metrics"]


@pytest.mark.parametrize(("accuracy", "is_kept"), [(0.85, True), (0.8, False)])
def test_a_clearly_better_accuracy_beats_step_0_whatever_its_loss(accuracy, is_kept):
    first = {"accuracy": 0.78, "loss": 0.4}
    progress = Progress(best_step=0, best_metrics=first, initial_metrics=first)
    ranking = Ranking("loss", heeds_accuracy=True)
    assert ranking.is_new_best({"accuracy": accuracy, "loss": 1.5}, progress, 32) == is_kept


@pytest.mark.parametrize(
    ("first", "later", "rows", "is_kept"),
    [
        (0.97, 0.91, 32, True),
        (0.97, 0.81, 32, False),
        (0.97, 0.91, 500, False),
        (0.6, 0.6, 32, False),
    ],
)
def test_rows_too_easy_to_show_a_gain_do_not_cost_a_run_its_weights(first, later, rows, is_kept):
    untrained = {"accuracy": first, "loss": 0.2}
    progress = Progress(best_step=0, best_metrics=untrained, initial_metrics=untrained)
    ranking = Ranking("loss", heeds_accuracy=True)
    assert ranking.is_new_best({"accuracy": later, "loss": 0.25}, progress, rows) == is_kept
    assert not ranking.is_new_best(untrained, progress, rows)

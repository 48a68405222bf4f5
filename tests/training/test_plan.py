"""What a run with no flags chooses: its rows, its length, and the weights that it keeps."""

import json

import pytest
import torch
import transformers

from adazeta import ZOTrainer, finetune
from adazeta.methods.losses import RowLoss
from adazeta.optim.adam import Adam
from tests.data.samples import ASK, REPLY, fill, says
from tests.support import read_log, reviews, tiny_model, tiny_tokenizer, write_jsonl

CHATS = fill({"messages": [says("user", ASK), says("assistant", REPLY)]})


def noise(count):
    """Rows whose labels cannot be told from their texts."""
    labels = torch.randint(2, (count,), generator=torch.Generator().manual_seed(0)).tolist()
    return [
        {"text": f"film {at}", "label": ("negative", "positive")[bit]}
        for at, bit in enumerate(labels)
    ]


def test_the_plan_is_shown_by_a_dry_run_and_before_step_0_and_is_stored(cli, llama, data, tmp_path):
    flags = {"model": llama, "train": data, "steps": 2}
    planned = json.loads(cli("train", dry_run=True, **flags).out)["plan"]
    said = cli("train", output=tmp_path / "out", **flags).err.partition("step 0")[0]
    assert f"batch: {planned['batch_size']} rows" in said
    assert "weights kept: the last" in said
    assert json.loads((tmp_path / "out/result.json").read_text())["plan"] == planned


def test_a_resumed_run_keeps_its_plan_when_the_defaults_have_changed(llama, tmp_path, monkeypatch):
    flags = {"train": CHATS, "max_new_tokens": 1}
    whole = finetune(llama, tmp_path / "whole", steps=6, **flags)
    finetune(llama, tmp_path / "parts", steps=3, **flags)
    monkeypatch.setattr("adazeta.methods.plan.LR", 1.0)
    monkeypatch.setattr("adazeta.methods.plan._MAX_ROWS", 1)
    monkeypatch.setattr("adazeta.methods.plan._GENERAL_BY_HEART", (2.0, 9.0))
    parts = finetune(llama, tmp_path / "parts", steps=6, resume=True, **flags)
    assert (parts["plan"], parts["metrics"]) == (whole["plan"], whole["metrics"])


def test_a_small_file_is_trained_on_whole_and_keeps_its_last_weights(llama, tmp_path):
    result = finetune(llama, tmp_path, train=noise(30))
    assert (result["rows"], result["rows_seen"]) == ({"train": 30, "validation": 0}, 30)
    assert (result["best_step"], result["plan"]["scored_rows"]) == (result["steps"], "training")
    assert result["metrics"]["accuracy"] > 0.9


@pytest.mark.parametrize(("rows", "best_step"), [(15, 2), (16, 1)])
def test_a_handful_of_rows_never_picks_the_weights(rows, best_step, llama, tmp_path, monkeypatch):
    scripted = [{"accuracy": 1 - loss, "loss": loss} for loss in (0.7, 0.1, 0.6)]
    monkeypatch.setattr("adazeta.training.validation.summarize_by_file", lambda *_: scripted.pop(0))
    flags = {"train": reviews(), "validation": noise(rows) * 2, "steps": 2, "eval_every": 1}
    assert finetune(llama, tmp_path, **flags)["best_step"] == best_step


def test_every_row_of_a_large_file_is_seen(llama, tmp_path, monkeypatch):
    monkeypatch.setattr("adazeta.methods.plan._USUAL_STEPS", 5)
    seen, examples = set(), RowLoss.examples
    monkeypatch.setattr(
        RowLoss,
        "examples",
        lambda own, rows: seen.update(r.number for r in rows) or examples(own, rows),
    )
    result = finetune(llama, tmp_path, train=noise(1200))
    assert len(seen) == result["rows"]["train"] == 1080
    assert result["rows_seen"] == min(result["best_step"] * result["plan"]["batch_size"], 1080)


def test_a_mix_lasts_until_its_slowest_file_has_been_seen(llama):
    flags = {"train": [noise(40), reviews(10)], "mix": "1,3", "batch_size": 4, "dry_run": True}
    assert finetune(llama, "unused", **flags)["plan"]["steps_per_epoch"] == 40


def test_a_run_ends_soon_after_its_task_is_learned(tmp_path):
    model = tiny_model()
    model.lm_head.weight.data *= 8  # or no state makes it sure of an answer
    result = finetune(model, tmp_path, tokenizer=tiny_tokenizer(), train=reviews(3000))
    assert (result["ended"], result["metrics"]["accuracy"]) == ("learned", 1)
    assert result["steps"] <= 60 < result["plan"]["steps_per_epoch"]


@pytest.mark.parametrize("flags", [{"lr": 0}, {"steps": 0}, {"max_seconds": 1e-3}, {}], ids=str)
def test_a_run_that_learned_nothing_replaces_none_and_is_not_exported(flags, cli, llama, tmp_path):
    swapped = [
        {"text": row["text"], "label": other["label"]}
        for row, other in zip(reviews(), reviews(41)[1:], strict=True)
    ]
    finetune(llama, good := tmp_path / "good", train=reviews(), steps=30)
    before = {path.name: path.read_bytes() for path in good.iterdir()}
    flags = {"train": reviews(), "validation": swapped, "steps": 30} | flags
    if "lr" not in flags:  # from weights that are right on those rows, any step is a loss
        finetune(llama, tmp_path / "start", train=swapped, steps=30)
        flags["adapter"] = tmp_path / "start"
    assert finetune(llama, good, overwrite=True, **flags)["status"] == "untrained"
    assert {path.name: path.read_bytes() for path in good.iterdir()} == before
    finetune(llama, tmp_path / "new", **flags)
    for format in "merged", "peft", "adazeta":
        given = {"adapter": tmp_path / "new", "format": format, "output": tmp_path / "out"}
        assert "learned nothing" in cli("export", model=llama, code=2, **given).err


@pytest.mark.parametrize(
    ("family", "options", "flags"),
    [
        ("falcon", {"usual": False}, {}),
        ("llama", {}, {"target_modules": "mlp"}),
        ("llama", {}, {"target_modules": "lm_head"}),
    ],
)
def test_the_default_takes_gradients_where_the_engine_has_none(family, options, flags, tmp_path):
    flags |= {"tokenizer": tiny_tokenizer(), "train": CHATS, "steps": 20, "max_new_tokens": 1}
    result = finetune(tiny_model(family, **options), tmp_path, **flags)
    assert (result["engine"], result["settings"]["recipe"]) == ("plain", "fast")
    assert not any(line.get("projected_grads") for line in read_log(tmp_path))
    assert result["metrics"]["loss"] < result["initial_metrics"]["loss"] - 0.5


@pytest.mark.parametrize("kind", ["chats", "pairs", "reward"])
def test_autograd_takes_the_steps_that_the_engine_takes(kind, tmp_path):
    flags = {
        "chats": {"train": CHATS},
        "pairs": {"train": fill({"prompt": ASK, "chosen": REPLY, "rejected": "No."})},
        "reward": {
            "train": fill({"prompt": ASK}),
            "reward": lambda completion_ids: [sum(ids) / 1000 for ids in completion_ids],
        },
    }[kind] | {"tokenizer": tiny_tokenizer(), "steps": 6, "max_new_tokens": 3}
    hooked = tiny_model()
    hooked.model.layers[0].register_forward_hook(lambda *args: None)  # the engine refuses that
    results = [
        finetune(m, tmp_path / str(at), **flags) for at, m in enumerate([tiny_model(), hooked])
    ]
    assert [result["engine"] == "plain" for result in results] == [False, True]
    ours, plain = ([line.get("loss") for line in read_log(tmp_path / at)] for at in "01")
    assert plain == pytest.approx(ours, abs=2e-3)


def test_the_fast_trainer_descends_on_the_loss_that_it_logs(tmp_path, monkeypatch):
    ids = torch.randint(3, 300, (4, 12))
    labels = ids.masked_fill(torch.arange(12) < torch.tensor([[1], [3], [9], [11]]), -100)
    rows = [
        {"input_ids": a, "labels": b} for a, b in zip(ids.tolist(), labels.tolist(), strict=True)
    ]
    options = {"max_steps": 1, "per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}
    arguments = transformers.TrainingArguments(str(tmp_path), use_cpu=True, **options)
    trainer = ZOTrainer(model := tiny_model(), arguments, train_dataset=rows, recipe="fast")
    found = []

    def noting(own, gradient, multiplier):
        found.append((own.tensors, gradient.clone()))
        return torch.zeros(())

    monkeypatch.setattr(Adam, "apply", noting)
    logged = trainer.train().training_loss
    ((tensors, gradient),) = found
    for tensor in tensors:
        tensor.requires_grad_()
    loss = model(input_ids=ids, labels=labels).loss
    expected = torch.cat([each.flatten() for each in torch.autograd.grad(loss, tensors)])
    assert logged == pytest.approx(loss.item(), abs=1e-5)
    torch.testing.assert_close(gradient, expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("first", "rows", "is_templated"),
    [
        (CHATS, {"prompt": "The THING is", "chosen": " here", "rejected": " gone"}, True),
        (CHATS, {"prompt": ASK, "completion": REPLY}, True),
        (
            fill({"prompt": ASK, "completion": REPLY}),
            {"prompt": ASK, "chosen": "A", "rejected": "B"},
            False,
        ),
        (None, {"prompt": ASK, "chosen": REPLY, "rejected": "No."}, True),
        (None, {"prompt": "The THING is", "chosen": " here", "rejected": " gone"}, False),
        (None, {"prompt": ASK, "completion": REPLY}, False),
    ],
)
def test_text_prompts_are_read_as_the_model_is_served(
    first, rows, is_templated, cli, llama, tmp_path
):
    flags = {"max_new_tokens": 1, "train": write_jsonl(tmp_path / "rows.jsonl", fill(rows))}
    if first:
        finetune(llama, tmp_path / "first", train=first, steps=2, max_new_tokens=1)
        flags["adapter"] = tmp_path / "first"
    read = finetune(llama, "unused", dry_run=True, **flags)["examples"][0]["input"]
    assert read.endswith("<s>assistant\n") == is_templated
    finetune(llama, tmp_path / "out", steps=2, **flags)
    result = finetune(llama, tmp_path / "out", steps=4, resume=True, **flags)
    given = {"adapter": tmp_path / "out", "data": flags["train"], "max_new_tokens": 1}
    again = json.loads(cli("eval", model=llama, json=True, **given).out)
    assert again["metrics"]["loss"] == pytest.approx(result["metrics"]["loss"], abs=1e-4)


def test_preferences_keep_the_chosen_answers_likely(llama, tmp_path):
    rows = fill({"prompt": ASK, "chosen": REPLY, "rejected": "It is in the sea."})
    flags = {"train": rows, "steps": 40, "max_new_tokens": 1}
    ours, plain = (finetune(llama, tmp_path / str(w), sft_weight=w, **flags) for w in (None, 0))
    assert ours["metrics"]["chosen_loss"] < ours["initial_metrics"]["chosen_loss"] - 0.5
    assert ours["metrics"]["chosen_loss"] < plain["metrics"]["chosen_loss"] - 0.5


def test_a_run_on_a_reward_ends_once_its_answers_earn_the_most(llama, tmp_path):
    def is_allowed(completion_ids):
        return [float(tokens[0] % 8 != 0) for tokens in completion_ids]

    rows = [{"prompt": f"Number {number}:"} for number in range(400)]
    result = finetune(llama, tmp_path, train=rows, reward=is_allowed, max_new_tokens=1)
    assert (result["ended"], result["metrics"]["reward"]) == ("learned", 1)
    assert result["best_step"] == result["steps"] < 100  # an epoch has 90

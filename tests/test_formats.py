"""What earlier releases stored must open whole. The fixtures are never regenerated."""

import json
import shutil

import pytest
import torch
import transformers
from safetensors.torch import load_file
from torch import nn

from adazeta import FusedTTAdapter, ZOTrainer, finetune, load_adapters
from adazeta.nn.record import read_record
from adazeta.nn.storage import adapter_state
from adazeta.training.checkpoint import read_checkpoint
from tests.support import ROOT, read_log

FIXTURES = ROOT / "tests/fixtures/format-1"
BASE, DATA = FIXTURES / "base", FIXTURES / "rows.jsonl"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
RUNS = ["adazeta", "fast", "aimed", "lora", "mezo", "linear-probe"]  # one of each kind
CODE_RUNS = ["fast", "aimed"]  # format 1's fast recipe, whose rule has been replaced
FORMAT_2 = ROOT / "tests/fixtures/format-2"
FORMAT_3 = ROOT / "tests/fixtures/format-3"
FORMAT_4 = ROOT / "tests/fixtures/format-4"


def assert_has(metrics, released):
    assert {name: metrics[name] for name in released} == pytest.approx(released, abs=1e-5)


@pytest.mark.parametrize("method", RUNS)
def test_format_1_adapters_give_their_loss(method, cli):
    printed = cli("eval", model=BASE, adapter=FIXTURES / method, data=DATA, json=True)
    assert_has(json.loads(printed.out)["metrics"], EXPECTED[method]["metrics"])


@pytest.mark.parametrize("method", [name for name in RUNS if name not in CODE_RUNS])
def test_format_1_checkpoints_go_on_as_they_would_have(method, cli, tmp_path):
    out = shutil.copytree(FIXTURES / method, tmp_path / "out")
    flags = {"model": BASE, "train": DATA, "validation": DATA, "recipe": "paper", "output": out}
    flags |= {"method": method, **EXPECTED[method]["flags"]}
    cli("train", steps=4, resume=True, **flags)
    losses = [line["loss"] for line in read_log(out) if "loss" in line]
    assert losses == pytest.approx(EXPECTED[method]["losses"], abs=1e-4)


@pytest.mark.parametrize("method", CODE_RUNS)
def test_format_1_fast_checkpoints_go_on_from_their_weights(method, cli, tmp_path):
    out = shutil.copytree(FIXTURES / method, tmp_path / "out")
    flags = {"model": BASE, "train": DATA, "validation": DATA, "output": out, "resume": True}
    flags |= EXPECTED[method]["flags"]
    assert "earlier release" in cli("train", steps=6, **flags).err
    assert "earlier release" not in cli("train", steps=30, **flags).err
    losses = [line["loss"] for line in read_log(out) if "loss" in line]
    assert losses[:3] == pytest.approx(EXPECTED[method]["losses"][:3], abs=1e-4)
    assert max(losses[3:]) < losses[2]  # nothing that it had learned is lost
    scored = json.loads(cli("eval", model=BASE, adapter=out, data=DATA, json=True).out)
    assert scored["metrics"]["loss"] < 0.9 * EXPECTED[method]["metrics"]["loss"]


def test_a_format_1_fast_run_that_goes_no_further_keeps_its_best_weights(cli, tmp_path):
    out = shutil.copytree(FIXTURES / "fast", tmp_path / "out")
    flags = {"train": DATA, "validation": DATA, "test": DATA, **EXPECTED["fast"]["flags"]}
    result = finetune(BASE, out, steps=2, resume=True, **flags)
    assert_has(result["test_metrics"], EXPECTED["fast"]["metrics"])


def test_a_model_with_format_1_fast_adapters_trains_on(tmp_path):
    model = transformers.AutoModelForCausalLM.from_pretrained(BASE)
    options = {"tokenizer": transformers.AutoTokenizer.from_pretrained(BASE), "steps": 8}
    load_adapters(model, FIXTURES / "aimed")
    result = finetune(model, tmp_path, train=DATA, validation=DATA, **options)
    assert_has(result["initial_metrics"], EXPECTED["aimed"]["metrics"])
    assert result["metrics"]["loss"] < result["initial_metrics"]["loss"]


def test_a_format_1_lora_run_keeps_the_default_rate_that_it_had(cli, tmp_path):
    out = shutil.copytree(FIXTURES / "lora-default", tmp_path / "out")
    cli(
        "train",
        model=BASE,
        train=DATA,
        validation=DATA,
        method="lora",
        steps=4,
        output=out,
        resume=True,
    )
    assert [line["lr"] for line in read_log(out) if "lr" in line] == [5e-4] * 4


def test_a_format_2_run_gives_its_loss_and_goes_on_from_its_weights(cli, tmp_path):
    expected = json.loads((FORMAT_2 / "expected.json").read_text())
    out = shutil.copytree(FORMAT_2 / "fast", tmp_path / "out")
    printed = cli("eval", model=BASE, adapter=out, data=DATA, json=True)
    assert_has(json.loads(printed.out)["metrics"], expected["metrics"])
    cli("train", model=BASE, train=DATA, validation=DATA, rank=2, steps=6, output=out, resume=True)
    losses = [line["loss"] for line in read_log(out) if "loss" in line]
    assert losses[:4] == pytest.approx(expected["losses"][:4], abs=1e-4)
    assert losses[5] < losses[4] < losses[3]


def test_a_format_3_run_gives_its_loss_and_goes_on_as_it_would_have(cli, tmp_path):
    expected = json.loads((FORMAT_3 / "expected.json").read_text())
    out = shutil.copytree(FORMAT_3 / "fast", tmp_path / "out")
    printed = cli("eval", model=BASE, adapter=out, data=DATA, json=True)
    assert_has(json.loads(printed.out)["metrics"], expected["metrics"])
    cli("train", model=BASE, train=DATA, validation=DATA, rank=2, steps=6, output=out, resume=True)
    losses = [line["loss"] for line in read_log(out) if "loss" in line]
    assert losses == pytest.approx(expected["losses"], abs=1e-4)


@pytest.mark.parametrize("name", ["forward", "forward-tail"])
def test_a_format_3_forward_run_goes_on_from_its_weights(name, tmp_path, caplog):
    flags = json.loads((FORMAT_3 / name / "expected.json").read_text())["flags"]
    out, rows = (
        shutil.copytree(FORMAT_3 / name, tmp_path / "out"),
        {"train": DATA, "validation": DATA},
    )
    stored = read_checkpoint(out / "checkpoint.safetensors")
    earlier = [line for line in read_log(out) if "loss" in line]
    finetune(BASE, out, steps=stored.progress.step + 5, resume=True, **rows, **flags)
    assert "stepped by another rule" in caplog.text
    log, now = read_log(out), read_checkpoint(out / "checkpoint.safetensors").weights
    assert [line for line in log if "loss" in line][:-5] == earlier
    assert all(now[key].equal(t) != key.endswith(".3") for key, t in stored.weights.items())
    assert log[-1]["metrics"]["loss"] < stored.progress.best_metrics["loss"]


def test_a_format_3_second_round_goes_on_as_it_would_have(tmp_path):
    """It began from an adapter, which is the reference of its preferences."""
    name, data = "second-round", FORMAT_3 / "pairs.jsonl"
    expected = json.loads((FORMAT_3 / name / "expected.json").read_text())
    out = shutil.copytree(FORMAT_3 / name, tmp_path / "out")
    finetune(BASE, out, train=data, validation=data, steps=6, resume=True, **expected["flags"])
    losses = [line["loss"] for line in read_log(out) if "loss" in line]
    assert losses == pytest.approx(expected["losses"], abs=1e-4)


def test_format_3_linear_trains_give_their_loss(cli):
    expected = json.loads((FORMAT_3 / "linear-tt/expected.json").read_text())
    printed = cli("eval", model=BASE, adapter=FORMAT_3 / "linear-tt", data=DATA, json=True)
    assert_has(json.loads(printed.out)["metrics"], expected["metrics"])


def test_format_3_layers_that_were_placed_by_hand():
    model = load_adapters(nn.Sequential(FusedTTAdapter(12, 4, 2)), FORMAT_3 / "placed")
    expected = json.loads((FORMAT_3 / "placed/expected.json").read_text())
    assert model(torch.arange(12.0)).tolist() == pytest.approx(expected, abs=1e-5)


def test_a_format_1_trainer_checkpoint(tmp_path):
    folder = FIXTURES / "trainer"
    model = load_adapters(transformers.AutoModelForCausalLM.from_pretrained(BASE), folder)
    stored = load_file(folder / "adapters.safetensors")
    assert all(tensor.equal(stored[name]) for name, tensor in adapter_state(model).items())
    arguments = transformers.TrainingArguments(str(tmp_path), **EXPECTED["trainer"]["arguments"])
    trainer = ZOTrainer(model, arguments, train_dataset=EXPECTED["trainer"]["rows"])
    trainer.train(resume_from_checkpoint=str(folder))
    losses = [line["loss"] for line in trainer.state.log_history if "loss" in line]
    assert losses == pytest.approx(EXPECTED["trainer"]["losses"], abs=1e-4)


DEEP = FIXTURES / "deep-base"  # four blocks: a window, or a range of blocks, shows only on these
DEEP_RUNS = [
    *(FIXTURES / "deep-fast", FORMAT_2 / "deep-fast", FORMAT_2 / "deep-probing"),
    *(FORMAT_3 / name for name in ("deep-fast", "deep-probing", "deep-plain-lora")),
    *(FORMAT_4 / name for name in ("deep-fast", "deep-forward")),
]


def expectation(folder):
    expected = json.loads((folder / "expected.json").read_text())
    expected["flags"].pop("plain_lora", None)
    return expected


@pytest.mark.parametrize("run", DEEP_RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_runs_on_four_blocks_open_resume_and_start_new_runs(run, cli, tmp_path):
    expected, rows = expectation(run), {"train": DATA, "validation": DATA}
    printed = cli("eval", model=DEEP, adapter=run, data=DATA, json=True)
    assert_has(json.loads(printed.out)["metrics"], expected["metrics"])

    second = finetune(DEEP, tmp_path / "second", adapter=run, steps=8, **rows)
    assert_has(second["initial_metrics"], expected["metrics"])
    assert read_record(tmp_path / "second").window == read_record(run).window

    out, flags = shutil.copytree(run, tmp_path / "out"), rows | expected["flags"]
    assert_has(
        finetune(DEEP, out, steps=3, resume=True, test=DATA, **flags)["test_metrics"],
        expected["metrics"],
    )
    resumed = finetune(DEEP, out, steps=40, resume=True, **flags)
    assert resumed["metrics"]["loss"] < expected["metrics"]["loss"]
    again = json.loads(cli("eval", model=DEEP, adapter=out, data=DATA, json=True).out)
    assert_has(again["metrics"], resumed["metrics"])


@pytest.mark.parametrize("release", [FORMAT_2, FORMAT_3, FORMAT_4], ids=lambda folder: folder.name)
def test_a_fast_trainers_checkpoint_resumes_on_its_own_layers(release, tmp_path):
    folder = release / "deep-trainer"
    expected = json.loads((folder / "expected.json").read_text())
    arguments = transformers.TrainingArguments(str(tmp_path), **expected["arguments"])
    model = transformers.AutoModelForCausalLM.from_pretrained(DEEP)
    trainer = ZOTrainer(model, arguments, train_dataset=EXPECTED["trainer"]["rows"], recipe="fast")
    trainer.train(resume_from_checkpoint=str(folder))
    losses = [line["loss"] for line in trainer.state.log_history if "loss" in line]
    assert (len(losses), losses[:3]) == (4, pytest.approx(expected["losses"][:3], abs=1e-4))
    stored, now = load_file(folder / "adapters.safetensors"), adapter_state(model)
    assert stored.keys() == now.keys()
    assert not all(stored[name].equal(now[name]) for name in stored)

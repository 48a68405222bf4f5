"""Whole commands on a pretended GPU: no operation mixes devices, and no step waits for it."""

import itertools
import json

import pytest
import torch

from adazeta.methods.method import PendingReport
from adazeta.optim.adam import Adam
from adazeta.training.loop import Loop
from tests.pretend import PretendDevice
from tests.support import read_log, reviews, write_jsonl

WRITTEN = [{"prompt": row["text"], "completion": f" It was {row['label']}"} for row in reviews(6)]


@pytest.fixture
def pretend(monkeypatch):
    """Its `steps` has, for each step, the reads that were made while it was being queued."""
    device, launch = PretendDevice(), Loop._launch
    device.steps = []

    def watched(loop):
        before = len(device.reads)
        report = launch(loop)
        device.steps.append(device.reads[before:])
        return report

    monkeypatch.setattr(Loop, "_launch", watched)
    return device


def losses(folder):
    return [line["loss"] for line in read_log(folder) if "loss" in line]


def test_it_catches_a_mix_and_a_read():
    with PretendDevice() as device:
        there = torch.ones(2, device="mps")
        with pytest.raises(RuntimeError, match="mixes devices"):
            there[:1] + torch.ones(1)
        assert float((there * 2).sum()) == 4
    assert device.reads == ["the test"]


@pytest.mark.parametrize(
    ("family", "rows", "flags"),
    [
        ("llama", reviews(6), {}),
        ("llama", WRITTEN, {"dtype": "bfloat16"}),
        ("llama", reviews(6), {"recipe": "paper"}),
        ("bert", reviews(6), {"new_head": True}),
    ],
)
def test_train_eval_and_predict(family, rows, flags, pretend, cli, model_folder, tmp_path):
    data, model = write_jsonl(tmp_path / "rows.jsonl", rows), model_folder(family)
    run = {"model": model, "train": data, "steps": 3, "batch_size": 4, "max_new_tokens": 2} | flags
    use = {"model": model, "adapter": tmp_path / "there", "data": data, "max_new_tokens": 2}
    with pretend:
        cli("train", **run, output=tmp_path / "there", device="mps")
        scores = json.loads(cli("eval", **use, json=True, device="mps").out)["metrics"]
        cli("predict", **use, output=tmp_path / "answers.jsonl", device="mps")
    assert pretend.steps[1:] == [[], []]  # the first asks the norms for their kind, and probes

    cli("train", **run, output=tmp_path / "here")
    tolerance = 0.02 if "dtype" in flags else 1e-3
    assert losses(tmp_path / "there") == pytest.approx(losses(tmp_path / "here"), rel=tolerance)
    expected = json.loads(cli("eval", **use, json=True).out)["metrics"]
    assert scores["loss"] == pytest.approx(expected["loss"], rel=tolerance)
    assert len((tmp_path / "answers.jsonl").read_text().splitlines()) == len(rows)


def test_a_report_is_read_after_the_next_step_is_queued(
    pretend, cli, llama, data, tmp_path, monkeypatch
):
    queued, wait = [], PendingReport.wait
    monkeypatch.setattr(
        PendingReport, "wait", lambda r: queued.append(len(pretend.steps)) or wait(r)
    )
    with pretend:
        cli("train", model=llama, train=data, steps=3, output=tmp_path / "out", device="mps")
    assert queued == [2, 3, 3]


def test_a_step_that_is_not_finite_is_undone_on_the_device(
    pretend, cli, llama, data, tmp_path, monkeypatch
):
    apply, calls, weights = Adam.apply, itertools.count(1), []

    def spoilt(update, gradient, pace):
        weights.append(torch.cat([tensor.flatten() for tensor in update.tensors]))
        return apply(update, gradient * (torch.nan if next(calls) == 3 else 1), pace)

    monkeypatch.setattr(Adam, "apply", spoilt)
    with pretend:
        cli("train", model=llama, train=data, steps=5, output=tmp_path / "out", device="mps")
    assert [a.equal(b) for a, b in itertools.pairwise(weights)] == [False, False, True, False]
    assert [loss is None for loss in losses(tmp_path / "out")] == [False, False, True, False, False]


def test_a_late_divergence_ends_alike_wherever_a_run_saves(
    pretend, cli, llama, data, tmp_path, monkeypatch
):
    for name, save_every in (("unbroken", 100), ("saving", 2)):
        verdicts = iter([None, "it is a test", None, None])
        monkeypatch.setattr(
            "adazeta.training.divergence.Health.after_step", lambda *_, left=verdicts: next(left)
        )
        with pretend:
            flags = {"steps": 4, "save_every": save_every, "device": "mps"}
            cli("train", model=llama, train=data, output=tmp_path / name, **flags)
    assert len(pretend.steps) == 10
    assert read_log(tmp_path / "unbroken") == read_log(tmp_path / "saving")

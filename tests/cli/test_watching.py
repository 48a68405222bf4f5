"""What a run shows while it goes, and trying its result."""

import io
import json
import re
import sys
import time
from unittest import mock

import pytest
from prompt_toolkit.application import create_app_session
from prompt_toolkit.input import create_pipe_input
from prompt_toolkit.output import DummyOutput

from adazeta import finetune
from adazeta.training import monitor
from adazeta.training.loop import Loop
from tests.data.samples import fill, says
from tests.support import read_log, reviews


def wait_for_line(caplog, text):
    deadline = time.monotonic() + 30
    while text not in caplog.text:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_lines_come_even_during_one_long_step(cli, llama, data, tmp_path, monkeypatch, caplog):
    step = Loop._step

    def slow(loop):
        if loop.progress.step == 1:
            wait_for_line(caplog, "step 1 of 2:")
        step(loop)

    monkeypatch.setattr(monitor, "LINE_SECONDS", 0.02)
    monkeypatch.setattr(Loop, "_step", slow)
    said = cli("train", model=llama, train=data, output=tmp_path / "out", steps=2).err
    assert re.search(
        r"step 1 of 2: loss \S+, [\d,]+ tokens/s, peak memory \S+ GB, \d+:\d+ left", said
    )


def test_tensorboard_gets_the_logs_figures(llama, data, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    finetune(llama, out := tmp_path / "out", train=data, steps=3, report_to="tensorboard")
    events = EventAccumulator(str(out / "tensorboard")).Reload()
    losses = [line["loss"] for line in read_log(out) if "lr" in line]
    assert [event.value for event in events.Scalars("train/loss")] == pytest.approx(losses)
    assert [event.step for event in events.Scalars("validation/accuracy")] == [0, 3]


def test_a_tracker_that_is_absent_or_fails_costs_no_run(llama, data, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("adazeta.training.monitor.find_spec", lambda name: None)
    with pytest.raises(ValueError, match="pip install trackio"):
        finetune(llama, tmp_path / "a", train=data, report_to="trackio")
    monkeypatch.setitem(sys.modules, "trackio", broken := mock.Mock())
    broken.init().log.side_effect = [None, ConnectionError("gone")]
    assert finetune(llama, tmp_path / "a", train=data, steps=3, report_to=["trackio"])["steps"] == 3
    assert "trackio has failed" in caplog.text


def test_the_report_shows_the_worst_answers(llama, tmp_path):
    wrong = {"text": "so good a good film", "label": "negative"}
    result = finetune(llama, tmp_path, train=reviews(), validation=[*reviews(), wrong], steps=12)
    assert "so good" in result["findings"]["worst"][0]["input"]
    assert "Worst answers" in (tmp_path / "report.html").read_text()


def test_a_dry_run_estimates_more_for_more(cli, llama, data):
    short, long = (
        json.loads(cli("train", model=llama, train=data, steps=steps, dry_run=True).out)[
            "estimates"
        ]
        for steps in (10, 1000)
    )
    # Validations add a tenth, and both figures are rounded to two digits.
    assert long["seconds"] == pytest.approx(1100 * long["seconds_per_step"], rel=0.1)
    assert long["seconds"] > 20 * short["seconds"]
    assert short["peak_memory_bytes"] > 1e8


@pytest.mark.parametrize("is_terminal", [False, True])
def test_chat_switches_the_adapters_off_and_on(is_terminal, cli, llama, tmp_path, monkeypatch):
    rows = fill({"messages": [says("user", "THING"), says("assistant", "ok")]})
    finetune(llama, tmp_path, train=rows, steps=40, layers="all", max_new_tokens=4)
    monkeypatch.setattr(sys, "stdin", lines := io.StringIO("oar\n/switch\n/switch\n"))
    lines.isatty = lambda: is_terminal
    with create_pipe_input() as keys, create_app_session(keys, DummyOutput()):
        keys.send_text("oar\r\t\t\x04")
        printed = cli("chat", model=llama, adapter=tmp_path, max_new_tokens=4).out
    assert re.fullmatch(
        r"tuned> ok\n\[adapters off\]\nbase> (?!ok\n).*\[adapters on\]\ntuned> ok\n", printed, re.S
    )


def test_chat_gives_a_classifiers_label(cli, llama, data, tmp_path, monkeypatch):
    finetune(llama, tmp_path / "out", train=data, steps=12)
    monkeypatch.setattr(sys, "stdin", io.StringIO("3 a good film\n"))
    assert cli("chat", model=llama, adapter=tmp_path / "out").out.startswith("tuned> positive (")

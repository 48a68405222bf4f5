"""Several training files, and keeping a model's general answers."""

import json
from collections import Counter
from dataclasses import replace

import pytest

from adazeta import finetune
from adazeta.data.sampling import Mix
from adazeta.data.task import Row
from adazeta.settings import EvalSettings
from adazeta.workflows.evaluate import evaluate
from tests.data.samples import ASK, FACT, REPLY, fill, labelled, says, write_csv
from tests.data.test_shapes import read
from tests.support import read_log, write_jsonl

SHAPES = {
    "chats": fill({"messages": [says("user", ASK), says("assistant", REPLY)]}),
    "questions": fill({"question": ASK, "answer": REPLY}),
    "completions": fill({"prompt": ASK, "completion": REPLY}),
    "text": fill({"text": FACT}),
}


@pytest.mark.parametrize(
    "names", [list(SHAPES), ["text", "completions"], ["questions", "questions"]]
)
def test_each_file_is_read_as_it_would_be_alone(names):
    found = read([SHAPES[name] for name in names])
    assert found["examples"] == [e for name in names for e in read(SHAPES[name])["examples"]]
    assert found["rows"] == {"train": 12 * len(names), "validation": 0}


def test_a_mix_is_validated_by_file_and_resumes(cli, llama, tmp_path):
    files = [write_jsonl(tmp_path / f"{name}.jsonl", rows) for name, rows in SHAPES.items()]
    words = ["train", *(word for file in files for word in ("--train", file))]
    flags = {"model": llama, "mix": "3,1,1,2", "max_new_tokens": 2, "eval_every": 4}
    printed = cli(*words, output=tmp_path / "whole", steps=8, **flags).out
    assert all(f"training loss/{file.name}" in printed for file in files)
    assert json.loads((tmp_path / "whole/result.json").read_text())["rows"]["train"] == 48
    cli(*words, output=tmp_path / "cut", steps=4, **flags)
    cli(*words, output=tmp_path / "cut", steps=8, resume=True, **flags)
    assert read_log(tmp_path / "cut") == read_log(tmp_path / "whole")
    for file in files:
        cli("eval", model=llama, adapter=tmp_path / "whole", data=file, max_new_tokens=2)


def test_weights_are_shares_of_the_rows_and_every_row_has_its_turn():
    parts = [
        [Row(at, "", [], file=file) for at in range(count)] for file, count in enumerate([5, 40, 9])
    ]
    rows = [row for step in range(40) for row in Mix(parts, [3, 1, 0]).batch_at(4, 0, step)]
    assert Counter(row.file for row in rows) == {0: 120, 1: 40}
    assert len({(row.file, row.number) for row in rows}) == 45


def test_classes_are_pooled(tmp_path):
    apart = [labelled({"text": FACT}, [label]) for label in ("a", "b")]
    other = write_csv(tmp_path / "c.csv", labelled({"sentence": ASK}, ["b", "c"], "class"))
    assert read([*apart, other])["labels"] == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"train": [SHAPES["chats"], labelled({"text": FACT}, ["a", "b"])]}, "cannot be mixed"),
        ({"train": [SHAPES["chats"], SHAPES["text"]], "mix": "1,2,3"}, "3 weights.* 2 times"),
        ({"train": SHAPES["chats"], "mix": "-1"}, "numbers of 0 or more"),
        ({"train": labelled({"text": FACT}, ["a", "b"]), "keep_general": True}, "written answers"),
    ],
)
def test_what_cannot_be_mixed(flags, message, llama):
    with pytest.raises(ValueError, match=message):
        finetune(llama, "unused", dry_run=True, **flags)


def test_general_answers_are_kept_by_default_and_moving_far_is_reported(
    llama, tmp_path, caplog, monkeypatch
):
    options = {"train": SHAPES["chats"], "steps": 40, "max_new_tokens": 1}
    kept = finetune(llama, tmp_path / "a", **options)["general_drift"]
    assert "has moved far" not in caplog.text
    monkeypatch.setattr(
        "adazeta.workflows.finetune._MAX_DRIFT", 2 * kept
    )  # a miniature moves little
    assert (
        finetune(llama, tmp_path / "b", keep_general=False, **options)["general_drift"] > 2 * kept
    )
    assert "train with --keep-general" in caplog.text


@pytest.mark.parametrize("after_chats", [False, True])
def test_text_prompts_of_a_mix_are_read_alike_by_train_resume_and_eval(
    after_chats, llama, tmp_path
):
    flags = {"train": [SHAPES["chats"], SHAPES["completions"]], "max_new_tokens": 1}
    if after_chats:
        finetune(llama, first := tmp_path / "first", train=SHAPES["chats"], steps=2)
        flags["adapter"] = first
    finetune(llama, run := tmp_path / "run", steps=2, **flags)
    metrics = finetune(llama, run, steps=4, resume=True, **flags)["metrics"]
    asked = EvalSettings(model=str(llama), adapter=str(run), data=SHAPES["completions"])
    by_file = [value for name, value in metrics.items() if name.startswith("loss/")]
    assert evaluate(replace(asked, max_new_tokens=1)).metrics["loss"] == pytest.approx(by_file[-1])

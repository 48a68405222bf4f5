"""No command deletes or replaces what it did not write, and a bad result says so."""

import csv
import json
import signal

import pytest
import transformers

from adazeta import export_adapters, finetune
from adazeta.data.writing import write_records
from adazeta.engine.lanes import LaneEngine
from adazeta.training.loop import Loop
from tests.data.samples import ASK, fill, labelled, says
from tests.data.test_shapes import read
from tests.support import ROOT, read_log, reviews, tiny_model, tiny_tokenizer, write_jsonl

RELEASED = ROOT / "tests/fixtures/format-1"
GIVEN = RELEASED / "base", RELEASED / "lora"


def content(folder):
    return {p.name: p.read_bytes() for p in folder.rglob("*") if p.is_file() and p.name != ".lock"}


def test_an_export_replaces_only_an_earlier_export(tmp_path):
    out, mine = (
        tmp_path / "out",
        {"adapter_train.py": b"1", "README.md": b"2", "model_notes.json": b"3"},
    )
    out.mkdir()
    for name, text in mine.items():
        (out / name).write_bytes(text)
    for format in "merged", "peft":
        export_adapters(*GIVEN, format, out, overwrite=True)
    assert {
        n: text
        for n, text in content(out).items()
        if not n.startswith((".", "adapter_config", "adapter_model"))
    } == mine
    (out / "model.safetensors").write_bytes(b"mine too")
    before = content(out)
    with pytest.raises(ValueError, match=r"model\.safetensors is in the way"):
        export_adapters(*GIVEN, "merged", out, overwrite=True)
    assert content(out) == before


def test_a_gguf_export_replaces_only_its_like(tmp_path):
    for _ in range(2):
        export_adapters(*GIVEN, "gguf", tmp_path / "lora.gguf", overwrite=True)
    (tmp_path / "model.gguf").write_bytes(b"GGUF and days of work")
    with pytest.raises(ValueError, match="no export wrote it"):
        export_adapters(*GIVEN, "gguf", tmp_path / "model.gguf", overwrite=True)


def test_what_killed_commands_left_is_cleared(tmp_path):
    for name in ".a1b2c3d4.partial/.adazeta-lock", ".my_stuff.partial/a":
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    export_adapters(*GIVEN, "peft", tmp_path / "out")
    assert {path.name for path in tmp_path.iterdir()} == {"out", ".my_stuff.partial"}


@pytest.mark.parametrize("suffix", ["csv", "tsv", "json", "jsonl"])
def test_predict_replaces_only_predictions(suffix, cli, llama, data, tmp_path):
    flags, path = (
        {"model": llama, "data": data, "labels": "negative,positive"},
        tmp_path / f"a.{suffix}",
    )
    write_records(path, reviews())
    assert "--overwrite" in cli("predict", output=path, code=2, **flags).err
    cli("predict", output=path, overwrite=True, **flags)
    cli("predict", output=path, **flags)
    path.write_text("")
    cli("predict", output=path, **flags)


def test_a_runs_own_files_and_other_pages_are_never_replaced(cli, llama, data, tmp_path):
    finetune(llama, out := tmp_path / "out", train=data, steps=1)
    for name in "log.jsonl", "result.json", "adazeta.json":
        said = cli("predict", model=llama, data=data, output=out / name, overwrite=True, code=2).err
        assert "a run's own file" in said
    (tmp_path / "index.html").write_text("mine")
    assert "no report" in cli("report", out, output=tmp_path / "index.html", code=2).err
    cli("report", out, output=out / "report.html")
    (out / "README.md").write_text("mine")
    finetune(llama, out, train=data, steps=1, overwrite=True)
    assert (out / "README.md").read_text() == "mine"


@pytest.mark.parametrize("name", ["log.jsonl", "result.json", "adapters.safetensors"])
def test_another_tools_file_is_no_run(name, cli, llama, data, tmp_path):
    (tmp_path / name).write_text('{"mine": 1}')
    said = cli("train", model=llama, train=data, output=tmp_path, overwrite=True, code=2).err
    assert "which no run wrote" in said


def test_the_old_run_stays_until_the_new_one_has_learned(llama, data, tmp_path):
    finetune(llama, out := tmp_path / "out", train=data, steps=2)
    before = content(out)
    with pytest.raises(RuntimeError, match="The reward"):
        finetune(llama, out, train=fill({"prompt": ASK}), reward=lambda **_: 1 / 0, overwrite=True)
    with pytest.raises(RuntimeError, match="the old run stays"):
        finetune(llama, out, train=data, lr=1e30, steps=30, overwrite=True)
    assert content(out) == before


def test_a_damaged_checkpoint_is_refused_and_the_adapters_stay(llama, data, tmp_path):
    finetune(llama, out := tmp_path / "out", train=data, steps=2)
    whole = (out / "checkpoint.safetensors").read_bytes()
    for at in whole.index(b"best_step") + 13, len(whole) - 50:
        (out / "checkpoint.safetensors").write_bytes(
            whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        )
        before = content(out)
        with pytest.raises(ValueError, match="checksum"):
            finetune(llama, out, train=data, steps=4, resume=True)
        assert content(out) == before


def test_a_resume_under_another_template_or_rope_is_refused(tmp_path):
    rows = fill({"messages": [says("user", ASK), says("assistant", "ok")]})
    options = {"train": rows, "resume": True, "steps": 1, "max_new_tokens": 1}
    finetune(tiny_model(), tmp_path, tokenizer=tiny_tokenizer(), **options)
    other, rope = tiny_tokenizer(), {"rope_type": "default", "rope_theta": 5.0}
    other.chat_template += "{% if tools %}!{% endif %}"
    with pytest.raises(ValueError, match="the chat template was"):
        finetune(tiny_model(), tmp_path, tokenizer=other, **options)
    with pytest.raises(ValueError, match="rope_parameters was"):
        finetune(tiny_model(rope_parameters=rope), tmp_path, tokenizer=tiny_tokenizer(), **options)


def test_after_ctrl_c_the_folder_holds_what_was_learned(cli, llama, data, tmp_path, monkeypatch):
    step, out = Loop._step, tmp_path / "out"

    def interrupted(loop):
        step(loop)
        if loop.progress.step == 7:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Loop, "_step", interrupted)
    flags = {"model": llama, "train": data, "validation": data, "eval_every": 100, "output": out}
    assert "weights of step 7" in cli("train", code=130, **flags).err
    printed = cli("eval", model=llama, adapter=out, data=data, json=True)
    assert json.loads(printed.out)["metrics"]["loss"] < 0.8 * read_log(out)[0]["metrics"]["loss"]
    assert "has not finished" in printed.err


def test_a_run_that_has_learned_nothing_says_so(cli, llama, tmp_path):
    rows = [row | {"text": "alike"} for row in reviews(30)] + reviews(20)[1::2]
    data, out = write_jsonl(tmp_path / "rows.jsonl", rows[:30] + [rows[1]] * 10), tmp_path / "out"
    printed = cli("train", model=llama, train=data, validation=data, steps=0, output=out)
    assert all(text in printed.err for text in ("took no step", "never predicts"))
    assert "the majority class has 0.6250" in printed.out
    printed = cli("eval", model=llama, adapter=out, data=data)
    assert "majority class: 0.6250" in printed.out
    assert "step 0" in printed.err


def test_weights_that_are_worse_than_the_first_are_not_kept(llama, tmp_path, monkeypatch):
    losses = iter([1.0, 1.01])
    monkeypatch.setattr(
        "adazeta.training.validation.summarize_by_file", lambda *_: {"loss": next(losses)}
    )
    rows = labelled({"text": ASK}, [0.5, 1.5, 2.25], "score")
    assert finetune(llama, tmp_path, train=rows, steps=1)["best_step"] == 0


@pytest.mark.parametrize("count", [11, 120])
def test_numbered_classes_are_read_at_one_position(count, tmp_path, monkeypatch):
    tokenizer = transformers.AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")
    rows, pack, batches = [{"text": "a", "label": at} for at in range(count)], LaneEngine.pack, []
    monkeypatch.setattr(
        LaneEngine, "pack", lambda *args: batches.append(found := pack(*args)) or found
    )
    options = {"tokenizer": tokenizer, "train": rows, "validation": rows, "kind": "classification"}
    result = finetune(tiny_model(vocab_size=len(tokenizer)), tmp_path, steps=1, **options)
    assert result["findings"]["labels"] == list(map(str, range(count)))
    assert (batches[-1].normalized, batches[-1].members.shape[1:]) == (False, (count, 1))


@pytest.mark.parametrize(
    "text",
    [
        "```json\n[\n  ROWS\n]\n```\n",
        "// my rows\n[ROWS, /* more\nto come */\n]",
        "# by hand\nROWS,\n",
    ],
)
def test_json_as_people_write_it(text, tmp_path):
    rows = labelled({"text": "see http://a.b/#THING, ] /* too */"}, ["a", "b"])
    written = ",\n".join(json.dumps(row).replace('"}', '",}') for row in rows)
    (path := tmp_path / "rows.json").write_text(text.replace("ROWS", written))
    assert read(path)["examples"] == read(rows)["examples"]


def test_numbers_stay_numbers_in_a_table(tmp_path):
    cells = ["-1e-5", "+2.5E+3", "-.5", "-1,250", "-3%", "-1+1", "-e5"]
    write_records(path := tmp_path / "a.csv", [{"cell": cell} for cell in cells])
    assert [row["cell"] for row in csv.DictReader(path.open())] == [*cells[:5], "'-1+1", "'-e5"]

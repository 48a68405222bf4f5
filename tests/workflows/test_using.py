"""Using a tuned model: `predict` on files of any size, `adazeta.load`, and the scores."""

import csv
import json
import logging
from concurrent.futures import ThreadPoolExecutor

import datasets
import pytest
import torch
import transformers

import adazeta
from adazeta.cli.main import build_parser
from adazeta.data.journal import Journal
from adazeta.data.readers import spool
from adazeta.data.writing import write_records
from adazeta.errors import InputError
from adazeta.evaluation.metrics import exact_match, text_f1
from adazeta.evaluation.structured import call_verdict, json_scores
from adazeta.runtime import progress
from adazeta.workflows import predict
from tests.data.samples import FACT, fill, says
from tests.support import reviews, write_jsonl

SYSTEM, ORDER = says("system", "Be brief."), "Give this as JSON:\n"
ANSWER = {"thing": "THING", "where": {"place": "PLACE"}}
CHATS = fill({"messages": [SYSTEM, says("user", ORDER + FACT), says("assistant", ANSWER)]})
TEXTS = fill(FACT)


@pytest.fixture(scope="module")
def tuned(model_folder, tmp_path_factory):
    model, run = model_folder(initializer_range=0.3), tmp_path_factory.mktemp("tuned") / "run"
    adazeta.finetune(model, run, train=CHATS, test=CHATS[:2], steps=3, max_new_tokens=4)
    return {"model": model, "adapter": run, "max_new_tokens": 6}


def lines_of(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_a_bare_text_is_asked_as_the_training_rows_were(tuned, cli, tmp_path):
    write_records(tmp_path / "new.csv", [{"id": at, "text": t} for at, t in enumerate(TEXTS)])
    write_records(tmp_path / "chats.jsonl", CHATS)
    for name in "new.csv", "chats.jsonl":
        cli("predict", data=tmp_path / name, output=tmp_path / f"{name}.jsonl", **tuned)
    bare, whole = (
        [row["prediction"] for row in lines_of(tmp_path / f"{name}.jsonl")]
        for name in ("new.csv", "chats.jsonl")
    )
    assert bare == whole and len(set(bare)) > 1


def test_shared_adapters_do_not_hold_the_rows_system_prompt(tuned, tmp_path):
    adazeta.export_adapters(tuned["model"], tuned["adapter"], "adazeta", tmp_path / "shared")
    assert SYSTEM["content"] in (tuned["adapter"] / "adazeta.json").read_text()
    assert SYSTEM["content"] not in (tmp_path / "shared/adazeta.json").read_text()


@pytest.fixture
def many(llama, tmp_path):
    rows = [{"id": at, "text": f"{row['text']} {at}"} for at, row in enumerate(reviews(300))]
    write_records(tmp_path / "rows.csv", rows)
    return {"model": llama, "data": tmp_path / "rows.csv", "labels": "good,bad"}


@pytest.fixture
def in_parts(monkeypatch):
    monkeypatch.setattr(predict, "LARGE_FILE", 0)
    monkeypatch.setattr(spool, "PART", 100)


def stop_after(batches, monkeypatch):
    """Returns the sizes of the batches that are written."""
    add, written = Journal.add, []

    def adding(self, records):
        if len(written) == batches:
            raise KeyboardInterrupt
        written.append(len(records))
        add(self, records)

    monkeypatch.setattr(Journal, "add", adding)
    return written


@pytest.mark.parametrize("batches", [0, 1, 2, 3])
def test_a_stopped_command_goes_on_to_the_same_file(batches, many, in_parts, cli, tmp_path):
    cli("predict", output=tmp_path / "whole.csv", **many)
    with pytest.MonkeyPatch.context() as patch:
        before = stop_after(batches, patch)
        cli("predict", output=(output := tmp_path / "out.csv"), code=130, **many)
    with Journal(output).path.open("a") as file:
        file.write('[{"id": "as a kill leaves a line')
    with pytest.MonkeyPatch.context() as patch:
        after = stop_after(None, patch)
        cli("predict", output=output, **many)
    assert sum(before + after) == 300 and not Journal(output).path.exists()
    assert output.read_bytes() == (tmp_path / "whole.csv").read_bytes()


@pytest.mark.parametrize("change", ["rows", "flags"])
def test_another_commands_answers_are_not_taken(change, many, cli, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        stop_after(1, patch)
        cli("predict", output=(output := tmp_path / "out.jsonl"), code=130, **many)
    if change == "rows":
        many["data"].write_text(many["data"].read_text().replace("\n0,", "\n0,x"))
    many["labels"] = "good,bad" if change == "rows" else "fine,awful"
    cli("predict", output=output, **many)
    cli("predict", output=tmp_path / "whole.jsonl", **many)
    assert output.read_bytes() == (tmp_path / "whole.jsonl").read_bytes()


@pytest.mark.parametrize("form", ["csv", "tsv", "jsonl", "json", "parquet", "utf-16", "quoted tsv"])
def test_a_file_in_parts_reads_as_a_whole_one(form, many, cli, tmp_path, monkeypatch):
    with many["data"].open() as file:
        rows = list(csv.DictReader(file))
    rows[150]["text"] = 'Two\nlines, "quoted"' if form != "tsv" else "Plain"
    path = many["data"] = tmp_path / f"rows.{form.split()[-1].replace('utf-16', 'csv')}"
    if form == "parquet":
        datasets.Dataset.from_list(rows).to_parquet(path)
    else:
        write_records(path, rows)
    if form == "utf-16":
        path.write_bytes(path.read_bytes().decode().encode(form))
    cli("predict", output=tmp_path / "whole.jsonl", **many)
    monkeypatch.setattr(predict, "LARGE_FILE", 0)
    monkeypatch.setattr(spool, "PART", 128)
    if form in ("csv", "tsv", "jsonl", "parquet"):
        monkeypatch.delattr(predict.Asker, "read")
    cli("predict", output=tmp_path / "parts.jsonl", **many)
    assert (tmp_path / "parts.jsonl").read_bytes() == (tmp_path / "whole.jsonl").read_bytes()


def test_an_output_that_cannot_be_written_is_refused_first(many, cli, tmp_path):
    many["model"] = "no/such-model"
    printed = cli("predict", output=tmp_path / f"{'p' * 245}.jsonl", code=2, **many)
    assert "cannot be written" in printed.err


def test_a_log_gets_lines_of_progress(many, cli, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    with caplog.at_level(logging.INFO, "adazeta"):
        cli("predict", output=tmp_path / "out.csv", **many)
    assert "128 of 300 rows" in caplog.text


def test_a_loaded_model_answers_as_its_merged_export_does_in_transformers(tuned, tmp_path):
    adazeta.export_adapters(tuned["model"], tuned["adapter"], "merged", tmp_path / "merged")
    stock = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "merged")
    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path / "merged")
    messages = CHATS[0]["messages"][:2]
    ids = tokenizer.apply_chat_template(messages, add_generation_prompt=True)["input_ids"]
    written = stock.generate(torch.tensor([ids]), max_new_tokens=6, do_sample=False)
    expected = tokenizer.decode(written[0, len(ids) :], skip_special_tokens=True).strip()
    with adazeta.load(**tuned) as model:
        assert model.generate(messages) == model.generate(ORDER + TEXTS[0]) == expected
        assert model.predict(TEXTS[:2])[0]["prediction"] == expected
        assert "".join(model.stream(messages)).rstrip("\ufffd ") == expected.rstrip("\ufffd ")
        next(left := model.stream(messages, max_new_tokens=200))
        left.close()
        with ThreadPoolExecutor(2) as threads:
            assert set(threads.map(model.generate, [messages] * 3)) == {expected}
        with pytest.raises(InputError, match="does not show tool_calls"):
            model.generate([*messages, says("assistant", "", tool_calls=[{"name": "f"}])])
    with pytest.raises(InputError, match="closed"):
        model.generate("Hello")


def test_a_loaded_classifier_predicts_and_does_not_write(llama, data, tmp_path):
    adazeta.finetune(llama, tmp_path / "run", train=data, steps=2)
    with adazeta.load(llama, tmp_path / "run") as model:
        by_file, by_text = model.predict(data), model.predict([row["text"] for row in reviews()])
        assert [row["probability"] for row in by_file] == [row["probability"] for row in by_text]
        assert (
            model.predict([{"review": reviews()[0]["text"]}])[0]["prediction"]
            == by_text[0]["prediction"]
        )
        with pytest.raises(InputError, match="Call predict"):
            model.generate("Hello")


def test_json_is_scored_by_its_fields():
    right = {"a": 1, "b": {"c": "x", "d": [1, 2]}}
    texts = ['{"b": {"d": [1, 2], "c": "x"}, "a": 1.0}', '{"a": true, "b": {"c": "x"}}', "{a: 1}"]
    assert [exact_match(text, [json.dumps(right)]) for text in texts] == [1, 0, 0]
    assert [text_f1(text, [json.dumps(right)]) for text in texts] == [1, 0.4, 0]
    assert json_scores([(text, right) for text in texts]) == pytest.approx(
        {"valid_json": 2 / 3, "field/a": 1 / 3, "field/b.c": 2 / 3, "field/b.d": 1 / 3}
    )


@pytest.mark.parametrize(
    "form",
    [
        '<tool_call>\n{"name": "NAME", "arguments": {"town": "TOWN"}}\n</tool_call>',
        "<function=NAME>\n<parameter=town>\nTOWN\n</parameter>\n</function>",
    ],
)
def test_a_call_is_scored_by_its_name_and_its_arguments(form):
    def call(name, town):
        return form.replace("NAME", name).replace("TOWN", town)

    right = call("weather", "Oslo")
    texts = (
        right,
        call("weather", "Lima"),
        call("weather_map", "Oslo"),
        "The weather in Oslo",
        right * 2,
    )
    verdicts = [sum(call_verdict(text, right, ["weather"])) for text in texts]
    assert verdicts == [2, 1, 0, 0, 0]


def test_indentation_counts_and_a_script_with_no_spaces_has_words():
    code = "if a:\n    b()\nc()"
    assert exact_match(code + "  \n", [code]) == 1
    assert exact_match(code.replace("\nc", "\n    c"), [code]) == 0
    assert text_f1("水壶已经寄", ["水壶已经寄吧"]) == pytest.approx(10 / 11)


def test_eval_scores_the_base_model_too_and_by_a_users_metric(tuned, cli, tmp_path):
    (tmp_path / "own.py").write_text(
        "def size(completions, references, weight):\n"
        "    return [w * len(r) for w, r in zip(weight, references)]\n"
    )
    data = write_jsonl(tmp_path / "rows.jsonl", [CHATS[0] | {"weight": 2}])
    flags = {"data": data, "json": True, "metric": f"{tmp_path}/own.py:size"}
    found = json.loads(cli("eval", **tuned, **flags).out)
    base = json.loads(cli("eval", model=tuned["model"], max_new_tokens=6, **flags).out)
    assert found["base_metrics"] == pytest.approx(base["metrics"], rel=1e-4)
    assert found["metrics"]["loss"] != pytest.approx(base["metrics"]["loss"], rel=1e-4)
    assert found["metrics"]["size"] == 2 * len(json.dumps(CHATS[0]["messages"][-1]["content"]))
    assert found["metrics"]["field/where.place"] == found["metrics"]["valid_json"] == 0


def test_a_report_has_the_wrong_test_rows_and_the_warnings(llama, data, tmp_path):
    def hits(completions, references):
        return [a == b for a, b in zip(completions, references, strict=True)]

    test = [{"text": "<b>New", "label": label} for label in {row["label"] for row in reviews()}]
    flags = {"train": data, "test": [*test, reviews()[0]], "metric": hits}
    result = adazeta.finetune(llama, tmp_path / "run", steps=4, **flags)
    assert result["test_metrics"]["hits"] == result["test_metrics"]["accuracy"] == 0.5
    assert result["base_test_metrics"]["hits"] == 0.5
    assert result["metrics"]["hits"] == result["metrics"]["accuracy"]
    assert len(result["findings"]["wrong"]) == 1
    page = (tmp_path / "run/report.html").read_text()
    assert "&lt;b&gt;New" in page.partition("Wrong test rows")[2]
    assert "test rows are training rows too" in page.partition("Warnings")[2]


def test_help_begins_with_what_matters_and_ends_in_an_example_that_parses(capsys):
    for command in "train", "eval", "predict", "chat", "export", "compare", "report", "doctor":
        with pytest.raises(SystemExit):
            build_parser().parse_args([command, "--help"])
        text = capsys.readouterr().out
        assert build_parser().parse_args(text.splitlines()[-1].split()[1:]).command == command
        if command == "train":
            assert text.index("--model") < text.index("--output") < text.index("--validation")

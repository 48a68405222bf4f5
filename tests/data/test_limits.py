"""Long rows, long answers, and files that unpack to more than they seem."""

import gzip
import json
import zipfile

import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from adazeta import finetune
from adazeta.data.readers import source, table
from adazeta.data.readers.source import read_table
from adazeta.data.tokenize import encoder
from adazeta.engine.generate import Generator
from adazeta.errors import InputError
from tests.data.samples import ASK, REPLY, fill, says
from tests.data.test_shapes import read
from tests.support import tiny_model, tiny_tokenizer, write_jsonl

LONG = "Name the town. " + "Lorem ipsum. " * 200 + "Which is it?"
FORMS = [
    {"instruction": LONG[:14], "input": LONG[15:], "output": "PLACE"},
    {"prompt": LONG, "completion": " PLACE"},
    {"messages": [says("system", "Be brief."), says("user", LONG), says("assistant", "PLACE")]},
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("positions", "cut"), [(4096, 0), (256, 12)])
def test_a_row_is_cut_only_if_it_must_be_and_keeps_both_ends(form, positions, cut):
    model, flags = tiny_model(max_position_embeddings=positions), {"dry_run": True}
    found = finetune(model, "unused", tokenizer=tiny_tokenizer(), train=fill(form), **flags)
    text = found["examples"][0]["input"]
    assert ("Name the town." in text, "Which is it?" in text) == (True, True)
    assert (found["truncated_rows"]["train"], text.count("Lorem") == 200) == (cut, not cut)


def test_an_answer_that_would_crowd_out_its_question_is_refused():
    rows = fill({"messages": [says("user", ASK * 3), says("assistant", "x" * 230)]})
    with pytest.raises(InputError, match=r"row 1: its answer leaves only \d+ of 256 tokens"):
        read(rows, max_length=256)


@pytest.mark.parametrize("family", ["llama", "falcon"])
def test_predict_keeps_to_its_limits_and_marks_what_it_cuts(
    family, cli, model_folder, tmp_path, monkeypatch
):
    found, write = [], Generator.__call__

    def noting(own, engine, requests, *args):
        answers = write(own, engine, requests, *args)
        found.extend((len(r.example.prompt), len(r.answer)) for r in requests)
        return answers

    monkeypatch.setattr(Generator, "__call__", noting)
    monkeypatch.setattr(Generator, "_newlines", set())
    model = model_folder(family, usual=family == "llama", max_position_embeddings=128)
    data = write_jsonl(tmp_path / "a.jsonl", [{"prompt": "x" * n} for n in (9, 99, 300)])
    flags = {"model": model, "data": data, "output": tmp_path / "p.jsonl", "max_new_tokens": 80}
    assert "3 of 3 answers" in cli("predict", **flags).err
    assert found == [(10, 80), (100, 29), (64, 65)]
    marks = [json.loads(line)["cut"] for line in flags["output"].read_text().splitlines()]
    assert marks == ["answer", "answer", "prompt and answer"]
    cli("predict", **flags)  # it still knows the file for its own


def test_the_limit_on_an_answer_follows_the_runs_own(cli, llama, tmp_path, monkeypatch):
    rows = fill({"messages": [says("user", ASK), says("assistant", "x" * 400)]})
    finetune(llama, tmp_path / "out", train=rows, steps=1, max_new_tokens=1)
    limits = []
    monkeypatch.setattr(
        Generator,
        "__call__",
        lambda own, _, asked: limits.append(own.max_new_tokens) or [[2]] * len(asked),
    )
    data = write_jsonl(tmp_path / "a.jsonl", fill({"messages": [says("user", ASK)]}))
    cli("predict", model=llama, adapter=tmp_path / "out", data=data, output=tmp_path / "p.csv")
    assert 402 < limits[0] < 1000
    assert "cut" not in (tmp_path / "p.csv").read_text().partition("\n")[0]


@pytest.mark.parametrize("start", ["mean", "zeros", "own"])
def test_an_added_token_in_an_answer_is_written_or_refused_by_name(start, cli, tmp_path):
    tokenizer, model = tiny_tokenizer(), tiny_model()
    tokenizer.add_tokens(["<|ship|>"], special_tokens=True)
    head, token = model.lm_head.weight.data, tokenizer.convert_tokens_to_ids("<|ship|>")
    head[token] = {"mean": head.mean(0), "zeros": 0 * head[0], "own": head[token]}[start]
    model.save_pretrained(folder := tmp_path / "model")
    tokenizer.save_pretrained(folder)
    rows = fill({"messages": [says("user", ASK), says("assistant", "<|ship|>")]})
    flags = {"model": folder, "max_new_tokens": 3}
    data, out = write_jsonl(tmp_path / "a.jsonl", rows), tmp_path / "out"
    if start != "own":
        assert (
            "row 1: its answer has the token <|ship|>"
            in cli("train", train=data, output=out, code=2, **flags).err
        )
        return
    cli("train", train=data, output=out, steps=30, **flags)
    cli("predict", adapter=out, data=data, output=tmp_path / "p.json", **flags)
    assert {row["prediction"] for row in json.loads((tmp_path / "p.json").read_text())} == {
        "<|ship|>"
    }


def test_one_message_has_a_limit_and_a_document_is_tokenized_in_pieces(monkeypatch):
    huge = "good film. " * 100_000
    with pytest.raises(InputError, match="row 13: content has 1,100,000 characters"):
        read(
            [
                *fill({"messages": [says("user", ASK), says("assistant", REPLY)]}),
                {"messages": [says("user", huge), says("assistant", "ok")]},
            ]
        )
    monkeypatch.setattr(encoder, "_LONGEST_PIECE", 100)
    tokenizer, text = tiny_tokenizer(), huge[:3000] + "x" * 500
    assert encoder.TextTokenizer(tokenizer).ids(text) == tokenizer.encode(
        text, add_special_tokens=False
    )


def repeated(count):
    return pyarrow.DictionaryArray.from_arrays(pyarrow.array([0] * count), ["word " * 200])


def packed_files(folder):
    """Each is small, and unpacks to about a megabyte."""
    plain = repeated(1000).dictionary_decode()
    nested = pyarrow.array([[{"content": text}] for text in plain.to_pylist()])
    for name, column in {"dictionary": repeated(1000), "plain": plain, "nested": nested}.items():
        pyarrow.parquet.write_table(
            pyarrow.table({"text": column}), path := folder / f"{name}.parquet"
        )
        yield path
    rows = pyarrow.table({"text": repeated(1000)})
    with pyarrow.ipc.new_file(path := folder / "rows.arrow", rows.schema) as writer:
        writer.write_table(rows)
    yield path
    (shards := folder / "shards").mkdir()
    for at in range(10):
        (shards / f"{at}.txt.gz").write_bytes(gzip.compress(b"word word\n" * 10_000))
    yield shards


def test_the_limit_holds_for_what_a_file_unpacks_to(tmp_path, monkeypatch):
    paths = list(packed_files(tmp_path))
    assert all(read_table(str(path)).records for path in paths)
    for module in table, source:
        monkeypatch.setattr(module, "MAX_FILE_BYTES", 500_000)
    monkeypatch.setattr(table, "fold", lambda _: pytest.fail("a row was read first"))
    for path in paths:
        with pytest.raises(InputError, match="the limit"):
            read_table(str(path))


def test_empty_cells_far_to_the_right_cost_nothing(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in ("text", "label"), ("a", "b"):
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    empty = b"".join(b'<row r="%d"><c r="XFD%d" s="0"/></row>' % (at, at) for at in range(3, 100))
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "wide.xlsx", "w") as wide,
    ):
        for name in plain.namelist():
            wide.writestr(name, plain.read(name).replace(b"</sheetData>", empty + b"</sheetData>"))
    looked_at = []
    monkeypatch.setattr(
        "adazeta.data.readers.workbook.is_blank",
        lambda cell: looked_at.append(cell) or cell is None,
    )
    assert read_table(str(tmp_path / "wide.xlsx")).records == [{"text": "a", "label": "b"}]
    assert len(looked_at) < 1000


def test_a_line_that_is_cut_inside_a_long_json_answer_is_named(tmp_path):
    whole = json.dumps({"prompt": "a", "completion": json.dumps([{"a": "b"}] * 100_000)})
    (path := tmp_path / "a.jsonl").write_text(
        f'{{"prompt": "a", "completion": "b"}}\n{whole[:-20]}'
    )
    with pytest.raises(InputError, match="row 2: this is not valid JSON"):
        read_table(str(path))


def test_a_chat_template_that_never_ends_is_refused(monkeypatch):
    monkeypatch.setattr("adazeta.data.tokenize.chat_template._MAX_LINES", 10_000)
    tokenizer = tiny_tokenizer()
    loop = "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}"
    tokenizer.chat_template = loop + tokenizer.chat_template
    with pytest.raises(InputError, match="does not come to an end"):
        read(fill({"messages": [says("user", ASK), says("assistant", REPLY)]}), tokenizer)

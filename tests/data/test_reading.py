import csv
import functools
import gzip
import io
import json

import datasets
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adazeta.data import labels
from adazeta.data.formats.base import ColumnFlags
from adazeta.data.formats.detect import infer_task
from adazeta.data.formats.names import KNOWN as KNOWN_COLUMNS
from adazeta.data.readers import source as reading
from adazeta.data.readers import table
from adazeta.data.readers.delimited import read_delimited
from adazeta.data.rows import read_source, rows_of
from adazeta.errors import InputError
from adazeta.settings import CommonSettings
from tests.support import write_jsonl

ROWS = [
    ("None", "negative"),
    ("NA", "positive"),
    ("007", "negative"),
    ("{x} and {text}", "positive"),
    ('a café, "fine"; 5 € – no\ttab', "negative"),  # noqa: RUF001
    ("two\nlines", "positive"),
]


def delimited(rows=ROWS, header=("text", "label"), above=(), **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows([*above, header, *rows])
    return text.getvalue()


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def parquet():
    file = io.BytesIO()
    datasets.Dataset.from_list(RECORDS).to_parquet(file)
    return file.getvalue()


RECORDS = [{"text": text, "label": label} for text, label in ROWS]
LINES = "\n".join(json.dumps(record, ensure_ascii=False) for record in RECORDS)
FORMS = {
    "clean.csv": delimited(),
    "bom.csv": delimited().encode("utf-8-sig"),
    "utf16.csv": delimited().encode("utf-16"),
    "utf16-no-mark.csv": delimited().encode("utf-16-be"),
    "excel-unicode.txt": delimited(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "semicolons.csv": delimited(delimiter=";"),
    "declared.csv": "sep=;\n" + delimited(delimiter=";"),
    "tabs.txt": delimited(delimiter="\t"),
    "tabs.tsv": delimited(delimiter="\t"),
    "crlf.csv": delimited().replace("\n", "\r\n"),
    "quoted.csv": delimited(quoting=csv.QUOTE_ALL),
    "case.csv": delimited([(t, f" {label.upper()} ") for t, label in ROWS], (" Text", "LABEL ")),
    "periods.csv": delimited([*((t, f"{label}.") for t, label in ROWS[:4]), *ROWS[4:]]),
    "empty-rows.csv": delimited([(), *ROWS[:2], ("", ""), (" ",), *ROWS[2:], ()]),
    "title.csv": delimited(above=[("Reviews", " March"), ("exported today", ""), ()]),
    "title-semicolons.csv": "Reviews, all of them\n" + delimited(delimiter=";"),
    "joined.csv": delimited(ROWS[:3]) + delimited(ROWS[3:]),
    "index.csv": delimited(
        [(i, *row, "") for i, row in enumerate(ROWS)], ("", "text", "label", "")
    ),
    "lines.jsonl": "\ufeff" + LINES.replace("\n", "\r\n\r\n"),
    "lines.jsonl.gz": gzip.compress(LINES.encode()),
    "array.json": json.dumps(RECORDS, indent=2).encode("utf-16"),
    "wrapped.json": json.dumps({"version": 1, "data": RECORDS}),
    "columns.json": json.dumps({c: [r[c] for r in RECORDS] for c in ("text", "label")}),
    "pandas.json": json.dumps({c: dict(enumerate(r[c] for r in RECORDS)) for c in RECORDS[0]}),
    "table.parquet": parquet(),
    "book.xlsx": workbook([["Notes"]], [["Reviews"], [], ["Text", "Label"], *ROWS]),
}


def write(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def understood(source, prompt=None, given=None, column=None, encoding=None):
    found = reading.read_table(source, KNOWN_COLUMNS, encoding)
    task = infer_task(found, ColumnFlags(prompt, given, column))
    return task, [(row.prompt, row.answers[row.label]) for row in rows_of(task, found)[0]]


EXPECTED = [(f"{text}\nLabel:", label) for text, label in ROWS]


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_clean_rows(name, tmp_path):
    task, rows = understood(write(tmp_path, name, FORMS[name]))
    assert rows == EXPECTED
    assert task.words == ["negative", "positive"]


def test_datasets_and_the_hub(monkeypatch):
    dataset = datasets.Dataset.from_list(RECORDS)
    assert understood(dataset)[1] == understood(dataset.class_encode_column("label"))[1] == EXPECTED
    asked = []
    monkeypatch.setattr(datasets, "load_dataset", lambda *a, **k: asked.append((a, k)) or dataset)
    assert understood("owner/reviews:short@test")[1] == EXPECTED
    assert asked == [(("owner/reviews", "short"), {"split": "test"})]


def test_tabs_with_no_quoting_keep_their_quotes(tmp_path):
    path = write(tmp_path, "glue.tsv", 'sentence\tlabel\n" wow\t1\nplain\t0\nhe said "\t1\n')
    assert [prompt for prompt, _ in understood(path, "{sentence}")[1]] == [
        '" wow',
        "plain",
        'he said "',
    ]


CELL = st.text(st.characters(exclude_categories=["Cs", "Cc"], include_characters='\n\t",;|'))


@given(st.lists(CELL.map("a{}z".format), min_size=1, max_size=6), st.sampled_from(",;\t"))
def test_any_text_survives_a_delimited_file(texts, separator):
    text = delimited([(text, "x") for text in texts], delimiter=separator)
    assert [r["text"] for r in read_delimited("f", text, KNOWN_COLUMNS).records] == texts


@pytest.mark.parametrize(
    ("values", "given_labels", "words"),
    [
        ([1, "0", 1.0, "0.000e+00"], None, ["1", "0", "1", "0"]),
        ([True, "FALSE", "true", False], None, ["true", "false", "true", "false"]),
        (["007", "7", "None", "NA"], None, ["007", "7", "none", "na"]),
        ([1, 0], "terrible,great", ["great", "terrible"]),
        ([1, -1], "-1=Bad, 1=Good", ["Good", "Bad"]),
        ([True, False], {True: "yes", False: "no"}, ["yes", "no"]),
        (["b", "a"], "a,b,c", ["b", "a"]),
    ],
)
def test_labels_as_words_numbers_and_booleans(values, given_labels, words):
    records = [{"text": "x", "label": value} for value in values]
    assert [word for _, word in understood(records, given=given_labels)[1]] == words


def test_a_prompt_names_other_columns():
    records = [{"Title": "{body}", "body": b, "stars": s} for b, s in (("ok", 3), ("bad", 1))]
    rows = understood(records, "{{{title}}}: {Body} It was", column="Stars")[1]
    assert rows == [("{{body}}: ok It was", "3"), ("{{body}}: bad It was", "1")]


@pytest.mark.parametrize("answers", [(0, 1), ("1", "2"), ("a", "B"), ("Red", "blue")])
@pytest.mark.parametrize(
    "choices",
    [
        {"choices": ["red", "blue"]},
        {"options": '["red", "blue"]'},
        {"choice1": "red", "choice2": "blue"},
    ],
)
def test_multiple_choice(choices, answers):
    task, rows = understood([{"question": "Which?", **choices, "answer": a} for a in answers])
    assert (task.kind.name, rows) == (
        "choice",
        [("Which?\nAnswer:", "red"), ("Which?\nAnswer:", "blue")],
    )


def test_completions_and_every_assistant_turn():
    assert understood([{"prompt": "def f():\n", "completion": "  pass\n"}])[1] == [
        ("def f():\n", "  pass\n")
    ]
    turns = [{"role": role, "content": role[0]} for role in ("user", "assistant") * 2]
    rows = understood([{"messages": turns}])[1]
    assert [(chat.messages, reply) for chat, reply in rows] == [(turns[:1], "a"), (turns[:3], "a")]


MANY = delimited([("x", "positive")] * 12 + [("y", "postive"), ("z", "negative")])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "a.csv has no rows"),
        ("a.csv", "text,label\n", "a.csv has no rows"),
        ("a.csv", "text,label\nok,a\nno, really,b\n", "a.csv, row 3: 3 cells"),
        ("a.csv", 'text,label\nok,a\n"open,b\nmore,a\n', "a.csv, row 3: a double quote"),
        ("a.csv", "text,label\nok,a\nno,b\nhm,\n", "a.csv, row 4: label is empty"),
        ("a.csv", "text,label\nok,a\n,b\n", "a.csv, row 3: text is empty"),
        ("a.csv", "text,label,Label\nok,a,b\n", 'row 1: two columns are named "label"'),
        ("a.csv", "text,stars\nok,1\n", 'no column "label".*--label-column'),
        ("a.csv", "left,right,label\na,b,c\nd,e,f\n", 'no column "text".*--prompt'),
        ("a.csv", "text,label\nok,a\nno,a\n", "fewer than two"),
        ("a.csv", "text,label\n" + "a,0\nb,1\n" * 3 + "c,NaN\n", "row 8.*not a whole number"),
        ("a.csv", "text,label\na,x\nb,#DIV/0!\n", "row 3.*spreadsheet's error"),
        ("a.csv", MANY, 'a.csv, row 14: label "postive"'),
        ("a.csv", "text,label\nпривет,a\n".encode("cp1251"), "row 2.*--encoding"),  # noqa: RUF001
        ("a.csv", "text,label\né,a\n".encode() + b"\xe9,b\n", "row 3.*not valid UTF-8"),
        ("a.csv", b"\x89PNG\r\n\x1a\n\0\0\0", "not text: line 3 has a NUL"),
        ("a.csv", 'question,choices,label\nq,"[1, 0]",0\n', "row 2.*could be"),
        (
            "a.jsonl",
            '{"text": "a", "label": 0}\n{"text": "b", \n{"text": "c"}',
            "row 2.*not valid JSON",
        ),
        ("a.jsonl", '{"text": "a", "label": 0}\n[1]\n', "row 2: expected an object"),
        (
            "a.jsonl",
            '{"text": "a", "label": 0}\n{"text": ["b"], "label": 1}',
            "row 2: text holds list",
        ),
        (
            "a.jsonl",
            '{"messages": [{"role": "user", "content": "a"}]}\n' * 2,
            "row 1.*no assistant",
        ),
        ("a.parquet", parquet()[:-30], "cut short"),
        ("a.xlsx", workbook(ROWS)[:-30], "cut short"),
        ("a.xlsx", workbook(*[[["text", "label"], *ROWS]] * 2), "several sheets"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_what_is_wrong_or_ambiguous_is_named(name, content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        understood(write(tmp_path, name, content))


def test_another_code_page_can_be_named(tmp_path):
    path = write(tmp_path, "a.csv", "text,label\nпривет,a\nда,b\n".encode("cp1251"))  # noqa: RUF001
    assert understood(path, "{text}", encoding="cp1251")[1] == [("привет", "a"), ("да", "b")]


@pytest.mark.parametrize(
    ("module", "limit"), [(table, "MAX_FILE_BYTES"), (table, "MAX_ROWS"), (labels, "MAX_LABELS")]
)
def test_limits_are_refused(module, limit, monkeypatch, tmp_path):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(InputError, match="the limit"):
        understood(write(tmp_path, "a.csv", delimited()))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("teşekkür", "cp1254"), ("időben", "cp1250"), ("Grüße", "mac_roman"), ("café", "cp1252")],
)
def test_a_code_page_is_never_guessed(text, encoding, tmp_path):
    (path := tmp_path / "a.csv").write_bytes(f"text,label\n{text},a\n".encode(encoding))
    with pytest.raises(InputError, match=f"row 2.*--encoding.*{encoding}"):
        reading.read_table(str(path))
    assert reading.read_table(str(path), encoding=encoding).records[0]["text"] == text


@pytest.mark.parametrize(
    ("role", "splits", "expected"),
    [
        ("test", ["train", "validation", "test"], "test"),
        ("test", ["train", "validation"], "validation"),
        ("test", ["train", "validation", "test, unlabelled"], "validation"),
        ("validation", ["train", "validation", "test"], "validation"),
        ("validation", ["train", "test"], None),
        ("data", ["train", "validation", "test"], "validation"),
        ("data", ["train", "test"], "test"),
    ],
)
def test_each_flag_reads_its_own_split_of_a_dataset(
    role, splits, expected, no_hub, tmp_path, monkeypatch
):
    for split in splits:
        name, _, unlabelled = split.partition(",")
        rows = [{"text": name, "label": -1 if unlabelled else i} for i in range(2)]
        write_jsonl(tmp_path / f"{name}.jsonl", rows)
    load = functools.partial(datasets.load_dataset, str(tmp_path), cache_dir=str(tmp_path / ".c"))
    monkeypatch.setattr(datasets, "load_dataset", lambda name, config, split: load(split=split))
    settings = CommonSettings(model="unused")
    if expected is None:
        with pytest.raises(InputError, match="Unknown split"):
            read_source(settings, None, "owner/name", role)
    else:
        assert read_source(settings, None, "owner/name", role).records[0]["text"] == expected


def test_a_csv_file_in_a_markdown_fence_gives_its_own_rows(tmp_path):
    (path := tmp_path / "rows.csv").write_text("```csv\ntext,label\nfine,good\n```\n")
    assert list(reading.read_table(str(path), KNOWN_COLUMNS)) == [
        (3, {"text": "fine", "label": "good"})
    ]

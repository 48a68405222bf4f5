import json
from collections import Counter
from dataclasses import replace

import datasets
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import f1_score
from torchmetrics.functional.text import squad

from adazeta.compat.readings import READINGS
from adazeta.data.builtin import BUILTINS
from adazeta.data.formats.base import ColumnFlags
from adazeta.data.readers.source import read_table
from adazeta.data.rows import builtin_task, column_hints, for_head, rows_of
from adazeta.data.splits import TrainingData
from adazeta.errors import InputError
from adazeta.evaluation import metrics
from adazeta.settings import TASKS, TrainSettings
from tests.support import SHARED, needs_data

PAIR = {"premise": "P", "hypothesis": "H", "label": 1}
INFER = 'Suppose P Can we infer that "H"? Yes, No, or Maybe?\n'
CASES = {
    "sst2": ({"sentence": "fine ", "label": 1}, "fine It was", "great"),
    "mr": ({"text": "dull", "label": 0}, "dull It was", "terrible"),
    "sst5": ({"text": "hm", "label": 2}, "hm It was", "okay"),
    "qnli": (
        {"question": "Q?", "sentence": "S", "label": 0},
        'S\nDoes this answer the question "Q?"? Yes or No?\n',
        "Yes",
    ),
    "mnli": (PAIR, INFER, "Maybe"),
    "snli": (PAIR, INFER, "Maybe"),
    "cb": (PAIR, INFER, "No"),
    "rte": (PAIR, 'P\nDoes this mean that "H" is true? Yes or No?\n', "No"),
    "boolq": ({"passage": "P.", "question": "is it", "answer": True}, "P. Is it?\n", "Yes"),
    "wsc": (
        {"text": "T", "span1_text": "Al", "span2_text": "He", "label": 0},
        'T\nIn the previous sentence, does the pronoun "he" refer to Al? Yes or No?\n',
        "No",
    ),
    "wic": (
        {"word": "w", "sentence1": "A", "sentence2": "B", "label": 1},
        'Does the word "w" have the same meaning in these two sentences? Yes, No?\nA\nB\n',
        "Yes",
    ),
    "multirc": (
        {"paragraph": "P", "question": "Q", "answer": "A", "label": 1},
        'P\nQuestion: Q\nI found this answer "A". Is that correct? Yes or No?\n',
        "Yes",
    ),
    "copa": (
        {
            "premise": "It fell.",
            "question": "cause",
            "choice1": "I slipped.",
            "choice2": "The end.",
            "label": 1,
        },
        "It fell because",
        "the end.",
    ),
    "record": (
        {
            "passage": "P\n@highlight\nH",
            "query": "@placeholder won",
            "entities": ["A", "B"],
            "answers": ["B"],
        },
        "P\n- H\n-",
        "B won",
    ),
    "squad": (
        {"title": "T", "context": "C", "question": "Q", "answers": {"text": ["A", "B"]}},
        "Title: T\nContext: C\nQuestion: Q\nAnswer:",
        "A",
    ),
    "drop": (
        {"passage": "P", "question": "Q", "answers_spans": {"spans": ["3"]}},
        "Passage: P\nQuestion: Q\nAnswer:",
        "3",
    ),
}


def rows_from(name, source, head="causal"):
    task = for_head(builtin_task(name), head, own_prompt=False)
    return rows_of(task, read_table(source, column_hints(task, ColumnFlags())))


def seen(row):
    return row.prompt, row.answers[row.label]


@pytest.mark.parametrize("name", TASKS)
def test_prompts_and_answers(name):
    record, prompt, answer = CASES[name]
    assert seen(rows_from(name, [record])[0][0]) == (prompt, answer)
    assert set(BUILTINS) == set(TASKS)


def test_masked_prompts():
    sentiment, pair = (rows_from(n, [CASES[n][0]], "masked")[0][0] for n in ("sst2", "snli"))
    assert (sentiment.prompt, sentiment.after_mask) == ("fine It was ", ".")
    assert pair.after_mask == ", h"


@pytest.mark.parametrize(
    ("reading", "texts"),
    [(3, ("It rains.? ", ", Roads are wet.")), (4, ("It rains? ", ", roads are wet."))],
)
def test_a_pair_is_one_sentence_unless_its_run_was_trained_otherwise(reading, texts):
    task = replace(for_head(builtin_task("snli"), "masked", False), rules=READINGS[reading])
    pair = {"premise": "It rains.", "hypothesis": "Roads are wet.", "label": 0}
    ((row,), _) = rows_of(task, read_table([pair]))
    assert (row.prompt, row.after_mask) == texts


@needs_data
@pytest.mark.parametrize("name", TASKS)
def test_every_real_row_loads_and_is_scored(name, cli, llama):
    path = SHARED / name / "validation.jsonl"
    for file in (path, path.with_stem("train")):
        assert len(rows_from(name, str(file))[0]) == file.read_text().count("\n")
    printed = cli("eval", model=llama, task=name, data=path, limit=2, max_length=400, json=True)
    found = json.loads(printed.out)["metrics"]
    assert ("f1" in found) == (name in ("cb", "wsc", "multirc", "record", "squad", "drop"))
    assert ("exact_match" in found) == (name in ("record", "squad", "drop"))
    assert found.pop("loss") > 0
    assert all(0 <= value <= 1 for value in found.values())


@needs_data
@pytest.mark.parametrize(
    ("name", "original", "least"),
    [
        ("sst2", "SST-2/dev.tsv", 20),
        ("cb", "CB/val.jsonl", 20),
        ("copa", "COPA/val.jsonl", 20),
        ("multirc", "MultiRC/val.jsonl", 1),
        ("record", "ReCoRD/train.jsonl", 10),
        ("squad", "SQuAD/dev-v1.1.json", 1),
    ],
)
def test_an_original_file_gives_the_hubs_rows(name, original, least):
    ours, hub = (
        {(row.prompt, tuple(row.answers), row.label) for row in rows_from(name, str(path))[0]}
        for path in (SHARED / "original" / original, SHARED / name / "validation.jsonl")
    )
    assert len(ours & hub) >= least


DATE = {"day": "", "month": "", "year": ""}
DROP = {
    "id": {
        "passage": "P",
        "qa_pairs": [{"question": "Q", "answer": {"number": "3", "date": DATE, "spans": []}}],
    }
}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "mnli",
            "index\tsentence1\tsentence2\tlabel1\tgold_label\n0\tP\tH\tcontradiction\tneutral\n",
        ),
        ("rte", "index\tsentence1\tsentence2\tlabel\n0\tP\tH\tnot_entailment\n"),
        ("qnli", "index\tquestion\tsentence\tlabel\n0\tQ?\tS\tentailment\n"),
        (
            "wsc",
            '{"text": "T", "target": {"span1_text": "Al", "span2_text": "He"}, "label": false}',
        ),
        ("drop", json.dumps(DROP)),
    ],
)
def test_other_original_layouts(name, text, tmp_path):
    (tmp_path / "file").write_text(text)
    assert seen(rows_from(name, str(tmp_path / "file"))[0][0]) == CASES[name][1:]


def test_unlabelled_rows_are_left_out_and_counted(caplog):
    rows, left_out = rows_from("snli", [PAIR, PAIR | {"label": -1}, PAIR | {"label": "-"}])
    assert (len(rows), left_out) == (1, 2)
    assert "left out 2 rows" in caplog.text


@pytest.mark.parametrize("name", TASKS)
def test_another_tasks_rows_are_named(name):
    with pytest.raises(InputError, match=f"row 1: this is not a row of {name}"):
        rows_from(name, [{"body": "x", "label": 0}])


@pytest.fixture
def hub(monkeypatch):
    asked = []

    def load(path, name, split):
        asked.append((path, name, split))
        records = [PAIR | {"premise": f"{split} {i}", "label": i % 3} for i in range(2000)]
        return datasets.Dataset.from_list(records)

    monkeypatch.setattr(datasets, "load_dataset", load)
    return asked


def sampled(**settings):
    data = TrainingData(TrainSettings(model="m", output="o", task="mnli", **settings))
    splits = data.splits(data.task)
    return [split.rows for split in (splits.train, splits.validation, splits.test)]


def test_the_hub_is_sampled_as_in_the_paper(hub):
    parts = sampled()
    assert hub == [("nyu-mll/glue", "mnli", split) for split in ("train", "validation_matched")]
    assert list(map(len, parts)) == [1000, 500, 1000]
    assert len({row.prompt for rows in parts for row in rows}) == 2500
    assert sampled() == parts != sampled(seed=1)


def test_k_rows_per_class(hub):
    train, validation, _ = sampled(per_class=16)
    for rows in (train, validation):
        assert Counter(row.label for row in rows) == {0: 16, 1: 16, 2: 16}
    assert not {row.prompt for row in train} & {row.prompt for row in validation}
    with pytest.raises(InputError, match='only 667 rows of "entailment"'):
        sampled(per_class=700)


ANSWER = st.lists(
    st.sampled_from(["The", "a", "cat", "Cat,", "3.5", "é", "-", "an"]), max_size=5
).map(" ".join)


@given(ANSWER, st.lists(ANSWER, min_size=1, max_size=3))
def test_text_metrics_are_those_of_torchmetrics(text, references):
    gold = {"id": "0", "answers": {"text": references, "answer_start": [0] * len(references)}}
    theirs = squad({"id": "0", "prediction_text": text}, gold)
    exact, f1 = (float(theirs[name]) / 100 for name in ("exact_match", "f1"))
    assert metrics.exact_match(text, references, metrics.squad_words) == exact
    assert metrics.text_f1(text, references, metrics.squad_words) == pytest.approx(f1)


@given(st.integers(2, 4), st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), min_size=1))
def test_label_f1_is_scikit_learns(classes, pairs):
    predicted, gold = ([value % classes for value in column] for column in zip(*pairs, strict=True))
    average = "binary" if classes == 2 else "macro"
    expected = f1_score(gold, predicted, average=average, zero_division=0)
    assert metrics.label_f1(predicted, gold, classes) == pytest.approx(expected)

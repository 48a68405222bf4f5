"""Shards, saved datasets, and the class names in Arrow and Parquet files."""

import datasets
import pytest

from adazeta.data.splits import TrainingData
from adazeta.errors import InputError
from adazeta.settings import TrainSettings
from tests.data.samples import FACT, labelled, write_csv
from tests.support import write_jsonl

ROWS = labelled({"text": FACT}, [0, 1, 0, 1, -1, 1])
FEATURES = datasets.Features(
    text=datasets.Value("string"), label=datasets.ClassLabel(names=["Up", "down"])
)
DATASET = datasets.Dataset.from_list(ROWS).cast(FEATURES)


def read(train, **flags):
    data = TrainingData(TrainSettings(model="unused", output="unused", train=train, **flags))
    return data.task, data.splits(data.task)


def parquet(folder):
    DATASET.to_parquet(folder / "rows.parquet")
    return folder / "rows.parquet"


def saved(folder):
    DATASET.save_to_disk(folder, num_shards=2)
    return folder


def arrow(folder):
    DATASET.save_to_disk(folder)
    return next(folder.glob("*.arrow"))


def saved_splits(folder):
    other = DATASET.select([0, 1]).map(
        lambda row: {key: f"{row[key]}!" for key in row if key != "label"}
    )
    datasets.DatasetDict(validation=other, train=DATASET).save_to_disk(folder)
    return folder


@pytest.mark.parametrize("write", [parquet, saved, arrow, saved_splits])
def test_a_stored_dataset_is_read_as_the_dataset_itself(write, tmp_path, caplog):
    (task, splits), (expected_task, expected) = read(write(tmp_path)), read(DATASET)
    assert (task, task.words, splits.unlabelled) == (expected_task, ["Up", "down"], 2)
    assert splits.train.rows == expected.train.rows
    assert "left out 2 rows" in caplog.text


def test_each_flag_reads_its_own_split_of_a_folder(tmp_path):
    _, splits = read(saved_splits(tmp_path), validation=tmp_path)
    assert (len(splits.train.rows), len(splits.validation.rows)) == (10, 2)


def test_shards_are_read_in_name_order_and_named_in_errors(tmp_path):
    rows = labelled({"text": FACT}, ["a", "b"])
    write_csv(tmp_path / "part-1.CSV", rows[6:], delimiter=";")
    write_jsonl(tmp_path / "part-0.jsonl", rows[:6])
    (tmp_path / "README.md").write_text("Not rows.")
    _, splits = read(tmp_path, validation=rows)
    assert [row.prompt for row in splits.train.rows] == [f"{row['text']}\nLabel:" for row in rows]
    write_jsonl(tmp_path / "part-2.jsonl", [rows[0], {"text": "", "label": "a"}])
    with pytest.raises(InputError, match=r"part-2\.jsonl, row 2: text is empty"):
        read(tmp_path)
    write_jsonl(tmp_path / "part-2.jsonl", [{"question": "a", "answer": "b"}])
    with pytest.raises(InputError, match=r"part-2\.jsonl has the columns"):
        read(tmp_path)


def test_a_folder_with_nothing_to_read(tmp_path):
    with pytest.raises(InputError, match="holds no CSV"):
        read(tmp_path)


def test_the_held_out_share_has_each_class_in_its_share():
    rows = [{"text": str(i), "label": "aaaaaaabbc"[i % 10]} for i in range(200)]
    for seed in range(5):
        held = read(rows, seed=seed)[1].validation.rows
        assert [sum(row.label == label for row in held) for label in range(3)] == [14, 4, 2]

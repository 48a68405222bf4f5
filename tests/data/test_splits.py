"""Which rows are held out, and that none is scored that is trained on."""

import pytest

from adazeta.data.splits import TrainingData
from adazeta.settings import TrainSettings
from tests.data.samples import says
from tests.support import reviews, write_jsonl


def split(train, **flags):
    data = TrainingData(TrainSettings(model="m", output="o", train=train, **flags))
    return data.splits(data.task)


def numbers(part):
    return {row.number for row in part.rows}


def chat(*texts):
    return {
        "messages": [says(("user", "assistant")[at % 2], text) for at, text in enumerate(texts)]
    }


def test_the_held_out_share_follows_the_seed_and_keeps_conversations_whole():
    found = split(reviews(200))
    assert (len(found.train.rows), len(found.validation.rows)) == (180, 20)
    assert numbers(split(reviews(200)).validation) == numbers(found.validation)
    assert numbers(split(reviews(200), seed=1).validation) != numbers(found.validation)
    found = split([chat("Hi", "Hello", f"Say {at}", "No") for at in range(100)])
    assert (len(numbers(found.validation)), numbers(found.train) & numbers(found.validation)) == (
        10,
        set(),
    )


@pytest.mark.parametrize(
    "record",
    [
        lambda text, copy: {"text": text, "label": "ab"[copy % 2]},
        lambda text, _: {"question": text, "answer": f"It is {text}, of course."},
        lambda text, _: chat("Hi", "Hello", text, "No"),
        lambda text, _: {"prompt": "Pick.", "chosen": text, "rejected": "No"},
        lambda text, _: {"text": text},
    ],
)
def test_equal_rows_stay_on_one_side_whatever_their_case_and_spacing(record):
    forms = "row number {}", "Row  Number {}", " ROW NUMBER {} "
    found = split(
        [record(form.format(at), copy) for copy, form in enumerate(forms) for at in range(200)]
    )
    trained, held = (
        {(n - 1) % 200 for n in numbers(part)} for part in (found.train, found.validation)
    )
    assert (len(held), len(numbers(found.train)), trained & held) == (20, 540, set())


def test_copies_of_a_few_facts_are_a_small_file_and_copies_of_labels_are_not():
    assert split([chat(f"Fact {at}?", f"{at}.") for at in range(60)] * 6).validation is None
    assert len(split(reviews(60) * 6).validation.rows) == 16


def test_a_small_file_beside_a_large_one_keeps_all_its_rows_and_shares_none():
    found = split([reviews(300), reviews(100)])
    assert [len(part.rows) for part in found.train.files] == [270, 100]
    assert min(numbers(found.validation)) > 100
    assert found.overlap == {"validation": 30 - len(found.validation.rows)}


@pytest.mark.parametrize("role", ["validation", "test"])
def test_overlap_with_a_given_file_is_left_out_and_counted(role, tmp_path, caplog):
    train = write_jsonl(tmp_path / "train.jsonl", reviews(40))
    shouted = [row | {"text": row["text"].upper()} for row in reviews(60)[30:]]
    found = split(train, **{role: write_jsonl(tmp_path / "other.jsonl", shouted)})
    assert (len(getattr(found, role).rows), found.overlap) == (20, {role: 10})
    assert f"other.jsonl: 10 {role} rows are training rows too" in caplog.text
    same = split(train, **{role: train})
    assert (len(getattr(same, role).rows), same.overlap) == (40, {})
    assert getattr(split(train, **{role: reviews(10)}), role) is None

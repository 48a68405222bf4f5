"""The record of results never lets two hosts into one comparison."""

import pytest

from adazeta import finetune
from benchmarks import table_1
from benchmarks.results.catalog import COMPARISONS, RECORD, TABLES
from benchmarks.results.publishing import publish
from benchmarks.results.record import GrowingRecord, Record


def copy_of_the_record(path, host=None, **changes):
    content = Record(RECORD).content() | changes
    for run in content["runs"].values():
        run["host"] = host or run["host"]
    Record(path).write(content)
    return Record(path)


def test_it_holds_only_the_runs_that_the_docs_show():
    record = Record(RECORD)
    shown = [name for comparison in COMPARISONS.values() for name in record.runs_of(comparison)]
    assert sorted(shown) == sorted(record.content()["runs"])  # and no two comparisons share one


def test_a_comparison_is_replaced_as_a_whole(tmp_path):
    published = copy_of_the_record(tmp_path / "docs.json", "old")
    publish(copy_of_the_record(tmp_path / "new.json", "new"), ["schedule"], published)
    assert "| new | `schedule` |" in TABLES["hosts"](published)
    assert published.content()["runs"].keys() == Record(RECORD).content()["runs"].keys()


def test_a_comparison_on_other_data_replaces_nothing(tmp_path):
    published = copy_of_the_record(tmp_path / "docs.json")
    with pytest.raises(SystemExit, match="headline was measured with the data samples"):
        publish(copy_of_the_record(tmp_path / "new.json", data="hub"), ["schedule"], published)
    assert published.content() == Record(RECORD).content()


def test_two_hosts_in_one_comparison_are_refused(tmp_path):
    record = copy_of_the_record(tmp_path / "docs.json")
    content = record.content()
    content["runs"][min(record.runs_of(COMPARISONS["schedule"]))]["host"] = "another"
    record.write(content)
    with pytest.raises(ValueError, match="schedule are from several hosts"):
        TABLES["hosts"](record)


def test_measuring_does_not_go_on_from_another_hosts_runs(tmp_path):
    record = copy_of_the_record(tmp_path / "runs.json", "another")
    with pytest.raises(SystemExit, match="was made on another"):
        GrowingRecord(record.path, data_dir=tmp_path)


@pytest.mark.parametrize(("recipe", "passes"), [("fast", 2), ("forward", 24), ("paper", 2)])
def test_table_1_counts_a_runs_passes(recipe, passes, llama, data, tmp_path):
    finetune(llama, tmp_path, train=data, test=data, recipe=recipe, steps=2, batch_size=4)
    assert table_1._cell(tmp_path).row_passes == passes * 2 * 4

import json
from types import SimpleNamespace

import pytest

from tests.support import processes, read_log


@pytest.mark.plots
def test_compare_tabulates_and_does_not_repeat_itself(cli, llama, data, tmp_path, monkeypatch):
    quick = SimpleNamespace(get_context=lambda method: processes())
    monkeypatch.setattr("adazeta.workflows.compare.multiprocessing", quick)
    out = tmp_path / "out"
    flags = {"model": llama, "train": data, "test": data, "output": out, "steps": 2, "seeds": "0"}
    flags["methods"] = "in-context,adazeta:lr=1e-3"
    tables = cli("compare", **flags).out
    run = out / "data/adazeta_lr=1e-3/seed-0"
    result = json.loads((run / "result.json").read_text())
    assert f"| adazeta:lr=1e-3 | {100 * result['test_metrics']['accuracy']:.1f} |" in tables
    assert result["settings"]["lr"] == 1e-3
    assert all(title in tables for title in ("Score", "Peak memory", "Time to a validation loss"))
    assert "data:image/svg+xml" in (out / "report.html").read_text()
    cli("report", out / "data/in-context/seed-0", run, output=tmp_path / "both.html")
    assert "test accuracy" in (tmp_path / "both.html").read_text()
    assert cli("compare", **flags).out == tables
    assert json.loads((run / "result.json").read_text()) == result
    assert "steps was 2" in cli("compare", code=2, **flags | {"steps": 3}).err
    (run / "result.json").unlink()
    cli("compare", **flags)
    assert [line["step"] for line in read_log(run)] == [0, 1, 2, 2]


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("lora:queries=2", "do not apply"),
        ("mezo:rank=4", "has no adapters"),
        ("ft:dtype=bfloat16", "needs --dtype float32"),
        ("adazeta:per_class=500", "--per-class 500"),
        ("adazeta:label_column=stars", 'no column "stars"'),
        ("adazeta:device=quantum", "--device quantum"),
    ],
)
def test_a_bad_job_stops_it_before_the_first_one(last, cause, cli, llama, data, tmp_path):
    flags = {"model": llama, "train": data, "output": tmp_path / "out"}
    message = cli("compare", methods=f"adazeta,{last}", code=2, **flags).err
    assert cause in message and last in message
    assert not (tmp_path / "out").exists()


def test_modules_that_the_model_lacks_stop_it_too(cli, llama, data, tmp_path):
    flags = {"model": llama, "train": data, "output": tmp_path / "out", "target_modules": "nowhere"}
    assert "matches no module" in cli("compare", methods="zero-shot,lora", code=2, **flags).err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("key", ["metrics", "test_metrics"])
@pytest.mark.plots
def test_report_reads_a_zero_shot_folder_of_the_first_release(key, cli, tmp_path):
    result = {"status": "finished", "train_seconds": 2.0, "peak_memory_bytes": 10**9}
    (tmp_path / "result.json").write_text(json.dumps(result | {key: {"accuracy": 0.625}}))
    (tmp_path / "log.jsonl").touch()
    cli("report", tmp_path, output=tmp_path / "page.html")
    assert "0.6250" in (tmp_path / "page.html").read_text()

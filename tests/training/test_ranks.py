import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file

from adazeta.runtime.ranks import Ranks
from tests import ranks
from tests.support import read_log, write_jsonl

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs a fork server")


@given(st.integers(1, 70), st.integers(1, 25), st.integers(1, 20))
def test_each_query_of_each_row_has_one_rank(size, queries, rows):
    shares = [Ranks(rank, size).share(queries, rows) for rank in range(size)]
    done = Counter((query, row) for own, part in shares for query in own for row in part)
    assert (len(done), set(done.values())) == (queries * rows, {1})


@given(st.integers(1, 9), st.lists(st.integers(1, 50), min_size=1, max_size=30))
def test_rows_are_shared_out_once_each_and_evenly(size, costs):
    shares = [Ranks(rank, size).share_by_cost(costs) for rank in range(size)]
    assert sorted(row for share in shares for row in share) == list(range(len(costs)))
    loads = [sum(costs[row] for row in share) for share in shares]
    assert max(loads) - min(loads) <= max(costs)


def assert_same_run(ours, theirs):
    for line, expected in zip(read_log(ours), read_log(theirs), strict=True):
        for key, value in expected.items():
            slack = 1e-2 if key == "projected_grads" else 1e-4  # those are differences over eps
            assert line[key] == pytest.approx(value, abs=slack), (line["step"], key)
    weights = [load_file(folder / "checkpoint.safetensors") for folder in (ours, theirs)]
    kept = [{k: v for k, v in each.items() if k.startswith("weights/")} for each in weights]
    torch.testing.assert_close(*kept, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("size", "changes"),
    [
        (2, {}),
        (2, {"method": "lora", "batch_size": 5}),
        (3, {"batch_size": 17, "objective": "f1"}),
        (2, {"recipe": "paper", "queries": 3}),
        (2, {"recipe": "forward"}),
        (3, {"recipe": "paper", "batch_size": 17}),  # an epoch's last batch leaves a rank no row
        (2, {"method": "mezo", "queries": 2, "batch_size": 5}),
    ],
)
def test_any_number_of_ranks_gives_one_ranks_result(size, changes, cli, llama, data, tmp_path):
    flags = {"model": llama, "train": data, "test": data, "steps": 6, "eval_every": 3} | changes
    cli("train", output=tmp_path / "one", **flags)
    job = ranks.start(
        size, tmp_path, ranks.counting_bytes, "train", flags | {"output": tmp_path / "many"}
    )
    assert ranks.finish(job) == [0] * size, (tmp_path / "rank-0.txt").read_text()
    assert_same_run(tmp_path / "many", tmp_path / "one")
    one, many = (json.loads((tmp_path / n / "result.json").read_text()) for n in ("one", "many"))
    assert (many["ranks"], many["test_metrics"]) == (
        size,
        pytest.approx(one["test_metrics"], abs=1e-4),
    )
    lines = (tmp_path / "rank-1.txt").read_text().splitlines()
    sizes = [int(line.removeprefix("message ")) for line in lines]  # and it prints nothing else
    if changes.get("recipe") == "forward":  # each output in each direction, after trials with 4
        assert sum(count > 12 + 4 * 4 * 32 for count in sizes) == 6
        assert max(sizes) <= 12 + 4 * 24 * 32
        return
    assert sum(count > 12 for count in sizes) == 6
    if changes.get("recipe") == "paper" or changes.get("method") == "mezo":
        assert max(sizes) < 1000
    else:  # a sum for each weight, the loss, and each row's answer
        assert max(sizes) < 4 * (many["trained_parameters"] + 30)


@pytest.mark.parametrize("recipe", ["fast", "forward"])
def test_ranks_share_out_the_prompts_of_a_reward(recipe, cli, llama, tmp_path):
    (tmp_path / "mine.py").write_text(
        "def low(completion_ids): return [-min(a) for a in completion_ids]"
    )
    rows = write_jsonl(tmp_path / "rows.jsonl", [{"prompt": "x" * i} for i in range(1, 11)])
    flags = {"model": llama, "train": rows, "reward": f"{tmp_path}/mine.py:low", "steps": 3}
    flags |= {"max_new_tokens": 3, "recipe": recipe}
    cli("train", output=tmp_path / "one", **flags)
    job = ranks.start(2, tmp_path, ranks.command, "train", flags | {"output": tmp_path / "many"})
    assert ranks.finish(job) == [0, 0], (tmp_path / "rank-0.txt").read_text()
    assert_same_run(tmp_path / "many", tmp_path / "one")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM] if os.name == "posix" else [])
def test_a_lost_rank_ends_the_job_and_another_number_resumes(number, cli, llama, data, tmp_path):
    out = tmp_path / "out"
    flags = {"model": llama, "train": data, "save_every": 2, "resume": True}
    job = ranks.start(2, tmp_path, ranks.command, "train", flags | {"output": out, "steps": 9999})
    log = out / "log.jsonl"
    while job[0].is_alive() and (not log.exists() or log.read_text().count("\n") < 5):
        time.sleep(0.01)
    os.kill(job[1].pid, number)
    assert ranks.finish(job) == ([1, -9] if number == signal.SIGKILL else [143, 143])
    assert "with --resume" in (tmp_path / "rank-0.txt").read_text()
    steps = len(read_log(out)) + 2
    cli("train", output=out, steps=steps, **flags)
    cli("train", output=tmp_path / "whole", steps=steps, **flags)
    assert_same_run(out, tmp_path / "whole")


def test_ranks_with_other_weights_are_found_out(llama, data, tmp_path):
    flags = {"model": llama, "train": data, "output": tmp_path / "out", "recipe": "paper"}
    assert ranks.finish(ranks.start(2, tmp_path, ranks.from_other_seeds, "train", flags)) == [1, 1]
    assert "differ from those of rank 0" in (tmp_path / "rank-1.txt").read_text()


def test_zo_trainer_on_ranks_is_one_larger_batch(tmp_path):
    (tmp_path / "one").mkdir()
    ranks.zo_trainer(tmp_path / "one", 9)
    job = ranks.start(3, tmp_path, ranks.zo_trainer, tmp_path, 3)
    assert ranks.finish(job) == [0] * 3, (tmp_path / "rank-0.txt").read_text()
    found = [json.loads((tmp_path / f"weights-{rank}.json").read_text()) for rank in range(3)]
    assert found[0] == found[1] == found[2]
    assert found[0] == pytest.approx(
        json.loads((tmp_path / "one/weights-0.json").read_text()), abs=1e-5
    )


def test_torchrun_with_a_time_limit(llama, data, tmp_path):
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
    ]
    words = [
        "train",
        "--model",
        llama,
        "--train",
        data,
        "--output",
        tmp_path / "o",
        "--max-seconds",
        "3",
    ]
    done = subprocess.run(
        [*launcher, "--nproc-per-node=2", "-m", "adazeta", *words],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stdout.count("saved in")) == (0, 1), done.stderr
    assert json.loads((tmp_path / "o/result.json").read_text())["ranks"] == 2

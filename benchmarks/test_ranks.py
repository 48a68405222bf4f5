"""Rows a second on two one-thread ranks, over one."""

import json
import os
import statistics
import subprocess
import sys

import pytest

from benchmarks import assets, workloads

STEPS, WARM_UP = 16, 4


def step_seconds(ranks, model, batch, folder):
    launcher = ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={ranks}"]
    flags = ["--model", model, "--task", "sst2", "--train", workloads.data_file("sst2")]
    flags += ["--steps", STEPS, "--validation-rows", 2, "--device", "cpu", "--output", folder]
    flags += ["--batch-size", batch]
    command = [sys.executable, *launcher, "-m", "adazeta", "train", *map(str, flags)]
    subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    lines = map(json.loads, (folder / "log.jsonl").read_text().splitlines())
    ends = [line["seconds"] for line in lines if "loss" in line]
    return statistics.median(ends[step] - ends[step - 1] for step in range(WARM_UP, STEPS))


@pytest.mark.slow
@pytest.mark.parametrize("batch", [16, 48])
def test_two_ranks(batch, figure, tmp_path):
    model = assets.timed_model()
    one, two = (step_seconds(ranks, model, batch, tmp_path / str(ranks)) for ranks in (1, 2))
    label = f"default: rows a second on two ranks, over one, batch {batch}"
    figure(label, one / two, "x", f"a step takes {two:.2f} against {one:.2f} s", least=1.7)

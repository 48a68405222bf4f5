"""Rows a second on two one-thread ranks, over one."""

import json
import os
import statistics
import subprocess
import sys
from itertools import pairwise

import pytest

from benchmarks import assets, workloads

STEPS = 24  # the later half do not probe


def step_seconds(ranks, model, folder):
    launcher = ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={ranks}"]
    flags = ["--model", model, "--task", "sst2", "--train", workloads.data_file("sst2")]
    flags += ["--steps", STEPS, "--validation-rows", 2, "--device", "cpu", "--output", folder]
    command = [sys.executable, *launcher, "-m", "adazeta", "train", *map(str, flags)]
    subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    lines = map(json.loads, (folder / "log.jsonl").read_text().splitlines())
    ends = [line["seconds"] for line in lines if "loss" in line][STEPS // 2 :]
    return statistics.fmean(later - earlier for earlier, later in pairwise(ends))


@pytest.mark.slow
def test_two_ranks(download, figure, tmp_path):
    model = download(assets.smollm2)
    one, two = (step_seconds(ranks, model, tmp_path / str(ranks)) for ranks in (1, 2))
    detail = f"a step takes {two:.2f} against {one:.2f} s"
    figure("default: rows a second on two ranks, over one", one / two, "x", detail, least=1.7)

"""The frozen matmuls' share of a step, if they ran as on a processor with bf16 units.

All else is timed here, on the path that such a processor takes: bf16 in and out of each matmul.
"""

import contextlib
import statistics
import time

import pytest
import torch

from adazeta.ops.matmul import Matmul
from benchmarks import assets, workloads

RATE = 300e9  # FLOP/s for each thread, as on a Xeon with AMX


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["fast", "paper"])
@pytest.mark.parametrize(("task", "count"), [("sst2", 16), ("multirc", 4)])
def test_share(recipe, task, count, device, figure, monkeypatch):
    if device.type != "cpu":
        pytest.skip("it is about processors")
    loaded = workloads.loaded_smollm2(assets.timed_model(), torch.bfloat16)
    rows, rests = workloads.rows(task, workloads.data_file(task))[:count], []
    options = {"queries": 1} if recipe == "paper" else {}
    with contextlib.ExitStack() as stack:
        learner = workloads.learner(stack, loaded, task, "torch", recipe=recipe, lr=1e-7, **options)
        # A stand-in: an emulated matmul would only make the benchmark slow.
        monkeypatch.setattr(Matmul, "multiply", lambda self, x, weight, out, **_: out.fill_(0.01))
        for _ in range(7):
            with workloads.timing_matmuls() as calls:
                start = time.perf_counter()
                learner.step(rows, 1, 1.0)
                rests.append(time.perf_counter() - start - sum(seconds for seconds, _ in calls))
    rest = statistics.median(rests[2:])
    matmuls = sum(flops for _, flops in calls) / RATE / torch.get_num_threads()
    label = f"{recipe}: frozen matmuls' share at 300 GFLOP/s a thread, {task}"
    detail = f"{1e3 * matmuls:.0f} ms beside {1e3 * rest:.0f} ms"
    reason = "attention, the adapters and the update are fp32, and bound by memory"
    figure(label, matmuls / (matmuls + rest), "%", detail, least=0.85, known_miss=reason)

"""Whole runs from quantized files and on models that are larger than their limit."""

import contextlib
import itertools
import json
import os
import statistics
import sys
import time

import pytest
from huggingface_hub import hf_hub_download

from adazeta.models import streaming
from adazeta.models.loading import load_model
from adazeta.runtime.memory import resident_memory
from adazeta.settings import CommonSettings
from benchmarks import gguf_files, workloads
from benchmarks.test_long_rows import peak

pytestmark = pytest.mark.slow

SMOLLM2 = "HuggingFaceTB/SmolLM2-1.7B-Instruct"
STEPS = 3


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Trains with an empty cache. Returns the peak in GB, the losses, and a step's seconds."""
    rows = workloads.data_file("multirc")

    def train(model, *flags):
        out = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
        flags += "--task", "multirc", "--train", rows, "--train-rows", 8, "--validation-rows", 1
        flags += "--steps", STEPS, "--batch-size", 1, "--device", "cpu", "--output", out
        with monkeypatch.context() as patch:
            patch.setenv("ADAZETA_CACHE", str(tmp_path / "cache"))
            most = peak("train", "--model", model, *flags)
        lines = list(map(json.loads, (out / "log.jsonl").read_text().splitlines()))
        ends = [line["seconds"] for line in lines[: STEPS + 1]]
        seconds = statistics.median(b - a for a, b in itertools.pairwise(ends))
        return most, [line["loss"] for line in lines if "loss" in line], seconds

    return train


def gguf(size):
    return gguf_files.random_8b() if size == "8B" else gguf_files.smollm2(size)


def test_1_7b_from_a_file(run, figure):
    pytest.importorskip("llama_cpp")
    size, most = gguf("1.7B").stat().st_size / 1e9, run(gguf("1.7B"))[0]
    label = "peak memory beyond the file's size, 1.7B in Q4_K_M"
    figure(label, most - size, "GB", f"{most:.2f} GB in all", most=0.9)


@pytest.mark.parametrize(("name", "limit"), [("8B in Q4_K_M", 2.0), ("1.7B in bf16", 1.6)])
def test_under_a_limit(name, limit, run, figure):
    is_file = name.startswith("8B")
    model, flags = (gguf("8B"), []) if is_file else (SMOLLM2, ["--dtype", "bfloat16"])
    free_peak, free_losses, free_seconds = run(model, *flags)
    if is_file:
        beyond, detail = free_peak - model.stat().st_size / 1e9, f"{free_peak:.2f} GB in all"
        figure(f"peak memory beyond the file's size, {name}", beyond, "GB", detail, most=0.9)
    most, losses, seconds = run(model, *flags, "--max-memory", f"{limit}GB")
    figure(f"peak memory under --max-memory {limit}GB, {name}", most, "GB", most=limit)
    differing = sum(a != b for a, b in zip(losses, free_losses, strict=True))
    figure(f"losses that differ under that limit, {name}", differing, "", most=0)
    detail = f"{seconds:.1f} against {free_seconds:.1f} s a step"
    figure(f"speed under that limit, {name}", free_seconds / seconds, "%", detail, least=0.7)


@pytest.mark.skipif(sys.platform != "linux", reason="it evicts pages in Linux's way")
@pytest.mark.parametrize(("name", "limit"), [("8B in Q4_K_M", 2.0), ("1.7B in bf16", 1.6)])
def test_from_a_cold_disk(name, limit, figure, race):
    """The system forgets each block once it is let go, as it would with no memory to spare."""
    is_file = name.startswith("8B")
    path = gguf("8B") if is_file else hf_hub_download(SMOLLM2, "model.safetensors")
    rows = workloads.rows("multirc", workloads.data_file("multirc"))[:1]
    left_over = max(resident_memory() - 600_000_000, 0)  # by earlier benchmarks in this process
    settings = {"max_memory": int(limit * 1e9) + left_over, "max_length": 512, "device": "cpu"}
    loaded = load_model(CommonSettings(model=str(path) if is_file else SMOLLM2, **settings))
    release = streaming.FromFile._release

    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open(path, "rb"))
        learner = workloads.learner(stack, loaded, "multirc", lr=1e-7)

        def forget(tensors):
            release(tensors)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)  # it spares mapped pages

        def cold():
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(streaming.FromFile, "_release", staticmethod(forget))
                forget([])
                learner.step(rows, 1, 1.0)

        cached = race(lambda: learner.step(rows, 1, 1.0), {}, rounds=1, warm=True).median("ours")
        start = time.perf_counter()
        cold()
        seconds = time.perf_counter() - start
    detail = f"{seconds:.1f} against {cached:.1f} s a step"
    figure(f"speed from a cold disk over a cached file's, {name}", cached / seconds, "%", detail)

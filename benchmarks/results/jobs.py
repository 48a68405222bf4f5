"""The kinds of run that the comparisons are made of. Each takes the data's folder, or None."""

from __future__ import annotations

import contextlib
import functools
import gc
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from adazeta import finetune
from adazeta.errors import RunError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.reports.plots import smoothed
from adazeta.runtime.memory import peak_memory
from adazeta.settings import EvalSettings, TrainSettings
from adazeta.training.run_files import RESULT_FILE, read_run
from adazeta.workflows.evaluate import evaluate
from benchmarks import peft_lora
from benchmarks.results.record import Outcome
from benchmarks.tasks import TASKS, reading_flags, write_task

MODELS = {
    "RoBERTa": "FacebookAI/roberta-base",
    "RoBERTa-large": "FacebookAI/roberta-large",
    **{size: f"HuggingFaceTB/SmolLM2-{size}-Instruct" for size in ("135M", "360M", "1.7B")},
}


@functools.cache
def model_path(model: str) -> str:
    """As in "1.7B", or "1.7B-Q4_K_M" for its GGUF file."""
    if model in MODELS:
        return MODELS[model]
    size = model.removesuffix("-Q4_K_M")
    # In a process of its own, or making the file would count as the run's memory.
    making = [sys.executable, "-m", "benchmarks.gguf_files", size]
    done = subprocess.run(making, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1000:]
    return done.stdout.splitlines()[-1]


def _rounded(metrics: dict[str, float] | None) -> dict[str, float]:
    return {name: round(value, 5) for name, value in (metrics or {}).items() if value is not None}


def outcome_of(folder: Path) -> Outcome:
    run = read_run(folder)
    result, losses = run.result, [(line.step, line.loss) for line in run.steps]
    return Outcome(
        result.steps,
        round(result.train_seconds, 1),
        result.peak_memory_bytes,
        result.trained_parameters,
        _rounded(result.metrics),
        _rounded(result.test_metrics),
        [
            [round(line.seconds, 1), line.step, round(line.metrics["loss"], 4)]
            for line in run.validations
            if line.metrics["loss"] is not None
        ],
        result.status == "diverged",
        [[step, round(loss, 4)] for step, loss in smoothed(losses, most=20)],
    )


def classes(data_dir: Path | None, model: str, task: str, **flags: Any) -> Outcome:
    """`adazeta train --task`, scored at its end on the task's public validation rows."""
    if data_dir:
        flags |= {"train": data_dir / task / "train.jsonl"}
        flags |= {"test": data_dir / task / "validation.jsonl"}
    with tempfile.TemporaryDirectory() as name:
        return _trained(model, Path(name), task=task, **flags)


def _trained(model: str, folder: Path, **flags: Any) -> Outcome:
    with contextlib.suppress(RunError):  # a divergence is a finding
        finetune(model_path(model), folder, save_every=10**6, **flags)
    assert (folder / RESULT_FILE).exists(), "the run has failed"
    return outcome_of(folder)


def by_loss_alone() -> contextlib.AbstractContextManager[object]:
    """Written answers are not compared, and writing them would double the time of a scoring."""
    answer = Evaluator._answer
    return mock.patch.object(
        Evaluator, "_answer", lambda self, engine, rows, _: answer(self, engine, rows, False)
    )


def ours(data_dir: Path | None, model: str, task: str, **flags: Any) -> Outcome:
    """`adazeta train`, on one of `tasks.TASKS`."""
    with tempfile.TemporaryDirectory() as name, by_loss_alone():
        files = write_task(task, Path(name), data_dir)
        return _trained(model, Path(name, "run"), **files, **reading_flags(task), **flags)


def scored(
    model: str, task: str, files: dict[str, str], adapter: str | None, trained: Outcome
) -> Outcome:
    """With the metrics that `adazeta eval` gives."""
    gc.collect()
    given = {"model": model_path(model), "adapter": adapter, **reading_flags(task)}
    metrics = {
        split: _rounded(evaluate(EvalSettings(no_base=True, data=files[split], **given)).metrics)
        for split in ("validation", "test")
    }
    return replace(trained, **metrics)


def untrained(data_dir: Path | None, model: str, task: str) -> Outcome:
    with tempfile.TemporaryDirectory() as name:
        files = write_task(task, Path(name), data_dir)
        found = scored(model, task, files, None, Outcome())
    return replace(found, peak_bytes=peak_memory(torch.device("cpu")))


def rival_dtype() -> str:
    """The type in which torch multiplies faster on this host."""
    is_held_back = os.environ.get("ONEDNN_MAX_CPU_ISA", "").startswith("AVX2")
    return "bfloat16" if torch.cpu._is_avx512_bf16_supported() and not is_held_back else "float32"


def lora(
    data_dir: Path | None, model: str, task: str, checkpointing: bool = False, **flags: Any
) -> Outcome:
    flags |= {"batch_size": TASKS[task].rival_batch, "dtype": rival_dtype(), **reading_flags(task)}
    with tempfile.TemporaryDirectory() as name, by_loss_alone():
        files, output = write_task(task, Path(name), data_dir), f"{name}/lora"
        settings = TrainSettings(model=model_path(model), output=output, **files, **flags)
        return scored(model, task, files, output, peft_lora.train(settings, checkpointing))

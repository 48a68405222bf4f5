"""The headline: speed, peak memory and the time to peft's loss, for SQuAD on SmolLM2-1.7B.

Each point is a whole run with that time limit, so its rate has had the decay that is meant for it.
"""

from __future__ import annotations

import gc
import math
import os
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from adazeta import finetune
from adazeta.engine.gradients import SweepGradients
from adazeta.models.sources import source_of
from adazeta.runtime.memory import peak_memory
from adazeta.settings import EvalSettings, ModelSettings, TrainSettings
from adazeta.workflows.evaluate import answered
from benchmarks import peft_lora
from benchmarks.results import jobs
from benchmarks.results.display import Chart, Panel, gigabytes, table
from benchmarks.results.record import Outcome, Record
from benchmarks.tasks import TASKS, reading_flags, write_task

_TASK, _PEFTS_TIME = "squad", 240
_RATES = 3e-4, 1e-3, 3e-3
_MODELS = {"safetensors": "1.7B", "Q4_K_M": "1.7B-Q4_K_M"}
# By kind of processor: whether it is held to AVX2, and our runs' sources and time limits.
_HOSTS = {
    "With bf16 units": (None, [("safetensors", 80), ("safetensors", 160), ("Q4_K_M", 80)]),
    "AVX2 alone": (True, [("safetensors", 80)]),
}


def _losses(model: str, path: str, adapter: str | None) -> list[float]:
    """Score each row, in the same way for every method."""
    gc.collect()
    settings = EvalSettings(
        no_base=True, model=model, adapter=adapter, data=path, **reading_flags(_TASK)
    )
    return [round(answer.loss, 4) for answer in answered(settings).answers]


def _train(method: str, flags: dict[str, Any]) -> Outcome:
    if method == "peft":
        flags |= {"batch_size": TASKS[_TASK].rival_batch, "dtype": jobs.rival_dtype()}
        return peft_lora.train(TrainSettings(**flags), checkpointing=False)
    add, tokens = SweepGradients.add, []

    def counting(self: Any, examples: Any, loss: Any) -> Any:
        tokens.extend(example.tokens for example in examples)
        return add(self, examples, loss)

    with mock.patch.object(SweepGradients, "add", counting):
        finetune(**flags)
    return replace(jobs.outcome_of(Path(flags["output"])), tokens=sum(tokens))


def squad(
    data_dir: Path | None, method: str, model: str, split: str, avx2: bool = False, **flags: Any
) -> Outcome:
    """Train by "adazeta" or "peft", or with "none" not at all, and score one `split`."""
    if avx2:  # both are read at the first matmul
        os.environ.update(ONEDNN_MAX_CPU_ISA="AVX2", ADAZETA_CPU="avx2")
    name, outcome, adapter = jobs.model_path(model), Outcome(), None
    for path in source_of(ModelSettings(model=name)).files():  # no clock includes the disk
        with path.open("rb") as file:
            while file.read(1 << 24):
                pass
    with tempfile.TemporaryDirectory() as folder, jobs.by_loss_alone():
        files = write_task(_TASK, Path(folder), data_dir)
        if method != "none":
            flags |= {"train": files["train"], "validation": files["validation"]}
            adapter = f"{folder}/run"
            outcome = _train(
                method, flags | reading_flags(_TASK) | {"model": name, "output": adapter}
            )
        found = _losses(name, files[split], adapter)
    peak = outcome.peak_bytes or peak_memory(torch.device("cpu"))
    return replace(outcome, row_losses=found, peak_bytes=peak)


def _runs(record: Record, host: str) -> dict[tuple[str, str, int], Outcome]:
    """By method, source and time limit. peft's comes first."""
    (avx2, limits), peft = _HOSTS[host], {"method": "peft", "model": "1.7B"}

    def validation_loss(rate: float) -> float:
        run = record(squad, **peft, split="validation", max_seconds=_PEFTS_TIME // 2, lr=rate)
        return sum(run.row_losses)

    rate = min(_RATES, key=validation_loss)
    pefts = record(squad, **peft, split="test", avx2=avx2, max_seconds=_PEFTS_TIME, lr=rate)
    runs = {("peft", "safetensors", _PEFTS_TIME): pefts}
    for source, limit in limits:
        flags = {"model": _MODELS[source], "split": "test", "avx2": avx2, "max_seconds": limit}
        runs["adazeta", source, limit] = record(squad, method="adazeta", **flags)
    return runs


def _untrained(record: Record) -> Outcome:
    return record(squad, method="none", model="1.7B", split="test")


def _error(values: list[float]) -> float:
    return statistics.stdev(values) / math.sqrt(len(values))


def _rows(record: Record, host: str) -> list[list[str]]:
    """A share's standard error is that of the difference from peft, row by row."""
    runs, before = _runs(record, host), statistics.fmean(_untrained(record).row_losses)
    pefts, rows = next(iter(runs.values())).row_losses, []
    drop = before - statistics.fmean(pefts)
    for (method, source, limit), run in runs.items():
        loss, gaps = (
            statistics.fmean(run.row_losses),
            list(map(float.__sub__, run.row_losses, pefts)),
        )
        share = f"{(before - loss) / drop:.0%}" + f" ± {100 * _error(gaps) / drop:.0f}" * any(gaps)
        speed, scored = (
            f"{run.tokens / max(run.seconds, limit):.0f}",
            f"{loss:.2f} ± {_error(run.row_losses):.2f}",
        )
        rows.append(
            [
                host,
                f"{method}, from {source}",
                f"{limit} s",
                speed,
                gigabytes(run.peak_bytes),
                scored,
                share,
            ]
        )
    return rows


_HEADER = [
    "Processor",
    "Method",
    "Time",
    "Tokens a second",
    "Peak memory",
    "Test loss",
    "Of peft's drop",
]


def losses(record: Record) -> str:
    before = _untrained(record)
    loss = f"{statistics.fmean(before.row_losses):.2f} ± {_error(before.row_losses):.2f}"
    rows = [row for host in _HOSTS for row in _rows(record, host)]
    return table(
        _HEADER, [["", "Inference alone", "", "", gigabytes(before.peak_bytes), loss, ""], *rows]
    )


def summary(record: Record) -> str:
    """For the README."""
    rows = [row for host in _HOSTS for row in _rows(record, host)]
    return table([*_HEADER[:5], _HEADER[6]], [[*row[:5], row[6]] for row in rows])


def chart(record: Record) -> Chart:
    start, panels = (0, round(statistics.fmean(_untrained(record).row_losses), 4)), []
    for host in _HOSTS:
        lines: dict[str, list[tuple[float, float]]] = {}
        for (method, source, limit), run in _runs(record, host).items():
            point = limit, round(statistics.fmean(run.row_losses), 4)
            lines.setdefault(f"{method}, from {source}", [start]).append(point)
        panels.append(Panel(host, lines))
    return Chart("seconds on one CPU thread", "test loss", panels)

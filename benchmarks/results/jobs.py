"""The kinds of run that the comparisons are made of. Each takes the data's folder, or None."""

from __future__ import annotations

import contextlib
import tempfile
from pathlib import Path
from typing import Any

from adazeta import finetune
from adazeta.errors import RunError
from adazeta.training.results import read_run
from adazeta.training.run_files import RESULT_FILE
from benchmarks.results.record import Outcome

MODELS = {
    "RoBERTa": "FacebookAI/roberta-base",
    **{size: f"HuggingFaceTB/SmolLM2-{size}-Instruct" for size in ("135M", "360M", "1.7B")},
}


def _rounded(metrics: dict[str, float] | None) -> dict[str, float]:
    return {name: round(value, 5) for name, value in (metrics or {}).items() if value is not None}


def outcome_of(folder: Path) -> Outcome:
    run = read_run(folder)
    result = run.result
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
    )


def classes(data_dir: Path | None, model: str, task: str, **flags: Any) -> Outcome:
    """`adazeta train --task`, scored at its end on the task's public validation rows."""
    if data_dir:
        flags |= {"train": data_dir / task / "train.jsonl"}
        flags |= {"test": data_dir / task / "validation.jsonl"}
    with tempfile.TemporaryDirectory() as name:
        with contextlib.suppress(RunError):  # a divergence is a finding
            finetune(MODELS[model], name, task=task, save_every=10**6, **flags)
        assert Path(name, RESULT_FILE).exists(), "the run has failed"
        return outcome_of(Path(name))

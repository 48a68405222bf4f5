"""Integer matmuls against floats, at equal steps. Both adapters are then scored in floats."""

from __future__ import annotations

import tempfile
from pathlib import Path

from adazeta import finetune
from adazeta.settings import EvalSettings
from adazeta.workflows.evaluate import evaluate
from benchmarks.results import jobs
from benchmarks.results.display import table
from benchmarks.results.record import Outcome, Record
from benchmarks.tasks import reading_flags, write_task

_RUNS = {
    "135M": ("gsm8k", 40),
    "360M": ("gsm8k", 30),
    "1.7B": ("chats", 12),
    "RoBERTa": ("sst2", 60),
}


def rounded(data_dir: Path | None, model: str, task: str, steps: int, integers: bool) -> Outcome:
    """The last weights are scored, so that no choice among them hides a difference."""
    floats = {"model": jobs.model_path(model), "dtype": jobs.rival_dtype(), **reading_flags(task)}
    with tempfile.TemporaryDirectory() as name, jobs.by_loss_alone():
        files, run = write_task(task, Path(name), data_dir), f"{name}/run" if steps else None
        if run:
            Path(one := f"{name}/one.jsonl").write_text(
                Path(files["validation"]).read_text().splitlines()[0]
            )
            flags = floats | {"dtype": "auto" if integers else floats["dtype"]}
            flags |= {"train": files["train"], "validation": one, "eval_every": steps}
            result = finetune(output=run, steps=steps, keep_general=False, **flags)
            assert ("integer" in result["engine"], result["best_step"]) == (integers, steps)
        loss = evaluate(
            EvalSettings(no_base=True, data=files["test"], adapter=run, **floats)
        ).metrics["loss"]
    return Outcome(steps, test={"loss": round(loss, 5)})


def against_floats(record: Record) -> str:
    rows = []
    for model, (task, steps) in _RUNS.items():
        before, floats, integers = (
            record(rounded, model=model, task=task, steps=count, integers=each).test["loss"]
            for count, each in ((0, False), (steps, False), (steps, True))
        )
        losses = (f"{loss:.3f}" for loss in (before, floats, integers))
        rows.append([model, task, steps, *losses, f"{(before - integers) / (before - floats):.1%}"])
    return table(["Model", "Task", "Steps", "Untrained", "Floats", "Integers", "Of the drop"], rows)

"""How much of a tuning a merged GGUF file keeps: its share of the drop in held-out loss.

    python -m benchmarks.merged_gguf 360M    # or 1.7B

SmolLM2 in Q4_K_M learns a format, and facts. The runs are kept, so a second call only merges.
"""

from __future__ import annotations

from pathlib import Path

from adazeta import finetune
from adazeta.demo import Chat, payments
from adazeta.runtime.files import cache_dir
from benchmarks import gguf_files, invented

TASKS = "format", "facts"
_STEPS = 40


def rows_of(task: str) -> tuple[list[Chat], list[Chat]]:
    """Return the rows to train on, and those that are held out."""
    return (payments(150), payments(40, unseen=True)) if task == "format" else invented.facts(0)


def run_of(size: str, task: str) -> Path:
    folder = cache_dir() / "benchmark-runs" / f"{size}-{task}"
    if not folder.exists():
        model, partial = str(gguf_files.smollm2(size)), folder.with_suffix(".partial")
        options = {"steps": _STEPS, "max_new_tokens": 1, "overwrite": True}
        finetune(model, partial, train=rows_of(task)[0], **options)
        partial.rename(folder)
    return folder

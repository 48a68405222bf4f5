"""The rows of the comparisons. Every method trains, validates and is tested on the same ones."""

from __future__ import annotations

import json
import random
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from adazeta.data.writing import write_records
from adazeta.demo import chat

Row = dict[str, object]

_HUB = {
    "gsm8k": ("openai/gsm8k", "main"),
    "copa": ("aps/super_glue", "copa"),
    "squad": ("rajpurkar/squad",),
    "sst2": ("nyu-mll/glue", "sst2"),
    "sst5": ("SetFit/sst5",),
}
_MAX_ROWS = 1500


def _causes_and_effects(rows: list[Row]) -> list[Row]:
    return [
        chat(f"{row['premise']} What was the {row['question']}?", row[f"choice{row['label'] + 1}"])
        for row in rows
    ]


def _praise_over_blame(rows: list[Row]) -> list[Row]:
    """Pairs of reviews. The good one is chosen."""
    blame, praise = ([r["sentence"].strip() for r in rows if r["label"] == side] for side in (0, 1))
    asked = [{"role": "user", "content": "Review a film in one sentence."}]
    return [
        {
            "prompt": asked,
            "chosen": [{"role": "assistant", "content": good}],
            "rejected": [{"role": "assistant", "content": bad}],
        }
        for good, bad in zip(praise, blame, strict=False)
    ]


@dataclass(frozen=True)
class Task:
    source: str
    validation_rows: int
    test_rows: int
    rival_batch: int
    as_rows: Callable[[list[Row]], list[Row]] = list
    is_built_in: bool = False


TASKS = {
    "chats": Task("copa", 16, 40, rival_batch=2, as_rows=_causes_and_effects),
    "gsm8k": Task("gsm8k", 6, 24, rival_batch=2),
    "squad": Task("squad", 24, 80, rival_batch=1, is_built_in=True),
    "sst2": Task("sst2", 64, 400, rival_batch=16, is_built_in=True),
    "reviews": Task("sst2", 20, 100, rival_batch=4, as_rows=_praise_over_blame),
}


def records(source: str, data_dir: Path | None) -> list[list[Row]]:
    """The training rows, and the held-out ones."""
    if data_dir:
        files = (data_dir / source / f"{split}.jsonl" for split in ("train", "validation"))
        return [list(map(json.loads, file.read_text().splitlines())) for file in files]
    import datasets

    splits = datasets.load_dataset(*_HUB[source])
    both = splits["train"], splits.get("validation") or splits["test"]
    return [list(split.shuffle(seed=0).take(min(len(split), _MAX_ROWS))) for split in both]


def write_task(name: str, folder: Path, data_dir: Path | None) -> dict[str, str]:
    """The files' paths, by split."""
    task = TASKS[name]
    known, held_out = map(task.as_rows, records(task.source, data_dir))
    for rows in known, held_out:
        random.Random(0).shuffle(rows)
    splits = {"train": known[task.validation_rows :], "validation": known[: task.validation_rows]}
    splits["test"] = held_out[: task.test_rows]
    for split, rows in splits.items():
        write_records(folder / f"{split}.jsonl", rows)
    return {split: str(folder / f"{split}.jsonl") for split in splits}


def reading_flags(name: str) -> dict[str, object]:
    """Written answers are scored by their loss alone."""
    return {"task": name if TASKS[name].is_built_in else None, "max_new_tokens": 1}

"""`adazeta compare`: methods x tasks x seeds, each run in a process of its own.

A fresh process makes peak memory the run's own. A run that has its result.json is not repeated,
and one that was cut off resumes.
"""

from __future__ import annotations

import json
import logging
import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from adazeta.config_files import overlay, train_settings
from adazeta.errors import InputError, RunError
from adazeta.files import write_atomically
from adazeta.launcher import launched
from adazeta.settings import METHODS, CompareSettings, TrainSettings
from adazeta.training import comparison
from adazeta.training.results import RESULT_FILE, read_run
from adazeta.training.resuming import recorded_settings, require_same

logger = logging.getLogger(__name__)

UNTRAINED = ("zero-shot", "in-context")
_PLAN_FILE = "plan.json"


@dataclass(frozen=True)
class Job:
    variant: str
    task: str
    settings: TrainSettings
    shots: int | None  # None if it trains


def _items(text: str, name: str) -> list[str]:
    items = [item.strip() for item in text.split(",")]
    if "" in items or len(set(items)) < len(items):
        raise InputError(f"{name} {text!r} has an empty or a repeated item.")
    return items


def _variant(text: str) -> tuple[str, dict[str, Any]]:
    """`adazeta:lr=2e-4:queries=1` as a method and its settings."""
    method, *pairs = text.split(":")
    if method not in (*METHODS, *UNTRAINED):
        raise InputError(
            f"--methods: {method!r} is not one of {', '.join((*METHODS, *UNTRAINED))}."
        )
    kinds = {item.name: item.metadata["kind"] for item in fields(TrainSettings)}
    own = {}
    for pair in pairs:
        name, _, value = pair.partition("=")
        kind = kinds.get(name := name.replace("-", "_"))
        if kind not in (int, float, str) or name in ("method", "task", "seed", "output"):
            raise InputError(f"--methods: {name} cannot be set in {text!r}.")
        try:
            own[name] = kind(value)
        except ValueError:
            raise InputError(f"--methods: {name} cannot be {value!r}.") from None
    return method, own


def _data_files(folder: Path) -> dict[str, str]:
    found = {}
    for setting, stems in (("train", ("train",)), ("test", ("validation", "val", "dev"))):
        paths = [path for stem in stems for path in sorted(folder.glob(f"{stem}.*"))]
        if not paths:
            raise InputError(f"--data-dir: {folder} has no {stems[0]}.jsonl.")
        found[setting] = str(paths[0])
    return found


def plan(own: CompareSettings, given: dict[str, Any], config: object) -> list[Job]:
    seeds = _items(own.seeds, "--seeds")
    if not all(seed.isdecimal() for seed in seeds):
        raise InputError(f"--seeds {own.seeds!r} must be whole numbers, as in 0,1,2.")
    tasks = _items(own.tasks, "--tasks") if own.tasks else [given.get("task", "")]
    if len(tasks) > 1 and given.keys() & {"train", "validation", "test"}:
        raise InputError("One file cannot serve several --tasks. Give --data-dir.")
    if "output" not in given:
        raise InputError("--output is required.")
    jobs = []
    for task in tasks:
        files = _data_files(Path(own.data_dir, task)) if own.data_dir else {}
        for seed in seeds:
            for variant in _items(own.methods, "--methods"):
                method, chosen = _variant(variant)
                name = re.sub(r"[^\w.=+-]", "_", variant)
                values = overlay(files | given | ({"task": task} if task else {}), chosen) | {
                    "method": "adazeta" if method in UNTRAINED else method,
                    "seed": int(seed),
                    "output": str(Path(given["output"], task or "data", name, f"seed-{seed}")),
                    "resume": True,
                }
                shots = {"zero-shot": 0, "in-context": own.shots}.get(method)
                jobs.append(Job(variant, task or "data", train_settings(values, config), shots))
    return jobs


def _work(job: Job) -> None:
    from adazeta.training.run import train
    from adazeta.training.untrained import score_untrained

    if job.shots is None:
        train(job.settings)
    else:
        score_untrained(job.settings, job.shots)


def _run(job: Job, set_up: Callable[[], None] | None) -> None:
    folder = Path(job.settings.output)
    wanted = recorded_settings(job.settings) | {"shots": job.shots, "output": None}
    if (folder / RESULT_FILE).exists() and (folder / _PLAN_FILE).exists():
        require_same(folder, json.loads((folder / _PLAN_FILE).read_text()), wanted)
        return
    logger.info("%s on %s, seed %d", job.variant, job.task, job.settings.seed)
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / _PLAN_FILE, json.dumps(wanted))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), set_up) as pool:
        try:
            pool.submit(_work, job).result()
        except BrokenProcessPool:
            raise RunError(f"The run in {folder} was killed, perhaps for lack of memory.") from None
        except RunError as error:
            if not (folder / RESULT_FILE).exists():
                raise
            logger.warning("%s", error)  # a divergence is a finding


def compare(
    own: CompareSettings,
    given: dict[str, Any],
    config: object = None,
    set_up: Callable[[], None] | None = None,
) -> str:
    """Run what is missing, write results.md, results.csv and report.html, and return the tables."""
    if launched()[1] > 1:
        raise InputError("compare starts its own processes. Run it without torchrun.")
    jobs = plan(own, given, config)
    for job in jobs:
        _run(job, set_up)
    runs = [comparison.Entry(j.variant, j.task, read_run(Path(j.settings.output))) for j in jobs]
    return comparison.write(Path(given["output"]), runs, own.loss_threshold)

"""`adazeta compare`: methods x tasks x seeds, each run in a process of its own.

Every job is checked before the first one starts. A fresh process makes peak memory the run's own.
A run that has its result.json is not repeated, and one that was cut off resumes.
"""

from __future__ import annotations

import json
import logging
import multiprocessing
import re
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from adazeta.config_files import overlay, train_settings
from adazeta.data import sampling
from adazeta.data.splits import TrainingData
from adazeta.data.task import Task
from adazeta.data.tokenize.checks import check_rows
from adazeta.data.tokenize.encoder import Encoder
from adazeta.engine.open import open_engine
from adazeta.errors import InputError, RunError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.metrics import summarize
from adazeta.methods.registry import METHODS as REGISTRY
from adazeta.methods.targets import AdapterFlags
from adazeta.models.loading import dtype_name, load_skeleton
from adazeta.models.structure import device_of
from adazeta.nn import sites
from adazeta.ops.backend import resolve
from adazeta.reports.comparison import Entry, check_place, write_comparison
from adazeta.runtime import hardware
from adazeta.runtime.files import write_atomically, write_json
from adazeta.runtime.hardware import pick_device
from adazeta.runtime.launcher import launched
from adazeta.runtime.memory import peak_memory
from adazeta.runtime.ranks import Ranks
from adazeta.settings import METHODS, CompareSettings, TrainSettings, recorded_settings
from adazeta.training.checkpoint import require_same
from adazeta.training.run_files import LOG_FILE, RESULT_FILE, Result, as_json, is_finished, read_run
from adazeta.training.run_folder import RunFolder
from adazeta.workflows.evaluate import answer_rows
from adazeta.workflows.finetune import train
from adazeta.workflows.preparation import prepare

logger = logging.getLogger(__name__)

NO_TRAINING = ("zero-shot", "in-context")
_PLAN_FILE = "plan.json"
# Jobs that agree in these read the same data, so it is checked once.
_DATA_SETTINGS = (
    *("task", "train", "validation", "test", "prompt", "labels", "label_column", "encoding"),
    *("train_rows", "validation_rows", "test_rows", "per_class"),
)


def score_without_training(settings: TrainSettings, shots: int) -> None:
    run = prepare(settings, REGISTRY[settings.method_name], TrainingData(settings), Ranks())
    model, evaluator, splits = run.loaded.model, run.evaluator, run.splits
    if run.loaded.head == "classifier":
        raise InputError(
            f"{settings.model} has no language-model head, so it has no zero-shot score."
        )
    # With no training to adapt to it, a class is scored by its whole name.
    task = replace(evaluator.task, one_position=False)
    evaluator = Evaluator(
        run.loaded, Encoder.of(run.loaded, task), settings.max_new_tokens, rewards=evaluator.rewards
    )
    split = splits.test or splits.scored
    rows = split.rows
    if shots:
        rows = sampling.with_shots(
            evaluator.task, rows, sampling.sample(splits.train.rows, shots, settings.seed)
        )
        check_rows(evaluator.encoder, split.name, rows)
    options = evaluator.task.writes, evaluator.budget, settings.allows_integers
    with open_engine(model, settings.backend, None, *options) as engine:
        metrics = summarize(evaluator.task, rows, answer_rows(evaluator, engine, rows))
    result = Result(
        status="finished",
        metrics={} if splits.test else metrics,
        test_metrics=metrics if splits.test else None,
        train_seconds=time.monotonic() - run.started,
        peak_memory_bytes=peak_memory(device_of(model)),
        rows={"test" if splits.test else "validation": len(rows)},
        settings={"model": settings.model, "dtype": dtype_name(model.dtype), "shots": shots},
        versions=hardware.versions(),
        hardware=hardware.describe(device_of(model)),
    )
    Path(settings.output, LOG_FILE).touch()
    write_json(Path(settings.output, RESULT_FILE), as_json(result))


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
    if method not in (*METHODS, *NO_TRAINING):
        raise InputError(
            f"--methods: {method!r} is not one of {', '.join((*METHODS, *NO_TRAINING))}."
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
                    "method": "adazeta" if method in NO_TRAINING else method,
                    "seed": int(seed),
                    "output": str(Path(given["output"], task or "data", name, f"seed-{seed}")),
                    "resume": True,
                }
                shots = {"zero-shot": 0, "in-context": own.shots}.get(method)
                jobs.append(Job(variant, task or "data", train_settings(values, config), shots))
    return jobs


def _plan_record(job: Job) -> dict[str, object]:
    return recorded_settings(job.settings) | {"shots": job.shots, "output": None}


def _is_done(job: Job) -> bool:
    folder = Path(job.settings.output)
    return is_finished(folder) and (folder / _PLAN_FILE).exists()


def _check(job: Job, tasks_read: dict[str, Task]) -> None:
    """All that can be known without the model's weights."""
    settings, folder = job.settings, Path(job.settings.output)
    if _is_done(job):
        require_same(folder, json.loads((folder / _PLAN_FILE).read_text()), _plan_record(job))
        return
    reading = repr([getattr(settings, name) for name in _DATA_SETTINGS])
    if reading not in tasks_read:
        tasks_read[reading] = TrainingData(settings).task
    resolve("noise", settings.backend, pick_device(settings.device))
    if job.shots is None:
        REGISTRY[settings.method_name].check(settings, tasks_read[reading])
        RunFolder(settings.output, resume=True, overwrite=False)  # it refuses a folder in the way
        if targets := AdapterFlags.of(settings).target_modules:
            sites.matching(load_skeleton(settings), targets, "target_modules")
    elif job.shots and tasks_read[reading].is_chat:
        raise InputError("in-context does not apply to conversations.")


def _check_all(jobs: Sequence[Job]) -> None:
    tasks_read: dict[str, Task] = {}
    for job in jobs:
        try:
            _check(job, tasks_read)
        except InputError as error:
            raise InputError(f"{job.variant} on {job.task}: {error}") from None


def _work(job: Job) -> None:
    if job.shots is None:
        train(job.settings)
    else:
        score_without_training(job.settings, job.shots)


def _run(job: Job, set_up: Callable[[], None] | None) -> None:
    folder = Path(job.settings.output)
    logger.info("%s on %s, seed %d", job.variant, job.task, job.settings.seed)
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / _PLAN_FILE, json.dumps(_plan_record(job)))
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
    _check_all(jobs)
    check_place(Path(given["output"]))
    for job in jobs:
        if not _is_done(job):
            _run(job, set_up)
    runs = [Entry(j.variant, j.task, read_run(Path(j.settings.output))) for j in jobs]
    return write_comparison(Path(given["output"]), runs, own.loss_threshold)

"""A whole run, from settings to a finished output folder."""

from __future__ import annotations

import logging
import os
import statistics
import time
from dataclasses import asdict, fields
from typing import Any

import torch

from adazeta.config_files import train_settings
from adazeta.errors import RunError
from adazeta.files import write_atomically, write_json
from adazeta.nn import storage
from adazeta.nn.peft_export import export_for_peft
from adazeta.nn.sites import device_of
from adazeta.ops.backend import resolve
from adazeta.ranks import Ranks, joined
from adazeta.settings import EVAL_EVERY, TrainSettings
from adazeta.tasks.rows import for_head
from adazeta.training import folder as files
from adazeta.training import host, report
from adazeta.training.card import model_card
from adazeta.training.data import TrainingData
from adazeta.training.evaluation import Evaluator
from adazeta.training.folder import Bystander, RunFolder, json_safe
from adazeta.training.loop import Loop
from adazeta.training.methods import METHODS, check_method, learning_rate, open_learner
from adazeta.training.models import Loaded, dtype_name, load_model
from adazeta.training.results import RESULT_FILE, read_run
from adazeta.training.resuming import fixed_settings, recorded_settings, require_same

logger = logging.getLogger(__name__)


def finetune(
    model: Any, output: str | os.PathLike[str], *, tokenizer: Any = None, **settings: Any
) -> dict[str, Any]:
    """What `adazeta train` does. Returns the content of result.json.

    `settings` are that command's flags, as `batch_size=8`. Data may also be a `datasets.Dataset` or
    a list of dicts. `model` may be a loaded transformers model, given with its `tokenizer`: it is
    left holding the best adapters. Bad input raises ValueError, and a failed run RuntimeError.
    """
    known = [item.name for item in fields(TrainSettings)]
    if unknown := settings.keys() - {*known, "config"}:
        raise TypeError(f"finetune has no setting {min(unknown)!r}. It has: {', '.join(known)}.")
    values = {"model": model, "output": output, **settings}
    return train(train_settings(values, values.pop("config", None)), tokenizer)


def train(settings: TrainSettings, tokenizer: Any = None) -> dict[str, Any]:
    loaded = isinstance(settings.model, torch.nn.Module)
    with joined(
        device_of(settings.model) if loaded else host.pick_device(settings.device)
    ) as ranks:
        output = settings.output
        folder = (
            Bystander(output)
            if ranks.rank
            else RunFolder(output, settings.resume, settings.overwrite)
        )
        data = TrainingData(settings)
        check_method(settings, data.task)
        with folder.locked():
            return _train(settings, data, folder, tokenizer, ranks)


def _train(
    settings: TrainSettings, data: TrainingData, folder: RunFolder, tokenizer: Any, ranks: Ranks
) -> dict[str, Any]:
    method, checkpoint = METHODS[settings.method], ranks.from_first(folder.load())
    then = checkpoint.state["identity"] if checkpoint else {}
    # First-order steps run on torch's own 16-bit matmul, which most processors only emulate.
    on_cpu = method.first_order and host.pick_device(settings.device).type == "cpu"
    dtype = then.get("--dtype", "float32" if on_cpu or settings.method == "ft" else None)
    classes, rows = len(data.task.labels), data.rows()
    loaded = load_model(settings, classes, dtype=dtype, tokenizer=tokenizer, rows=rows, ranks=ranks)
    started, model = time.monotonic(), loaded.model
    task = for_head(data.task, loaded.head, settings.prompt is not None)
    splits, evaluator = data.splits(task), Evaluator(loaded, task, settings.max_new_tokens, ranks)
    resolved = {
        "dtype": dtype_name(model.dtype),
        "lr": learning_rate(settings),
        "recipe": "fast" if settings.fast else "paper",
        "eval_every": settings.eval_every or EVAL_EVERY,
        "max_length": loaded.max_length,
    }
    identity = fixed_settings(settings, **resolved) | {
        "the training data": splits.train.digest(),
        "the validation data": splits.validation.digest(),
    }
    require_same(folder.path, then, identity)
    if checkpoint:
        storage.check_base_model(model, then, folder.path)
    named = {"train": splits.train, "validation": splits.validation, "test": splits.test}
    truncated = {k: evaluator.encoder.check(s.name, s.rows) for k, s in named.items() if s}
    same_host = then.get("host") == (here := host.hardware(device_of(model)))
    matmul = then["matmul"] if same_host else None
    saved = checkpoint.weights if checkpoint else None
    with open_learner(settings, model, evaluator, splits.train.rows, matmul, saved) as learner:
        learner.record |= {"method": settings.method, "task": asdict(task)}
        learner.record |= {name: resolved[name] for name in ("dtype", "max_length")}
        learner.record |= {"quantize": settings.quantize} if settings.quantize else {}
        identity |= {"base_model": learner.record["base_model"], "host": here}
        identity |= {"matmul": learner.engine.matmul}
        setup_seconds = time.monotonic() - started
        loop = Loop(settings, learner, evaluator, splits, folder, identity, started)
        folder.start(checkpoint)
        if checkpoint:
            loop.restore(checkpoint)
        del checkpoint, saved
        loop.run()
        result = _finish(loop, loaded)
    result |= {
        "rows": {name: len(split.rows) for name, split in named.items() if split},
        "truncated_rows": truncated,
        "unlabelled_rows": splits.unlabelled,
        "settings": recorded_settings(settings)
        | resolved
        | {"lr": loop.progress.first_lr or loop.lr},
        "setup_seconds": setup_seconds,
        "ranks": ranks.size,
        "versions": host.versions(),
        "hardware": here,
    }
    result["rows"]["validation"] = loop.progress.validation_rows or len(splits.validation.rows)
    result = dict(json_safe(result))
    if ranks.rank == 0:
        _publish(loop, result)
    ranks.from_first(None)  # a launcher would kill the first rank as soon as another failed
    _conclude(loop)
    return result


def _finish(loop: Loop, loaded: Loaded) -> dict[str, Any]:
    """Put the best weights back, and measure what the result needs of them."""
    settings, progress, learner = loop.settings, loop.progress, loop.learner
    seconds, path = loop.elapsed(), loop.folder.path / storage.WEIGHTS_FILE
    peak = host.peak_memory(device_of(loaded.model))
    writes = loop.ranks.rank == 0
    if progress.best_step != progress.step:
        best = loop.ranks.from_first(storage.read_tensors(path)[0] if writes else {})
        storage.copy_strictly(best, learner.tensors, path)
    if learner.record["kind"] == "lora" and writes:
        export_for_peft(loaded.model, loop.folder.path / files.PEFT_FOLDER)
    metrics, test_metrics, f1 = progress.best_metrics, None, settings.objective == "f1"
    if not progress.diverged:
        if metrics.keys() == {"loss"} and settings.max_seconds is None:  # nothing generated yet
            metrics = loop.evaluator.evaluate(learner.engine, loop.splits.validation.rows)
        if loop.splits.test:
            test_metrics = loop.evaluator.evaluate(learner.engine, loop.splits.test.rows, f1)
    step_seconds = read_run(loop.folder.path).step_seconds() if writes else []
    return {
        "status": "diverged" if progress.diverged else "finished",
        "steps": progress.step,
        "skipped_steps": loop.health.skipped,
        "back_offs": progress.back_offs,
        "train_seconds": seconds,
        "seconds_per_step": statistics.median(step_seconds) if step_seconds else None,
        "peak_memory_bytes": peak,
        "metrics": metrics,
        "best_step": progress.best_step,
        "initial_metrics": progress.initial_metrics,
        "test_metrics": test_metrics,
        "backend": resolve("noise", settings.backend, device_of(loaded.model))[0],
        "engine": learner.engine.description,
        "trained_parameters": sum(tensor.numel() for tensor in learner.trained),
    }


def _publish(loop: Loop, result: dict[str, Any]) -> None:
    path = loop.folder.path
    run = read_run(path)
    run.result.update(result)
    write_atomically(path / files.CARD_FILE, model_card(result, loop.learner.record))
    write_atomically(path / files.REPORT_FILE, report.page([run]))
    write_json(path / RESULT_FILE, result)  # last: it marks the run as complete


def _conclude(loop: Loop) -> None:
    path, progress = loop.folder.path, loop.progress
    if progress.diverged:
        smaller = f"such as {min(loop.lr / 10, METHODS[loop.settings.method].lr):g}"
        raise RunError(
            f"The run diverged at step {progress.step}: {progress.diverged}. The best weights, "
            f"from step {progress.best_step}, are in {path}. Start again with a smaller --lr than "
            f"{loop.lr:g}, {'or with none' if loop.settings.fast else smaller}."
        )
    if progress.best_step == 0 < progress.step and loop.lr:
        logger.warning(
            "The run stalled: no validation beat the one at step 0, so the untrained weights are "
            "what was saved. Try more --steps, or another --lr."
        )

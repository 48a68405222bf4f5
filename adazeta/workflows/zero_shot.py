"""Zero-shot and in-context scores on the very rows that a run with these settings would use."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path

from adazeta.data import sampling
from adazeta.data.fitting import check_rows
from adazeta.data.splits import TrainingData
from adazeta.errors import InputError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.scoring import summarize
from adazeta.methods.registry import METHODS
from adazeta.models.loading import dtype_name
from adazeta.nn.sites import device_of
from adazeta.runtime import hardware
from adazeta.runtime.files import write_json
from adazeta.runtime.memory import peak_memory
from adazeta.runtime.ranks import Ranks
from adazeta.settings import TrainSettings
from adazeta.training.log import Result, as_json
from adazeta.training.run_files import LOG_FILE, RESULT_FILE
from adazeta.workflows.inference import answer_rows
from adazeta.workflows.preparation import prepare


def score_without_training(settings: TrainSettings, shots: int) -> None:
    run = prepare(settings, METHODS[settings.method_name], TrainingData(settings), Ranks())
    model, evaluator, splits = run.loaded.model, run.evaluator, run.splits
    if run.loaded.head == "classifier":
        raise InputError(
            f"{settings.model} has no language-model head, so it has no zero-shot score."
        )
    # With no training to adapt to it, a class is scored by its whole name.
    task = replace(evaluator.task, one_position=False)
    evaluator = Evaluator(run.loaded, task, settings.max_new_tokens, rewards=evaluator.rewards)
    split = splits.test or splits.scored
    rows = split.rows
    if shots:
        rows = sampling.with_shots(
            evaluator.task, rows, sampling.sample(splits.train.rows, shots, settings.seed)
        )
        check_rows(evaluator.encoder, split.name, rows)
    metrics = summarize(evaluator.task, rows, answer_rows(settings, model, evaluator, rows))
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

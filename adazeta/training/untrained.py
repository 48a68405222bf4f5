"""Zero-shot and in-context scores on the very rows that a run with these settings would use."""

from __future__ import annotations

import time
from pathlib import Path

from adazeta.errors import InputError
from adazeta.files import write_json
from adazeta.nn.sites import device_of
from adazeta.settings import TrainSettings
from adazeta.tasks import sampling
from adazeta.tasks.rows import for_head
from adazeta.training import host
from adazeta.training.data import TrainingData
from adazeta.training.evaluation import Evaluator
from adazeta.training.inference import answer_rows
from adazeta.training.models import load_model
from adazeta.training.results import LOG_FILE, RESULT_FILE
from adazeta.training.scoring import summarize


def score_untrained(settings: TrainSettings, shots: int) -> None:
    data = TrainingData(settings)
    loaded = load_model(settings, len(data.task.labels))
    if loaded.head == "classifier":
        raise InputError(
            f"{settings.model} has no language-model head, so it has no zero-shot score."
        )
    task, started = for_head(data.task, loaded.head, settings.prompt is not None), time.monotonic()
    splits, evaluator = data.splits(task), Evaluator(loaded, task, settings.max_new_tokens)
    split = splits.test or splits.validation
    rows = split.rows
    if shots:
        rows = sampling.with_shots(rows, sampling.sample(splits.train.rows, shots, settings.seed))
    evaluator.encoder.check(split.name, rows)
    metrics = summarize(task, rows, answer_rows(settings, loaded.model, evaluator, rows))
    result = {
        "status": "finished",
        "train_seconds": time.monotonic() - started,
        "peak_memory_bytes": host.peak_memory(device_of(loaded.model)),
        "test_metrics" if splits.test else "metrics": metrics,
    }
    Path(settings.output, LOG_FILE).touch()
    write_json(Path(settings.output, RESULT_FILE), result)

"""The stages of a run before its first step: loading the model, and opening the learner."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from typing import Any

from adazeta.data.rows import for_head
from adazeta.data.sampling import sample
from adazeta.data.splits import Splits, TrainingData
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.objectives import objective_named
from adazeta.methods.base import Method, Setup
from adazeta.models.loading import Loaded, dtype_name, load_model
from adazeta.nn.sites import device_of
from adazeta.nn.storage import check_base_model
from adazeta.runtime import hardware
from adazeta.runtime.ranks import Ranks
from adazeta.settings import EVAL_EVERY, TrainSettings
from adazeta.training.checkpoint import Checkpoint
from adazeta.training.folder import RunFolder
from adazeta.training.identity import Identity, fixed_facts, recorded_settings, require_same
from adazeta.training.loop import Loop

_SIZING_ROWS = 64


@dataclass(frozen=True)
class Prepared:
    """A loaded model, and the data as that model takes it."""

    settings: TrainSettings
    loaded: Loaded
    splits: Splits
    evaluator: Evaluator
    truncated_rows: Mapping[str, int]
    started: float  # on the monotonic clock, when the model had loaded


def prepare(
    settings: TrainSettings,
    data: TrainingData,
    ranks: Ranks,
    dtype: str | None = None,
    tokenizer: Any = None,
) -> Prepared:
    """`dtype` stands in for --dtype auto."""
    classes, texts = len(data.task.labels), data.texts()
    loaded = load_model(
        settings, classes, dtype=dtype, tokenizer=tokenizer, texts=texts, ranks=ranks
    )
    started = time.monotonic()
    task = for_head(data.task, loaded.head, settings.prompt is not None)
    splits, evaluator = data.splits(task), Evaluator(loaded, task, settings.max_new_tokens, ranks)
    truncated = {
        name: evaluator.encoder.check(split.name, split.rows)
        for name, split in splits.by_name().items()
    }
    return Prepared(settings, loaded, splits, evaluator, truncated, started)


def with_batch_size(run: Prepared, method: Method, checkpoint: Checkpoint | None) -> Prepared:
    """If none is given, a resumed run keeps its own, and a new one takes the method's."""
    settings = run.settings
    size = settings.batch_size or (checkpoint and checkpoint.identity.batch_size)
    if not size:
        rows = sample(run.splits.train.rows, _SIZING_ROWS, settings.seed)
        examples = objective_named(settings.objective, run.evaluator).examples(rows)
        size = method.batch_size(examples, device_of(run.loaded.model))
    return replace(run, settings=replace(settings, batch_size=size))


def resolved_settings(run: Prepared, method: Method) -> dict[str, object]:
    """The settings as JSON, with what their defaults came to."""
    return recorded_settings(run.settings) | {
        "dtype": dtype_name(run.loaded.model.dtype),
        "lr": method.rate(run.settings),
        "recipe": method.recipe,
        "eval_every": run.settings.eval_every or EVAL_EVERY,
        "max_length": run.loaded.max_length,
    }


def open_loop(
    run: Prepared,
    method: Method,
    folder: RunFolder,
    checkpoint: Checkpoint | None,
    stack: ExitStack,
) -> Loop:
    """A loop that is ready for its next step. Until then, nothing in the folder has changed."""
    settings, model, evaluator = run.settings, run.loaded.model, run.evaluator
    fixed = fixed_facts(resolved_settings(run, method), run.splits)
    host = hardware.describe(device_of(model))
    objective = objective_named(settings.objective, evaluator)
    rows, budget = run.splits.train.rows, run.loaded.budget
    setup = Setup(settings, model, evaluator.task, rows, objective, budget, evaluator.ranks)
    if checkpoint:
        then = checkpoint.identity
        require_same(folder.path, then.fixed, fixed)
        check_base_model(model, then.base_model, folder.path)
        matmul = then.matmul if then.host == host else None
        setup = replace(setup, matmul=matmul, saved=checkpoint.learner)

    learner = method.open(setup, stack)
    learner.setup = replace(setup, saved=None)  # or the checkpoint's tensors would stay in memory
    record = replace(
        learner.weights.record,
        method=settings.method,
        task=asdict(evaluator.task),
        dtype=dtype_name(model.dtype),
        max_length=run.loaded.max_length,
        quantize=settings.quantize,
    )
    learner.weights = replace(learner.weights, record=record)
    identity = Identity(fixed, record.base_model, host, learner.engine.matmul)
    loop = Loop(
        settings, learner, method.validation, evaluator, run.splits, folder, identity, run.started
    )
    folder.start(checkpoint)
    if checkpoint:
        loop.restore(checkpoint)
    return loop

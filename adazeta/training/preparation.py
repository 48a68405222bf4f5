"""The stages of a run before its first step: loading the model, and opening the learner."""

from __future__ import annotations

import logging
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from adazeta.compat.readings import task_fields
from adazeta.data.chat_template import with_date
from adazeta.data.class_tokens import with_stand_in_words
from adazeta.data.endings import with_endings
from adazeta.data.example import Example
from adazeta.data.fitting import check_first_rows, check_rows
from adazeta.data.overview import Overview, in_words, overview
from adazeta.data.own_head import fitted_to_head
from adazeta.data.rows import for_head
from adazeta.data.sampling import Mix, sample
from adazeta.data.splits import Splits, TrainingData
from adazeta.data.task import Task
from adazeta.data.tokens import Encoder
from adazeta.data.vocabulary import require_embeddings
from adazeta.engine.engine import Engine
from adazeta.errors import InputError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.forgetting import REHEARSED_SHARE, rehearsal_rows
from adazeta.evaluation.objectives import objective_named
from adazeta.evaluation.rewards import Rewards
from adazeta.methods.learner import Setup
from adazeta.methods.method import Method
from adazeta.models.heads import Head
from adazeta.models.loading import Loaded, dtype_name, load_model, row_limit
from adazeta.models.preview import Preview, head_outputs
from adazeta.models.stop_tokens import can_be_learned
from adazeta.nn.inject import installation
from adazeta.nn.sites import default_heads, device_of
from adazeta.nn.storage import adapter_state, check_base_model, load_adapters
from adazeta.runtime import hardware
from adazeta.runtime.ranks import Ranks
from adazeta.settings import EVAL_EVERY, TrainSettings
from adazeta.training.checkpoint import Checkpoint
from adazeta.training.folder import RunFolder
from adazeta.training.going_on import Adapters
from adazeta.training.identity import Identity, fixed_facts, recorded_settings, require_same
from adazeta.training.loop import Loop
from adazeta.training.watch import Watch

logger = logging.getLogger(__name__)

SIZING_ROWS = 64


@dataclass(frozen=True)
class Fitted:
    """The data as one model takes it."""

    task: Task
    splits: Splits
    overview: Overview


@dataclass(frozen=True)
class Prepared:
    """A loaded model, and the data as that model takes it."""

    settings: TrainSettings
    loaded: Loaded
    splits: Splits
    evaluator: Evaluator
    overview: Overview
    started: float  # on the monotonic clock, when the model had loaded


def wanted_head(
    settings: TrainSettings, data: TrainingData, start: Adapters | None
) -> tuple[Task, Head | None]:
    """The head to load, unless that is the model's usual one, and the task for it."""
    task = data.task
    if data.is_resumed:
        return task, task.head
    if start and start.have_head:
        if not task.has_fixed_answers:
            raise InputError(
                f"{start.folder} has a classification head, and this is a {task.public_kind} task."
            )
        if start.task and task.outputs != start.task.outputs:
            raise InputError(
                f"The head in {start.folder} has {start.task.outputs} outputs, and these rows need "
                f"{task.outputs}."
            )
        return task, "classifier"
    if settings.new_head:
        if not (isinstance(settings.model, str) and task.has_fixed_answers):
            raise InputError(
                "--new-head needs a model that is given by name, and classes or scores."
            )
        return task, "classifier"
    if task.has_fixed_answers and (outputs := head_outputs(settings)):
        name = getattr(settings.model, "name_or_path", settings.model)
        return fitted_to_head(task, outputs, name, settings.labels is not None), "classifier"
    return task, None


def fit_data(
    settings: TrainSettings, method: Method, data: TrainingData, task: Task, model: Preview
) -> Fitted:
    task = for_head(task, model.head, settings.prompt is not None, model.config)
    task = with_date(task, model.tokenizer)
    encoder = Encoder(model.tokenizer, task, row_limit(settings, model.config))
    if encoder.template:
        written = encoder.pieces.ids(str(encoder.template.frame), markup=True)
        require_embeddings(encoder, written, model.vocabulary, "The model's chat template")
    if not data.is_resumed:
        task = replace(
            with_endings(task, model), one_position=task.has_fixed_answers and method.one_position
        )
        task = with_stand_in_words(task, model.tokenizer) if task.one_position else task
        encoder = Encoder(model.tokenizer, task, encoder.max_length)
    splits = data.splits(task, partial(encoder.windows, wanted=settings.max_length), model.config)
    for at, part in enumerate(splits.train.files):
        check_first_rows(
            encoder, part.name, [row for _, row in splits.first_rows if row.file == at]
        )
    truncated = {
        name: sum(
            check_rows(encoder, part.name, part.rows, model.vocabulary) for part in split.files
        )
        for name, split in splits.by_name().items()
    }
    return Fitted(task, splits, overview(encoder, data.columns, splits, truncated))


def _reset_head(model: Any, seed: int) -> None:
    generator = torch.Generator().manual_seed(seed)
    layers = [m for path in default_heads(model) for m in model.get_submodule(path).modules()]
    last = [layer for layer in layers if isinstance(layer, torch.nn.Linear)][-1]
    with torch.no_grad():
        last.weight.copy_(0.02 * torch.randn(last.weight.shape, generator=generator))
        if last.bias is not None:
            last.bias.zero_()


def prepare(
    settings: TrainSettings,
    method: Method,
    data: TrainingData,
    ranks: Ranks,
    dtype: str | None = None,
    tokenizer: Any = None,
    start: Adapters | None = None,
) -> Prepared:
    """`dtype` stands in for --dtype auto."""
    task, head = wanted_head(settings, data, start)
    rewards = None if settings.reward is None else Rewards(settings.reward)
    options: dict[str, Any] = {"dtype": dtype, "head": head, "tokenizer": tokenizer, "ranks": ranks}
    dense = method.changes_all_weights
    loaded = load_model(settings, task.outputs, texts=data.texts(), dense=dense, **options)
    started = time.monotonic()
    if settings.new_head:
        _reset_head(loaded.model, settings.seed)
    if start:
        load_adapters(loaded.model, start.folder, backend=settings.backend)
    task = ranks.from_first(with_date(task, loaded.tokenizer))
    model = Preview.of(loaded)
    if not (method.changes_all_weights or task.rewarded):
        model = replace(model, can_learn=partial(can_be_learned, loaded.model))
    fitted = fit_data(settings, method, data, task, model)
    logger.info("%s", in_words(fitted.overview, fitted.task.words))
    evaluator = Evaluator(
        loaded, fitted.task, settings.max_new_tokens, ranks, rewards, settings.beta
    )
    return Prepared(settings, loaded, fitted.splits, evaluator, fitted.overview, started)


def sized_examples(run: Prepared) -> list[Example]:
    """Of a sample of the training rows."""
    rows = sample(run.splits.train.rows, SIZING_ROWS, run.settings.seed)
    return objective_named(run.settings.objective, run.evaluator).examples(rows)


def with_batch_size(run: Prepared, method: Method, checkpoint: Checkpoint | None) -> Prepared:
    """If none is given, a resumed run keeps its own, and a new one takes the method's."""
    size = run.settings.batch_size or (checkpoint and checkpoint.identity.batch_size)
    size = size or method.batch_size(
        run.evaluator.task, sized_examples(run), device_of(run.loaded.model)
    )
    return replace(run, settings=replace(run.settings, batch_size=size))


def resolved_settings(run: Prepared, method: Method) -> dict[str, object]:
    """The settings as JSON, with what their defaults came to."""
    return recorded_settings(run.settings) | {
        "dtype": dtype_name(run.loaded.model.dtype),
        "lr": method.rate(run.settings),
        "recipe": method.recipe,
        "eval_every": run.settings.eval_every or EVAL_EVERY,
        "max_length": run.loaded.max_length,
    }


def _mix(run: Prepared, engine: Engine) -> Mix | None:
    settings, train = run.settings, run.splits.train
    parts, weights = [part.rows for part in train.files], settings.mix_weights
    if not weights:
        parts, weights = [train.rows], [1.0]
    if settings.keep_general:
        share = REHEARSED_SHARE / (1 - REHEARSED_SHARE) * sum(weights)
        parts, weights = [*parts, rehearsal_rows(run.evaluator, engine)], [*weights, share]
    return Mix(parts, weights) if len(parts) > 1 else None


def open_loop(
    run: Prepared,
    method: Method,
    folder: RunFolder,
    checkpoint: Checkpoint | None,
    watch: Watch,
    stack: ExitStack,
) -> Loop:
    """A loop that is ready for its next step. Until then, nothing in the folder has changed."""
    settings, model, evaluator = run.settings, run.loaded.model, run.evaluator
    fixed = fixed_facts(resolved_settings(run, method), run.splits, evaluator.encoder, model.config)
    host = hardware.describe(device_of(model))
    objective = objective_named(settings.objective, evaluator)
    rows, budget = run.splits.train.rows, run.loaded.budget
    setup = Setup(
        settings,
        model,
        evaluator.task,
        rows,
        objective,
        budget,
        evaluator.ranks,
        evaluator.generator.max_new_tokens,
    )
    if checkpoint:
        then = checkpoint.identity
        require_same(folder.path, then.fixed, fixed)
        check_base_model(model, then.base_model, folder.path)
        matmul = then.matmul if then.host == host else None
        setup = replace(setup, matmul=matmul, saved=checkpoint.learner)

    goes_on = installation(model) is not None
    learner = method.open(setup, stack)
    start = (
        {name: t.detach().clone() for name, t in adapter_state(model).items()} if goes_on else {}
    )
    learner.setup = replace(setup, saved=None)  # or the checkpoint's tensors would stay in memory
    record = replace(
        learner.weights.record,
        method=settings.method,
        task=task_fields(evaluator.task),
        dtype=dtype_name(model.dtype),
        max_length=run.loaded.max_length,
        quantize=settings.quantize,
        beta=settings.beta,
        integers="integer" in (learner.engine.matmul or "") or None,
    )
    learner.weights = replace(learner.weights, record=record)
    identity = Identity(fixed, record.base_model, host, learner.engine.matmul)
    loop = Loop(
        settings,
        learner,
        method.validation,
        evaluator,
        run.splits,
        folder,
        identity,
        watch,
        run.started,
    )
    watch.rows_per_step = settings.rows_per_step
    watch.row_tokens = sum(e.tokens for e in sized_examples(run)) / min(len(rows), SIZING_ROWS)
    stack.enter_context(folder.started(checkpoint))
    evaluator.reference.start = evaluator.ranks.from_first(
        folder.kept_start(start, bool(checkpoint))
    )
    learner.setup = replace(learner.setup, mix=_mix(run, learner.engine))
    if checkpoint:
        loop.restore(checkpoint)
    return loop

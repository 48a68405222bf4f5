"""Loading a run's model, and fitting the data to it."""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from adazeta.data.class_tokens import with_stand_in_words
from adazeta.data.endings import with_endings
from adazeta.data.fitting import check_first_rows, check_rows
from adazeta.data.overview import Overview, in_words, overview
from adazeta.data.own_head import fitted_to_head
from adazeta.data.rows import for_head
from adazeta.data.splits import Splits, TrainingData
from adazeta.data.task import Task
from adazeta.data.template_clock import with_date
from adazeta.data.tokens import Encoder
from adazeta.data.vocabulary import require_embeddings
from adazeta.errors import InputError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.rewards import Rewards
from adazeta.methods.method import Method
from adazeta.models.heads import Head
from adazeta.models.loading import Loaded, load_model, row_limit
from adazeta.models.preview import Preview, head_outputs
from adazeta.models.stop_tokens import can_be_learned
from adazeta.nn.sites import default_heads
from adazeta.nn.storage import load_adapters
from adazeta.runtime.ranks import Ranks
from adazeta.settings import TrainSettings
from adazeta.training.going_on import Adapters

logger = logging.getLogger(__name__)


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

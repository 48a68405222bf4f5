"""Before a run's first step: loading its model, fitting the data to that, and making its plan. A
dry run does the same with no weights, and adds a forecast of time and memory.
"""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from adazeta.compat import linear_range
from adazeta.data.example import Example, shared_prefix
from adazeta.data.labels import fitted_to_head
from adazeta.data.overview import Overview, overview
from adazeta.data.rows import for_head
from adazeta.data.splits import Splits, TrainingData
from adazeta.data.task import Task
from adazeta.data.tokenize.chat_template import with_date
from adazeta.data.tokenize.checks import (
    check_first_rows,
    check_rows,
    longest_answer,
    require_embeddings,
    require_writable,
)
from adazeta.data.tokenize.encoder import Encoder, with_stand_in_words
from adazeta.data.tokenize.endings import with_endings
from adazeta.data.tokenize.template_choice import use_template, with_template
from adazeta.data.usual import with_markers, with_usual_frame
from adazeta.engine.reference import Reference
from adazeta.errors import InputError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.rewards import OwnMetrics, Rewards
from adazeta.methods.method import Method
from adazeta.methods.plan import Plan, resolve_plan, sizing_examples
from adazeta.methods.registry import METHODS
from adazeta.models import estimates
from adazeta.models.budget import Costs
from adazeta.models.loading import (
    Loaded,
    Preview,
    device_for,
    forecast_need,
    head_outputs,
    load_model,
    preview,
    row_limit,
)
from adazeta.models.stop_tokens import can_be_learned
from adazeta.models.structure import Head, default_heads, device_of
from adazeta.nn.inject import installation, set_window
from adazeta.nn.sites import of_config
from adazeta.nn.storage import (
    adapter_state,
    add_stored,
    check_base_model,
    load_adapters,
    stored_sites,
)
from adazeta.ops.matmul import cpu_rates
from adazeta.runtime.ranks import Ranks
from adazeta.settings import TrainSettings, size_in_bytes
from adazeta.training.checkpoint import Checkpoint
from adazeta.training.run_files import CHECKPOINT_FILE
from adazeta.workflows.devices import with_device
from adazeta.workflows.stored_adapters import Adapters, start_of, with_base_model

_MATMUL_SHARE = 0.75  # of a step's time
_VALIDATING = 1.1  # what validations make of the steps' time


@dataclass(frozen=True)
class Fitted:
    """The data as one model takes it."""

    encoder: Encoder
    splits: Splits
    overview: Overview


@dataclass(frozen=True)
class Prepared:
    """A loaded model, the data as that model takes it, and the plan for both."""

    loaded: Loaded
    splits: Splits
    overview: Overview
    plan: Plan
    evaluator: Evaluator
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
    settings: TrainSettings,
    method: Method,
    data: TrainingData,
    task: Task,
    model: Preview,
    max_length: int,
    ranks: Ranks,
) -> Fitted:
    def encoder_of(task: Task) -> Encoder:
        return Encoder(model.tokenizer, task, max_length, model.vocabulary)

    if data.is_resumed:
        use_template(task, model.tokenizer)
    elif task.writes:
        if data.earlier:
            task = replace(task, chat_template=data.earlier.chat_template)
        task = with_template(task, model.tokenizer, settings.chat_template, data.rows())
    elif settings.chat_template:
        raise InputError(f"--chat-template is for chats, and this is a {task.public_kind} task.")
    if task.writes:
        data.read_as_served(bool(model.tokenizer.chat_template))
        task = replace(data.task, chat_template=task.chat_template)
    if not data.is_resumed:
        task = replace(task, markers=data.earlier.markers if data.earlier else ())
        task = with_markers(task, list(data.rows()), model.tokenizer)
    task = for_head(task, model.head, settings.prompt is not None, model.config)
    task = ranks.from_first(with_date(task, model.tokenizer))
    encoder = encoder_of(task)
    if encoder.template:
        written = encoder.pieces.ids(str(encoder.template.frame), markup=True)
        require_embeddings(encoder, written, "The model's chat template")
    if not data.is_resumed:
        task = replace(
            with_endings(task, model), one_position=task.has_fixed_answers and method.one_position
        )
        task = with_stand_in_words(task, model.tokenizer) if task.one_position else task
        encoder = encoder_of(task)
    splits = data.splits(task, partial(encoder.windows, wanted=settings.max_length), model.config)
    for at, part in enumerate(splits.train.files):
        first_rows = [row for _, row in splits.first_rows if row.file == at]
        check_first_rows(encoder, part.name, first_rows)
    truncated = {
        name: sum(check_rows(encoder, part.name, part.rows) for part in split.files if part.rows)
        for name, split in splits.by_name().items()
    }
    if task.writes and not data.is_resumed:
        for part in splits.train.files:
            require_writable(encoder, part.name, part.rows, model.can_learn)
        longest = longest_answer(encoder, [*splits.train.rows, *splits.scored.rows])
        earlier = data.earlier.longest_answer if data.earlier else 0
        task = with_usual_frame(task, splits.train.rows)
        encoder = encoder_of(replace(task, longest_answer=max(longest, earlier)))
    return Fitted(encoder, splits, overview(encoder, data.columns, splits, truncated))


def _workload(settings: TrainSettings) -> estimates.Workload:
    return estimates.Workload.training(settings.method_name, settings.rank, settings.layers)


def _reset_head(model: Any, seed: int) -> None:
    generator = torch.Generator().manual_seed(seed)
    layers = [m for path in default_heads(model) for m in model.get_submodule(path).modules()]
    last = [layer for layer in layers if isinstance(layer, torch.nn.Linear)][-1]
    with torch.no_grad():
        last.weight.copy_(0.02 * torch.randn(last.weight.shape, generator=generator))
        if last.bias is not None:
            last.bias.zero_()


def _put_back_adapters(model: Any, checkpoint: Checkpoint, folder: Path, backend: str) -> None:
    check_base_model(model, checkpoint.identity.base_model, folder)
    if (config := checkpoint.record.config) is not None:
        stored = stored_sites(checkpoint.weights)
        if config.target_modules is None and set(stored) != set(of_config(model, config)):
            # The stored tensors say where the adapters were, whatever today's defaults are.
            config = replace(config, target_modules=stored)
        add_stored(model, config, checkpoint.weights, folder / CHECKPOINT_FILE, backend)
        set_window(model, checkpoint.record.window)


def prepare(
    settings: TrainSettings,
    method: Method,
    data: TrainingData,
    ranks: Ranks,
    tokenizer: Any = None,
    start: Adapters | None = None,
    checkpoint: Checkpoint | None = None,
    reference: Mapping[str, Tensor] | None = None,
) -> Prepared:
    """A new run may `start` from adapters. A resumed one has a `checkpoint`, and the `reference`
    adapters that it began with.
    """
    task, head = wanted_head(settings, data, start)
    rewards = None if settings.reward is None else Rewards(settings.reward)
    own_metrics = OwnMetrics.of(settings.metric, task)
    then = checkpoint.identity.fixed if checkpoint else {}
    loaded = load_model(
        replace(settings, max_length=settings.max_length or then.get("--max-length")),
        task.outputs,
        dtype=then.get("--dtype") or method.dtype(device_for(settings)),
        head=head,
        tokenizer=tokenizer,
        texts=data.texts(),
        ranks=ranks,
        dense=method.changes_all_weights,
        workload=_workload(settings),
    )
    started, model = time.monotonic(), loaded.model
    if settings.new_head:
        _reset_head(model, settings.seed)
    if checkpoint:
        _put_back_adapters(model, checkpoint, Path(settings.output).expanduser(), settings.backend)
    elif start:
        load_adapters(model, start.folder, backend=settings.backend)
    if method.recipe == "fast":
        linear_range.convert(model)
    if installation(model) and not checkpoint:
        reference = {name: tensor.detach().clone() for name, tensor in adapter_state(model).items()}

    preview = Preview.of(loaded)
    if not (method.changes_all_weights or task.rewarded):
        preview = replace(preview, can_learn=partial(can_be_learned, model))
    fitted = fit_data(settings, method, data, task, preview, loaded.max_length, ranks)
    encoder, splits, stored = fitted.encoder, fitted.splits, checkpoint.plan if checkpoint else None
    plan = resolve_plan(
        settings, method.defaults, encoder, splits, model.config, device_of(model), stored
    )
    evaluator = Evaluator(
        loaded,
        encoder,
        settings.max_new_tokens,
        ranks,
        rewards,
        beta=plan.beta,
        sft_weight=plan.sft_weight,
        reference=Reference(model, reference),
        own_metrics=own_metrics,
    )
    return Prepared(loaded, splits, fitted.overview, plan, evaluator, started)


@dataclass(frozen=True)
class Forecast:
    """The times are None on a GPU, where they depend on more than its matmuls."""

    peak_memory_bytes: int
    batch_size: int
    steps: int | None  # the most
    seconds_per_step: float | None
    seconds: float | None


def _flops(config: Any, examples: Sequence[Example], batch_size: int) -> float:
    """Estimate the operations of one forward pass over an average example. A batch computes its
    shared prefix once.
    """
    costs, words = Costs.of(config), getattr(config.get_text_config(), "vocab_size", 0)
    tokens = fmean(e.tokens for e in examples) - shared_prefix(examples) * (1 - 1 / batch_size)
    reads = fmean(e.reads if e.generated or e.reads > 1 else 0 for e in examples)
    return 2 * (tokens * costs.weights * costs.blocks + reads * costs.width * words)


def _forecast(
    settings: TrainSettings, plan: Plan, config: Any, examples: Sequence[Example], passes: float
) -> Forecast:
    """A step costs `passes` forward passes over its rows, of which `examples` are a sample."""
    need = forecast_need(
        settings, config, max(example.tokens for example in examples), _workload(settings)
    )
    limit = size_in_bytes(settings.max_memory) if settings.max_memory else None
    memory, size = estimates.peak_bytes(need, limit), plan.batch_size
    if need.device.type != "cpu":
        return Forecast(memory, size, plan.steps, None, plan.seconds)
    dtypes = {need.dtype, *[torch.float32] * need.came_quantized}
    rate = max(rate for dtype in dtypes for rate in cpu_rates(dtype, settings.backend).values())
    step_seconds = _flops(config, examples, size) / (1e9 * rate * _MATMUL_SHARE) * size * passes
    by_steps = None if plan.steps is None else plan.steps * step_seconds * _VALIDATING
    seconds = min(limit for limit in (by_steps, plan.seconds) if limit is not None)
    steps = int(seconds / step_seconds) if seconds == plan.seconds else plan.steps
    steps = steps if plan.steps is None or steps is None else min(steps, plan.steps)
    return Forecast(memory, size, steps, float(f"{step_seconds:.2g}"), float(f"{seconds:.2g}"))


def dry_run(settings: TrainSettings, tokenizer: Any = None) -> dict[str, Any]:
    settings = with_device(with_base_model(settings))
    method, start = METHODS[settings.method_name], start_of(settings)
    data = TrainingData(settings, earlier=start.task if start else None)
    method.check(settings, data.task)
    if settings.reward is not None:
        Rewards(settings.reward)  # raises if it cannot be loaded
    OwnMetrics.of(settings.metric, data.task)
    task, head = wanted_head(settings, data, start)
    model = preview(settings, tokenizer)
    model, config = replace(model, head=head or model.head), model.config
    max_length = row_limit(settings.max_length, config)
    fitted = fit_data(settings, method, data, task, model, max_length, Ranks())
    encoder, splits = fitted.encoder, fitted.splits
    plan = resolve_plan(settings, method.defaults, encoder, splits, config, device_for(settings))
    examples, rows = sizing_examples(encoder, splits.train, plan.seed)
    passes = method.passes * (plan.queries or 1) * len(examples) / rows
    found = _forecast(settings, plan, config, examples, passes)
    return asdict(fitted.overview) | {"plan": asdict(plan), "estimates": asdict(found)}

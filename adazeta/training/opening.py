"""From a loaded model and its data to a loop that is ready for its next step."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace

from adazeta.compat.readings import task_fields
from adazeta.data.example import Example
from adazeta.data.sampling import Mix, sample
from adazeta.engine.engine import Engine
from adazeta.evaluation.forgetting import REHEARSED_SHARE, rehearsal_rows
from adazeta.evaluation.objectives import objective_named
from adazeta.methods.learner import Setup
from adazeta.methods.method import Method
from adazeta.models.loading import dtype_name
from adazeta.nn.inject import installation
from adazeta.nn.sites import device_of
from adazeta.nn.storage import adapter_state, check_base_model
from adazeta.runtime import hardware
from adazeta.settings import EVAL_EVERY
from adazeta.training.checkpoint import Checkpoint
from adazeta.training.folder import RunFolder
from adazeta.training.identity import Identity, fixed_facts, recorded_settings, require_same
from adazeta.training.loop import Loop
from adazeta.training.preparation import Prepared
from adazeta.training.watch import Watch

SIZING_ROWS = 64


def sized_examples(run: Prepared) -> list[Example]:
    """Of a sample of the training rows."""
    rows = sample(run.splits.train.rows, SIZING_ROWS, run.settings.seed)
    return objective_named(run.settings.objective, run.evaluator).examples(rows)


def with_batch_size(run: Prepared, method: Method, checkpoint: Checkpoint | None) -> Prepared:
    """If none is given, a resumed run keeps its own, and a new one takes the method's."""
    size = run.settings.batch_size or (checkpoint and checkpoint.identity.batch_size)
    size = size or method.batch_size(
        run.evaluator.task,
        sized_examples(run),
        device_of(run.loaded.model),
        run.loaded.model.config,
        run.settings.max_seconds,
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


def _mix(run: Prepared, engine: Engine, watch: Watch) -> Mix | None:
    settings, train = run.settings, run.splits.train
    parts, weights = [part.rows for part in train.files], settings.mix_weights
    if not weights:
        parts, weights = [train.rows], [1.0]
    if settings.keep_general:
        share = REHEARSED_SHARE / (1 - REHEARSED_SHARE) * sum(weights)
        with watch.doing("answering ordinary prompts"):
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
    learner.setup = replace(learner.setup, mix=_mix(run, learner.engine, watch))
    if checkpoint:
        loop.restore(checkpoint)
    return loop

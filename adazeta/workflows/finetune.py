"""A whole run, from settings to a finished output folder."""

from __future__ import annotations

import logging
import os
import statistics
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import torch

from adazeta.compat import migrate
from adazeta.compat.readings import task_fields
from adazeta.config_files import train_settings
from adazeta.data.overview import in_words
from adazeta.data.readers.table import listed
from adazeta.data.splits import TrainingData
from adazeta.errors import RunError, kept_warnings
from adazeta.evaluation.metrics import Metrics, majority_share
from adazeta.evaluation.samples import Findings, wrong_samples
from adazeta.export import peft_folder
from adazeta.integrations.peft_model import as_our_adapters, is_peft_model
from adazeta.methods.method import Learner, Method, Setup
from adazeta.methods.plan import describe
from adazeta.methods.registry import METHODS
from adazeta.methods.targets import AdapterFlags
from adazeta.models.loading import device_for, dtype_name
from adazeta.models.structure import device_of
from adazeta.nn.record import AdapterRecord
from adazeta.ops.backend import resolve
from adazeta.reports.page import page
from adazeta.runtime import hardware
from adazeta.runtime.files import write_atomically, write_json
from adazeta.runtime.memory import leaving_no_model, peak_memory, trim_heap
from adazeta.runtime.ranks import Ranks, joined
from adazeta.settings import TrainSettings, recorded_settings
from adazeta.training.checkpoint import PLANNED, Checkpoint, Identity, fixed_facts, require_same
from adazeta.training.loop import Loop
from adazeta.training.monitor import Monitor, Trackers, require_installed
from adazeta.training.run_files import (
    CHECKPOINT_FILE,
    PEFT_FOLDER,
    PEFT_METHODS,
    REPORT_FILE,
    RESULT_FILE,
    Ending,
    Result,
    as_json,
    is_own,
)
from adazeta.training.run_folder import OtherRanksFolder, RunFolder
from adazeta.training.validation import Validated
from adazeta.workflows.devices import with_device
from adazeta.workflows.preparation import Prepared, dry_run, prepare
from adazeta.workflows.stored_adapters import start_of, with_base_model

logger = logging.getLogger(__name__)

_MAX_DRIFT = 0.5  # nats a token, on ordinary chats
_EARLY_ENDINGS = {
    "learned": "the model gives the best answer to every row that was checked",
    "no gain": "every row has been seen, and the last validations were no better",
}


def finetune(
    model: Any, output: str | os.PathLike[str], *, tokenizer: Any = None, **settings: Any
) -> dict[str, Any]:
    """Do what `adazeta train` does. Returns the content of result.json.

    `settings` are that command's flags, as `batch_size=8`. Data may also be a `datasets.Dataset` or
    a list of dicts. `model` may be a loaded transformers model or a PeftModel, given with its
    `tokenizer`: it is left holding the best adapters. Bad input raises ValueError, and a failed run
    RuntimeError.
    """
    known = [item.name for item in fields(TrainSettings)]
    if unknown := settings.keys() - {*known, "config"}:
        raise TypeError(f"finetune has no setting {min(unknown)!r}. It has: {', '.join(known)}.")
    config, values = settings.pop("config", None), {"output": output, **settings}
    with as_our_adapters(model) if is_peft_model(model) else nullcontext(model) as own:
        chosen = train_settings(values | {"model": own}, config)
        return dry_run(chosen, tokenizer) if chosen.dry_run else as_json(train(chosen, tokenizer))


@leaving_no_model()
def train(settings: TrainSettings, tokenizer: Any = None, method: Method | None = None) -> Result:
    """The stages of a run. What is cheap to check comes before the model loads."""
    settings = with_device(with_base_model(settings))
    method, device = method or METHODS[settings.method_name], device_for(settings)
    with ExitStack() as stack:
        warnings, ranks = stack.enter_context(kept_warnings()), stack.enter_context(joined(device))
        folder = _folder(settings, ranks)
        monitor = stack.enter_context(_monitor(settings, device, ranks).opened())
        recorded = ranks.from_first(folder.recorded_task())
        start = None if recorded else start_of(settings)  # a resumed run has its own copy
        data = TrainingData(settings, recorded, start.task if start else None)
        method.check(settings, data.task)

        stack.enter_context(folder.locked())
        checkpoint = ranks.from_first(folder.load())
        reference = ranks.from_first(folder.stored_start()) if checkpoint else None
        run = prepare(settings, method, data, ranks, tokenizer, start, checkpoint, reference)
        stack.enter_context(run.loaded.files.watching())
        task = run.evaluator.task
        logger.info("%s\n%s", in_words(run.overview, task.words), describe(run.plan, task))

        resolved = _resolved_settings(settings, run, method)
        if run.plan.method != settings.method_name:  # a stored plan decides
            method = METHODS[run.plan.method]
        loop = _open_loop(settings, resolved, run, method, folder, checkpoint, monitor, stack)
        del checkpoint
        ending = loop.run()

        result = _result(loop, ending, run, resolved | {"recipe": method.recipe})
        faults = [] if ending in ("stopped", "diverged") else _faults(result, loop)
        result = replace(result, warnings=list(dict.fromkeys([*warnings, *faults])))
        loop.learner.engine.release()
        trim_heap()  # the report's libraries are still to be imported
        run.loaded.files.check()
        keeps_old_run = ranks.from_first(folder.holds_an_old_run)
        if ranks.rank == 0 and not keeps_old_run:
            _publish(folder, result, run.loaded.model, loop.record)
        ranks.from_first(None)  # a launcher would kill the first rank as soon as another failed
        _report_ending(loop, result, method, keeps_old_run)
        return result


def _folder(settings: TrainSettings, ranks: Ranks) -> RunFolder:
    if ranks.rank:
        return OtherRanksFolder(settings.output)
    return RunFolder(settings.output, settings.resume, settings.overwrite)


def _monitor(settings: TrainSettings, device: torch.device, ranks: Ranks) -> Monitor:
    require_installed(settings.trackers)
    names, folder = [] if ranks.rank else settings.trackers, Path(settings.output).expanduser()
    return Monitor(Trackers(names, folder, recorded_settings(settings)), device, not ranks.rank)


def _resolved_settings(settings: TrainSettings, run: Prepared, method: Method) -> dict[str, object]:
    """The settings as JSON, with what their defaults came to."""
    plan = run.plan
    return recorded_settings(settings) | {
        "dtype": dtype_name(run.loaded.model.dtype),
        "recipe": method.recipe,
        "batch_size": plan.batch_size,
        "lr": None if plan.tunes_lr else plan.lr,
        "eval_every": plan.eval_every,
        "max_length": run.loaded.max_length,
        "keep_general": bool(plan.general_rows),
        "sft_weight": plan.sft_weight,
    }


def _open_loop(
    settings: TrainSettings,
    resolved: dict[str, object],
    run: Prepared,
    method: Method,
    folder: RunFolder,
    checkpoint: Checkpoint | None,
    monitor: Monitor,
    stack: ExitStack,
) -> Loop:
    """A loop that is ready for its next step. Until then, nothing in the folder has changed."""
    model, evaluator = run.loaded.model, run.evaluator
    host, matmul = hardware.describe(device_of(model)), None
    fixed = fixed_facts(resolved, run.splits, evaluator.encoder, model.config)
    if checkpoint:
        then = checkpoint.identity
        given = {name: getattr(settings, name) for name in PLANNED if name != "max_length"}
        given["max_length"] = settings.max_length and resolved["max_length"]
        now = {k: v for k, v in (resolved | given).items() if k not in given or v is not None}
        require_same(
            folder.path, then.fixed, fixed_facts(now, run.splits, evaluator.encoder, model.config)
        )
        fixed, matmul = fixed | dict(then.fixed), then.matmul if then.host == host else None

    flags = AdapterFlags.of(settings, is_resumed=checkpoint is not None)
    setup = Setup.of(run.plan, flags, run.splits.train, evaluator, settings.allows_integers, matmul)
    learner = method.open(setup, stack)
    record = replace(
        learner.weights.record,
        method=settings.method,
        task=task_fields(evaluator.task),
        dtype=dtype_name(model.dtype),
        max_length=checkpoint.record.max_length if checkpoint else settings.max_length,
        quantize=settings.quantize,
        revision=settings.revision,
        beta=settings.beta,
        integers="integer" in (learner.engine.matmul or "") or None,
    )
    identity = Identity(fixed, record.base_model, host, learner.engine.matmul)
    loop = Loop(
        learner, run.splits, folder, record, identity, monitor, run.loaded.files, run.started
    )
    stack.enter_context(folder.started(checkpoint, evaluator.reference.start))
    if checkpoint:
        if record.config is None:  # adapters have had theirs since the model loaded
            learner.load_weights(checkpoint.weights, folder.path / CHECKPOINT_FILE)
        optimizer = migrate.adam_state(checkpoint.learner.optimizer, learner.trained)
        learner.restore(replace(checkpoint.learner, optimizer=optimizer))
        loop.restore(checkpoint)
    return loop


def _rows_seen(learner: Learner, steps: int) -> int:
    batches = map(learner.batch_at, range(min(steps, learner.plan.steps_per_epoch)))
    return sum({id(row): row.count for batch in batches for row in batch}.values())


def _final_scores(loop: Loop, run: Prepared) -> tuple[Metrics, Validated | None, Metrics | None]:
    """Score the scored rows with written answers too, and the test rows, also by the base model."""
    metrics, splits, validator = loop.progress.best_metrics, run.splits, loop.validator
    has_time = run.plan.seconds is None
    lacks_answers = run.evaluator.task.generates and all(n.startswith("loss") for n in metrics)
    if run.evaluator.own_metrics or (lacks_answers and has_time):
        metrics = validator.in_full(splits.scored).metrics
    if splits.test is None:
        return metrics, None, None
    tested = validator.in_full(splits.test)
    return (
        metrics,
        tested,
        validator.of_the_base(splits.test) if has_time and loop.progress.best_step > 0 else None,
    )


def _result(loop: Loop, ending: Ending, run: Prepared, settings: dict[str, object]) -> Result:
    """Put the weights that are kept back, and score them."""
    progress, learner, device = loop.progress, loop.learner, device_of(run.loaded.model)
    seconds, peak, has_begun = loop.elapsed(), peak_memory(device), progress.best_step >= 0
    learner.finish()  # its state has been saved, and writing answers needs the room
    if has_begun:
        loop.load_best()
    is_whole = ending not in ("stopped", "diverged")
    metrics, tested, base = (
        _final_scores(loop, run) if is_whole else (progress.best_metrics, None, None)
    )
    wrong = wrong_samples(run.evaluator, tested.rows, tested.answers) if tested else []
    scored = {
        "validation": loop.validator.rows(progress),
        "test": run.splits.test and run.splits.test.rows,
    }
    shares = {
        name: majority_share(run.evaluator.task, rows) for name, rows in scored.items() if rows
    }
    step_seconds = [] if loop.ranks.rank else loop.folder.read().step_seconds()
    rows = dict(run.overview.rows)
    if run.splits.validation and progress.validation_rows:
        rows["validation"] = progress.validation_rows
    keeps = "best" if loop.validator.picks(progress) else "last"
    status: Any = "untrained" if progress.best_step <= 0 else "finished" if is_whole else ending
    return Result(
        status="diverged" if progress.diverged else status,
        steps=progress.step,
        ended=ending,
        skipped_steps=loop.health.skipped,
        back_offs=progress.back_offs,
        best_step=max(progress.best_step, 0),
        metrics=metrics,
        initial_metrics=progress.initial_metrics,
        test_metrics=tested.metrics if tested else None,
        base_test_metrics=base,
        majority_share={name: share for name, share in shares.items() if share is not None},
        general_drift=loop.validator.general_drift(progress) if is_whole else None,
        findings=replace(loop.validator.last_findings(progress), wrong=wrong)
        if has_begun
        else Findings(),
        train_seconds=seconds,
        setup_seconds=loop.setup_seconds,
        seconds_per_step=statistics.median(step_seconds) if step_seconds else None,
        peak_memory_bytes=peak,
        backend=resolve("noise", learner.setup.adapters.backend, device)[0],
        engine=learner.engine.description,
        ranks=loop.ranks.size,
        trained_parameters=sum(tensor.numel() for tensor in learner.trained),
        rows=rows,
        rows_seen=_rows_seen(learner, progress.best_step),
        overlapping_rows=run.splits.overlap,
        truncated_rows=run.overview.truncated_rows,
        unlabelled_rows=run.splits.unlabelled,
        plan=asdict(run.plan) | {"keeps": keeps},
        settings=settings | {"lr": progress.first_lr or learner.lr},
        versions=hardware.versions(),
        hardware=loop.identity.host,
    )


def _publish(folder: RunFolder, result: Result, model: Any, record: AdapterRecord) -> None:
    if record.method in PEFT_METHODS and result.best_step:
        peft_folder.write(model, folder.path / PEFT_FOLDER, str(model.name_or_path))
    if is_own(report := folder.path / REPORT_FILE):
        write_atomically(report, page([replace(folder.read(), result=result)]))
    else:
        logger.warning("%s was not written by a run, so it stays as it is.", report)
    write_json(folder.path / RESULT_FILE, as_json(result))  # last: it marks the run as complete


def _faults(result: Result, loop: Loop) -> Iterator[str]:
    findings, plan = result.findings, loop.plan
    if not result.steps:
        yield "The run took no step, and has learned nothing. Raise --steps or --max-seconds."
    elif not result.best_step and loop.learner.lr:
        yield (
            "The run has learned nothing: no validation beat the one at step 0. Check the labels, "
            "or try more --steps or another --lr."
        )
    present, chosen = ({pair[side] for pair in findings.confusion} for side in (0, 1))
    if missed := [findings.labels[label] for label in sorted(present - chosen)]:
        yield (
            f"On the {plan.scored_rows} rows the model never predicts {listed(missed)}. Train for "
            "longer, or on more rows of those."
        )
    if (drift := result.general_drift or 0) > _MAX_DRIFT:
        way_out = "fewer --steps" if plan.general_rows else "--keep-general"
        yield (
            f"The model has moved far on ordinary prompts ({drift:.2f} nats a token), and may have "
            f"forgotten how to answer them. If it should still do that, train with {way_out}."
        )
    if (findings.running_on or 0) > 0.5:
        yield (
            f"The model's answers to the {plan.scored_rows} rows do not stop where they should. "
            "Train for longer, and see how they end with --dry-run."
        )


def _report_ending(loop: Loop, result: Result, method: Method, keeps_old_run: bool) -> None:
    """Say how the run has ended. Raises if that was by a divergence or a signal."""
    folder, lr = loop.folder.path, loop.learner.lr
    kept = f"The weights of step {result.best_step} are in {folder}"
    if keeps_old_run:
        kept = f"It had learned nothing, so the old run stays in {folder}"
    if result.ended == "diverged":
        raise RunError(
            f"The run diverged at step {result.steps}: {loop.progress.diverged}. {kept}. Start "
            f"again with a smaller --lr than {lr:g}, {method.advice(lr)}."
        )
    if result.ended == "stopped":
        then = "" if keeps_old_run else " Continue with --resume."
        logger.warning("Stopped at step %d. %s.%s", result.steps, kept, then)
        loop.interrupts.deliver()
    if why := _EARLY_ENDINGS.get(result.ended):
        logger.info("Ended at step %d: %s. To go on, add --resume and --steps.", result.steps, why)
    for fault in _faults(result, loop):
        logger.warning("%s", fault)
    if keeps_old_run:
        logger.warning("%s.", kept)

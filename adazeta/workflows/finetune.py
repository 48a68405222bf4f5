"""A whole run, from settings to a finished output folder."""

from __future__ import annotations

import logging
import os
from contextlib import ExitStack, nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from adazeta.config_files import train_settings
from adazeta.data.splits import TrainingData
from adazeta.integrations.export import peft_folder
from adazeta.integrations.peft_model import as_our_adapters, is_peft_model
from adazeta.methods.method import Method
from adazeta.methods.registry import method_of
from adazeta.models.loading import device_for
from adazeta.nn.record import AdapterRecord
from adazeta.reports.card import model_card
from adazeta.reports.page import page
from adazeta.runtime.files import write_atomically, write_json
from adazeta.runtime.memory import leaving_no_model, trim_heap
from adazeta.runtime.ranks import Ranks, joined
from adazeta.settings import TrainSettings
from adazeta.training.checkpoint import Checkpoint
from adazeta.training.folder import OtherRanksFolder, RunFolder
from adazeta.training.going_on import start_of, with_base_model
from adazeta.training.opening import open_loop, with_batch_size
from adazeta.training.outcome import measure_best
from adazeta.training.preparation import prepare
from adazeta.training.results import Result, as_json, read_run
from adazeta.training.run_files import (
    CARD_FILE,
    PEFT_FOLDER,
    PEFT_METHODS,
    REPORT_FILE,
    RESULT_FILE,
    is_own,
)
from adazeta.training.verdict import raise_if_diverged, warn_of_faults
from adazeta.training.watch import Watch
from adazeta.workflows.dry_run import dry_run

logger = logging.getLogger(__name__)


def finetune(
    model: Any, output: str | os.PathLike[str], *, tokenizer: Any = None, **settings: Any
) -> dict[str, Any]:
    """What `adazeta train` does. Returns the content of result.json.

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
    settings = with_base_model(settings)
    method, device = method or method_of(settings), device_for(settings)
    with ExitStack() as stack:
        ranks = stack.enter_context(joined(device))
        folder = _folder(settings, ranks)
        watch = stack.enter_context(Watch(settings, device, ranks.rank == 0).opened())
        start = start_of(settings)
        data = TrainingData(
            settings, ranks.from_first(folder.recorded_task()), start.task if start else None
        )
        method.check(settings, data.task)

        stack.enter_context(folder.locked())
        checkpoint = ranks.from_first(folder.load())
        method = _as_it_started(method, checkpoint)
        dtype = checkpoint.identity.dtype if checkpoint else method.dtype(device)
        run = with_batch_size(
            prepare(settings, method, data, ranks, dtype, tokenizer, start), method, checkpoint
        )

        loop = open_loop(run, method, folder, checkpoint, watch, stack)
        del checkpoint
        loop.run()
        if ranks.from_first(folder.holds_an_old_run):
            raise_if_diverged(loop, method)
        folder.replace_the_old_run()

        result = measure_best(loop, run, method)
        loop.learner.engine.release()
        trim_heap()  # the report's libraries are still to be imported
        if ranks.rank == 0:
            _publish(folder.path, result, run.loaded.model, loop.learner.weights.record)
        ranks.from_first(None)  # a launcher would kill the first rank as soon as another failed
        raise_if_diverged(loop, method)
        warn_of_faults(loop, result)
        return result


def _folder(settings: TrainSettings, ranks: Ranks) -> RunFolder:
    if ranks.rank:
        return OtherRanksFolder(settings.output)
    return RunFolder(settings.output, settings.resume, settings.overwrite)


def _as_it_started(method: Method, checkpoint: Checkpoint | None) -> Method:
    """A run of an earlier release keeps the default rate that it had."""
    if checkpoint and method.earlier_lr and checkpoint.identity.lr == method.earlier_lr:
        return replace(method, lr=method.earlier_lr)
    return method


def _publish(folder: Path, result: Result, model: Any, record: AdapterRecord) -> None:
    if record.method in PEFT_METHODS:
        peft_folder.write(model, folder / PEFT_FOLDER)
    report = page([replace(read_run(folder), result=result)])
    for name, text in (CARD_FILE, model_card(result, record)), (REPORT_FILE, report):
        if is_own(folder / name):
            write_atomically(folder / name, text)
        else:
            logger.warning("%s was not written by a run, so it stays as it is.", folder / name)
    write_json(folder / RESULT_FILE, as_json(result))  # last: it marks the run as complete

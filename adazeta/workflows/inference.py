"""`eval` and `predict`: a base model's answers to rows, with a run's adapters and task if it has
any.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from adazeta.data import sampling
from adazeta.data.formats import names
from adazeta.data.formats.columns import default_prompt
from adazeta.data.formats.detect import as_chat, format_of, is_served_as_chat
from adazeta.data.formats.labelled import REGRESSION
from adazeta.data.formats.preference import pair_columns
from adazeta.data.formats.written import COMPLETION
from adazeta.data.labels import fitted_to_head, given_labels, label_key
from adazeta.data.readers.table import Table, fold
from adazeta.data.rows import (
    builtin_task,
    column_flags,
    for_head,
    named_task,
    read_source,
    rows_of,
    task_from_columns,
    with_inputs,
)
from adazeta.data.task import Row, Task
from adazeta.data.tokenize.checks import check_rows, longest_answer
from adazeta.data.tokenize.encoder import Encoder
from adazeta.data.tokenize.endings import with_endings
from adazeta.data.writing import check_writable, holds_predictions, write_records
from adazeta.engine.open import open_engine
from adazeta.engine.reference import Reference
from adazeta.errors import InputError, RunError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.metrics import Answer, Metrics, majority_share, summarize
from adazeta.evaluation.rewards import Rewards
from adazeta.methods.baselines import ProbeEngine
from adazeta.models.loading import Preview, head_outputs
from adazeta.models.structure import Head
from adazeta.nn import storage
from adazeta.runtime.files import is_vacant
from adazeta.runtime.hardware import pick_device
from adazeta.runtime.ranks import Ranks, joined
from adazeta.runtime.tensor_files import read_tensors
from adazeta.settings import CommonSettings, EvalSettings, InferenceSettings, PredictSettings
from adazeta.training.run_files import belongs_to_a_run
from adazeta.workflows.devices import with_device
from adazeta.workflows.stored_adapters import Adapters, as_trained, load_tuned, with_base_model

logger = logging.getLogger(__name__)


def saved_task(settings: InferenceSettings, adapters: Adapters | None) -> Task | None:
    """The task that the adapters were trained on, unless the flags name another."""
    if adapters is None or (task := adapters.task) is None:
        return None
    if (
        task.writes
        and "preference" in (settings.kind, task.public_kind)
        and settings.kind not in (None, task.public_kind)
    ):
        return None
    if settings.task not in (None, task.name):
        return None
    if settings.kind not in (None, task.public_kind):
        raise InputError(f"--kind is {settings.kind}, and the adapters' is {task.public_kind}.")
    if task.name and settings.labels is not None:
        task = replace(task, words=builtin_task(task.name, None, settings.labels).words)
    elif task.labels and settings.labels is not None:
        task = _relabelled(
            task, settings.labels, task.head == "classifier" or adapters.record.kind == "probe"
        )
    if columns := column_flags(settings).input_columns:
        task = with_inputs(task, columns)
    if settings.prompt and task.converses and not task.is_chat:
        task = replace(task, kind=COMPLETION)
    column = fold(settings.label_column or task.label_column)
    return replace(task, prompt=settings.prompt or task.prompt, label_column=column)


def _relabelled(task: Task, given: Any, has_head: bool) -> Task:
    """--labels as `train` took it. A trained head has an output for each label, in their order."""
    known = [label_key(label) for label in task.labels]
    labels, words = given_labels(given, known)
    keys = [label_key(label) for label in labels]
    if sorted(keys) == sorted(known):
        return replace(task, words=[words[keys.index(key)] for key in known])
    if has_head:
        raise InputError(
            f"--labels names {', '.join(labels)}, and the adapters' head was trained on "
            f"{', '.join(task.labels)}. Leave the flag out."
        )
    return replace(task, labels=labels, words=words)


def still_fits(task: Task, table: Table, labelled: bool) -> bool:
    """Whether the table is to be read as the adapters' rows were. A model that has learned from
    preferences, a reward or a mix is also asked in other formats, and any that writes can be
    judged.
    """
    if task.writes and labelled and (pair := pair_columns(table)) and not task.compares:
        return task.label_column in pair
    has_chats = task.converses and any(c in names.MESSAGES for c in table.columns)
    if not (task.compares or task.is_mixed or task.rewarded or has_chats):
        return True
    try:
        format_of(task)(task, table, labelled and not task.rewarded)
    except InputError:
        return False
    return not task.is_mixed or task.has_fixed_answers


def task_of_own_head(
    settings: InferenceSettings, table: Table, labelled: bool, outputs: Sequence[str]
) -> Task:
    """For a model that has a classification head, and no adapters."""
    if not labelled and len(outputs) == 1:
        prompt = default_prompt(table, column_flags(settings), ["label"], "")
        return Task(kind=REGRESSION, prompt=prompt, words=["low", "high"])
    ordered = settings.labels is not None
    if not (labelled or ordered):
        settings = replace(settings, labels=list(outputs))
    task = named_task(settings) or task_from_columns(settings, table, labelled)
    return fitted_to_head(task, outputs, settings.model, ordered)


@dataclass(frozen=True)
class Answered:
    task: Task
    table: Table
    rows: Sequence[Row]
    answers: Sequence[Answer]


def _answer(
    settings: InferenceSettings, ranks: Ranks, source: Any, labelled: bool, limit: int | None = None
) -> Answered:
    given = with_base_model(settings)
    adapters = Adapters.at(given.adapter) if given.adapter else None
    settings = with_device(as_trained(given, adapters))
    named, saved = named_task(settings), saved_task(settings, adapters)
    table = read_source(settings, saved or named, source, "data")
    task = saved if saved and still_fits(saved, table, labelled) else named
    solved = read_source(settings, task, settings.train, "train") if settings.shots else None
    outputs = None if adapters and adapters.task else head_outputs(settings)
    if outputs:
        task = task_of_own_head(settings, table, labelled, outputs)
    elif task is None:
        task = task_from_columns(settings, solved or table, labelled or bool(solved))
    rewards = Rewards(reward) if (reward := getattr(settings, "reward", None)) else None
    if rewards and not task.generates:
        raise InputError(f"--reward scores written answers, and this is a {task.public_kind} task.")
    if task.rewarded and labelled and not rewards and task.label_column not in table.columns:
        raise InputError("These adapters were trained on a reward. Give it as --reward.")
    task, skip = replace(task, rewarded=rewards is not None, is_mixed=False), settings.skip_empty
    rows = rows_of(task, table, labelled, skip)[0][:limit]

    head: Head | None = "classifier" if outputs else None
    loaded = load_tuned(settings, adapters, task.outputs, head, map(Row.text, rows), ranks)
    if loaded.head == "classifier" and not (adapters or outputs):
        raise InputError(f"{settings.model} has no language-model head, so it needs an --adapter.")
    as_read, trained = task, adapters.task if adapters else None
    has_template = loaded.tokenizer.chat_template and not settings.prompt
    if has_template and is_served_as_chat(task, table, trained):
        task = as_chat(task)
    task = for_head(task, loaded.head, settings.prompt is not None, loaded.model.config)
    if task != as_read:
        rows = rows_of(task, table, labelled, skip, quietly=True)[0][:limit]
    if solved is not None:
        shots = sampling.sample(rows_of(task, solved, True, skip)[0], settings.shots, settings.seed)
        rows = sampling.with_shots(task, rows, shots)
    if saved is None:
        task = with_endings(task, Preview.of(loaded))
    else:
        kept = "text_ending", "turn_ending", "date", "longest_answer"
        task = replace(task, **{name: getattr(saved, name) for name in kept})
    encoder = Encoder.of(loaded, task)
    if task.is_plain_text:
        rows = encoder.windows(rows, given.max_length)
    check_rows(encoder, table.name, rows)
    if task.generates:
        task = replace(task, longest_answer=max(task.longest_answer, longest_answer(encoder, rows)))
    beta, start = adapters.record.beta if adapters else None, None
    if adapters and saved and (saved.compares or not task.compares):
        path = adapters.folder / storage.START_FILE
        start = read_tensors(path)[0] if path.exists() else None
    encoder, reference = Encoder.of(loaded, task), Reference(loaded.model, start)
    evaluator = Evaluator(
        loaded, encoder, settings.max_new_tokens, ranks, rewards, beta=beta, reference=reference
    )
    probe = adapters.folder if adapters and adapters.record.kind == "probe" else None
    with loaded.files.watching():
        answers = answer_rows(settings, loaded.model, evaluator, rows, probe)
    if count := sum(answer.is_cut for answer in answers):
        logger.warning(
            "%d of %d answers had not ended at their limit of %d tokens (--max-new-tokens), or at "
            "the model's last position, and are cut.",
            *(count, len(answers), evaluator.generator.max_new_tokens),
        )
    return Answered(task, table, rows, answers)


def answer_rows(
    settings: CommonSettings,
    model: Any,
    evaluator: Evaluator,
    rows: Sequence[Row],
    probe: Path | None = None,
) -> list[Answer]:
    answers: list[Answer] = []
    options = evaluator.task.writes, evaluator.budget, settings.allows_integers
    with open_engine(model, settings.backend, None, *options) as engine:
        if probe:
            engine = probed = ProbeEngine(
                engine, evaluator.task.outputs, evaluator.task.head == "seq2seq"
            )
            path = probe / storage.WEIGHTS_FILE
            storage.copy_strictly(read_tensors(path)[0], probed.tensors, path)
        with tqdm(total=len(rows), unit="row", disable=None, leave=False) as bar:
            for part in evaluator.answers(engine, rows):
                answers += part
                bar.update(len(part))
    if rows[0].answers and any(math.isnan(answer.loss) for answer in answers):
        raise RunError("The model's scores are not finite. If it is 16-bit, try --dtype float32.")
    return answers


@dataclass(frozen=True)
class Evaluation:
    examples: int
    metrics: Metrics
    majority_share: float | None


def evaluate(settings: EvalSettings) -> Evaluation:
    with joined(pick_device(settings.device)) as ranks:
        found = _answer(settings, ranks, settings.data, labelled=True, limit=settings.limit)
    task, rows = found.task, found.rows
    return Evaluation(len(rows), summarize(task, rows, found.answers), majority_share(task, rows))


def _prediction(task: Task, row: Row, answer: Answer) -> dict[str, object]:
    if task.is_regression:
        return {"prediction": float(f"{answer.value:.6g}")}
    if answer.text is not None:
        return {"prediction": answer.text}
    names = task.labels or row.answer_names or row.answers
    return {"prediction": names[answer.choice], "probability": round(answer.probability, 6)}


def predict(settings: PredictSettings) -> int:
    """Write each row's columns and its prediction. Returns the number of rows."""
    path = Path(settings.output).expanduser()
    check_writable(path, settings.data)
    if belongs_to_a_run(path):
        raise InputError(f"--output {path} is a run's own file. Choose another name.")
    if not (settings.overwrite or is_vacant(path) or holds_predictions(path)):
        raise InputError(
            f"--output {path} exists, and holds no predictions. Replace it with --overwrite, or "
            "choose another name."
        )
    with joined(pick_device(settings.device)) as ranks:
        found = _answer(settings, ranks, settings.data, labelled=False)
    if ranks.rank:
        return len(found.rows)
    by_number = dict(found.table)
    nested = len({row.number for row in found.rows}) < len(found.rows)  # as in an original format
    records = []
    for row, answer in zip(found.rows, found.answers, strict=True):
        added = _prediction(found.task, row, answer)
        if cut := ["prompt"] * answer.prompt_is_cut + ["answer"] * answer.is_cut:
            added["cut"] = " and ".join(cut)
        columns = {"row": row.number} if nested else by_number[row.number]
        records.append({f"input_{c}" if c in added else c: v for c, v in columns.items()} | added)
    write_records(path, records, last=[*dict.fromkeys([*added, "cut"])])
    return len(records)

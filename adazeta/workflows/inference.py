"""`eval` and `predict`: a base model, a run's folder if there is one, and rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from adazeta.compat.readings import recorded_task
from adazeta.data import sampling, splits
from adazeta.data.endings import with_endings
from adazeta.data.fitting import check_rows
from adazeta.data.labels import given_labels, label_key
from adazeta.data.own_head import fitted_to_head
from adazeta.data.rows import builtin_task, for_head, rows_of, with_inputs
from adazeta.data.shapes.completion import COMPLETION
from adazeta.data.shapes.input_columns import default_prompt
from adazeta.data.shapes.regression import REGRESSION
from adazeta.data.sources.table import Table, fold
from adazeta.data.task import Row, Task
from adazeta.data.writing import check_writable, holds_predictions, write_records
from adazeta.engine.open import open_engine
from adazeta.errors import InputError, RunError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.rewards import Rewards
from adazeta.evaluation.scoring import Answer, Metrics, majority_share, summarize
from adazeta.methods.baselines.linear_probe import ProbeEngine
from adazeta.models.loading import Loaded, load_model
from adazeta.models.preview import Preview, head_outputs
from adazeta.nn import storage
from adazeta.nn.record import RECORD_FILE, AdapterRecord, read_record
from adazeta.runtime.files import is_vacant
from adazeta.runtime.hardware import pick_device
from adazeta.runtime.ranks import Ranks, joined
from adazeta.settings import CommonSettings, EvalSettings, InferenceSettings, PredictSettings
from adazeta.training.run_files import belongs_to_a_run, warn_if_untrained


@dataclass(frozen=True)
class Answered:
    task: Task
    table: Table
    rows: Sequence[Row]
    answers: Sequence[Answer]


def _saved_task(settings: InferenceSettings, record: AdapterRecord | None) -> Task | None:
    """The task that the adapters were trained on, unless the flags name another."""
    if record is None or record.task is None:
        return None
    task = recorded_task(record.task, f"{settings.adapter}/{RECORD_FILE}")
    if settings.task not in (None, task.name):
        return None
    if settings.kind not in (None, task.public_kind):
        raise InputError(f"--kind is {settings.kind}, and the adapters' is {task.public_kind}.")
    if task.name and settings.labels is not None:
        task = replace(task, words=builtin_task(task.name, None, settings.labels).words)
    elif task.labels and settings.labels is not None:
        task = _relabelled(
            task, settings.labels, task.head == "classifier" or record.kind == "probe"
        )
    if columns := splits.given_by(settings).input_columns:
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


def _task_of_own_head(
    settings: InferenceSettings, table: Table, labelled: bool, outputs: Sequence[str]
) -> Task:
    """For a model that has a classification head, and no adapters."""
    if not labelled and len(outputs) == 1:
        prompt = default_prompt(table, splits.given_by(settings), ["label"], "")
        return Task(kind=REGRESSION, prompt=prompt, words=["low", "high"])
    ordered = settings.labels is not None
    if not (labelled or ordered):
        settings = replace(settings, labels=list(outputs))
    task = splits.named_task(settings) or splits.task_from_columns(settings, table, labelled)
    return fitted_to_head(task, outputs, settings.model, ordered)


def _load_as_trained(
    settings: InferenceSettings,
    record: AdapterRecord | None,
    task: Task,
    rows: Sequence[Row],
    ranks: Ranks,
    head: Any,
) -> Loaded:
    """What the flags leave open is as the adapters' run had it."""
    dtype: str | None = None
    if record is not None:
        dtype, head = record.dtype, (record.task or {}).get("head")
        settings = replace(
            settings,
            max_length=settings.max_length or record.max_length,
            quantize=settings.quantize or record.quantize,
        )
    texts = map(Row.text, rows)
    dense = record is not None and record.kind == "full"
    options: dict[str, Any] = {
        "dtype": dtype,
        "head": head,
        "texts": texts,
        "ranks": ranks,
        "dense": dense,
    }
    return load_model(settings, task.outputs, **options)


def _answer(
    settings: InferenceSettings, ranks: Ranks, source: Any, labelled: bool, limit: int | None = None
) -> Answered:
    folder = storage.adapter_folder(settings.adapter) if settings.adapter else None
    record = read_record(folder) if folder else None
    if folder and record:
        warn_if_untrained(folder, record)
    if record and record.dtype and not record.integers and settings.dtype == "auto":
        settings = replace(settings, dtype=record.dtype)  # which keeps to floats, as the run did
    probe = record is not None and record.kind == "probe"
    named, saved = splits.named_task(settings), _saved_task(settings, record)
    table = splits.read(settings, task := saved or named, source, "data")
    solved = splits.read(settings, task, settings.train, "train") if settings.shots else None
    outputs = None if record else head_outputs(settings)
    if outputs:
        task = _task_of_own_head(settings, table, labelled, outputs)
    elif task is None:
        task = splits.task_from_columns(settings, solved or table, labelled or bool(solved))
    rewards = Rewards(reward) if (reward := getattr(settings, "reward", None)) else None
    if rewards and not task.generates:
        raise InputError(f"--reward scores written answers, and this is a {task.public_kind} task.")
    if task.rewarded and labelled and not rewards and task.label_column not in table.columns:
        raise InputError("These adapters were trained on a reward. Give it as --reward.")
    task, skip = replace(task, rewarded=rewards is not None), settings.skip_empty
    rows = rows_of(task, table, labelled, skip)[0][:limit]

    loaded = _load_as_trained(settings, record, task, rows, ranks, outputs and "classifier")
    if loaded.head == "classifier" and not (folder or outputs):
        raise InputError(f"{settings.model} has no language-model head, so it needs an --adapter.")
    if task.head != loaded.head:
        task = for_head(task, loaded.head, settings.prompt is not None, loaded.model.config)
        rows = rows_of(task, table, labelled, skip, quietly=True)[0][:limit]
    if solved is not None:
        shots = sampling.sample(rows_of(task, solved, True, skip)[0], settings.shots, settings.seed)
        rows = sampling.with_shots(task, rows, shots)
    if folder and not probe:
        storage.load_adapters(loaded.model, folder, backend=settings.backend)
    elif folder and record:
        storage.check_base_model(loaded.model, record.base_model, folder)
    if saved is None:
        task = with_endings(task, Preview.of(loaded))
    evaluator = Evaluator(loaded, task, settings.max_new_tokens, ranks, rewards)
    if task.is_plain_text:
        rows = evaluator.encoder.windows(rows, settings.max_length)
    check_rows(evaluator.encoder, table.name, rows, Preview.of(loaded).vocabulary)
    return Answered(
        task,
        table,
        rows,
        answer_rows(settings, loaded.model, evaluator, rows, folder if probe else None),
    )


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
            storage.copy_strictly(storage.read_tensors(path)[0], probed.tensors, path)
        with tqdm(total=len(rows), unit="row", disable=None, leave=False) as bar:
            for part in evaluator.answers(engine, rows):
                answers += part
                bar.update(len(part))
    if rows[0].answers and not all(math.isfinite(answer.probability) for answer in answers):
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
        columns = {"row": row.number} if nested else by_number[row.number]
        records.append({f"input_{c}" if c in added else c: v for c, v in columns.items()} | added)
    write_records(path, records, last=list(added))
    return len(records)

"""`eval` and `predict`: a base model, a run's folder if there is one, and rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from adazeta.data import sampling, splits
from adazeta.data.labels import discover_labels
from adazeta.data.rows import builtin_task, for_head, rows_of
from adazeta.data.sources.table import Table, fold
from adazeta.data.task import Row, Task
from adazeta.data.writing import check_writable, write_records
from adazeta.engine.selection import open_engine
from adazeta.errors import InputError, RunError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.scoring import Answer, Metrics, summarize
from adazeta.methods.linear_probe import ProbeEngine
from adazeta.models.loading import Loaded, load_model
from adazeta.nn import storage
from adazeta.nn.record import RECORD_FILE, AdapterRecord, read_record
from adazeta.runtime.hardware import pick_device
from adazeta.runtime.ranks import Ranks, joined
from adazeta.settings import CommonSettings, EvalSettings, InferenceSettings, PredictSettings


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
    try:
        saved: Any = record.task
        task = Task(**saved)
    except TypeError as error:
        raise InputError(f"{settings.adapter}/{RECORD_FILE} is damaged: {error}.") from None
    if settings.task not in (None, task.name):
        return None
    if task.name and settings.labels is not None:
        task = replace(task, words=builtin_task(task.name, None, settings.labels).words)
    column = fold(settings.label_column or task.label_column)
    return replace(task, prompt=settings.prompt or task.prompt, label_column=column)


def _in_trained_order(
    task: Task, labels: Sequence[str], words: Sequence[str]
) -> tuple[list[str], list[str]]:
    """A trained head has an output for each label, in the order that they had then."""
    if sorted(labels) != sorted(task.labels):
        raise InputError(
            f"--labels names {', '.join(labels)}, and the adapters' head was trained on "
            f"{', '.join(task.labels)}. Leave the flag out."
        )
    return list(task.labels), [words[labels.index(label)] for label in task.labels]


def _load_as_trained(
    settings: InferenceSettings,
    record: AdapterRecord | None,
    task: Task,
    rows: Sequence[Row],
    ranks: Ranks,
) -> Loaded:
    """What the flags leave open is as the adapters' run had it."""
    dtype: str | None = None
    head: Any = None
    if record is not None:
        dtype, head = record.dtype, (record.task or {}).get("head")
        settings = replace(
            settings,
            max_length=settings.max_length or record.max_length,
            quantize=settings.quantize or record.quantize,
        )
    texts = map(Row.text, rows)
    return load_model(settings, len(task.labels), dtype=dtype, head=head, texts=texts, ranks=ranks)


def _answer(
    settings: InferenceSettings, ranks: Ranks, source: Any, labelled: bool, limit: int | None = None
) -> Answered:
    folder = Path(settings.adapter).expanduser() if settings.adapter else None
    record = read_record(folder) if folder else None
    probe = record is not None and record.kind == "probe"
    named, saved = splits.named_task(settings), _saved_task(settings, record)
    table = splits.read(settings, task := saved or named, source, "data")
    solved = splits.read(settings, task, settings.train, "train") if settings.shots else None
    if task is None:
        task = splits.task_from_columns(settings, solved or table, labelled or bool(solved))
    elif settings.labels is not None and not task.name and task.labels:
        labels, words = discover_labels(table, task.label_column, settings.labels)
        if saved and (task.head == "classifier" or probe):
            labels, words = _in_trained_order(task, labels, words)
        task = replace(task, labels=labels, words=words)
    rows = rows_of(task, table, labelled)[0][:limit]

    loaded = _load_as_trained(settings, record, task, rows, ranks)
    if loaded.head == "classifier" and folder is None:
        raise InputError(f"{settings.model} has no language-model head, so it needs an --adapter.")
    if task.head != loaded.head:
        task = for_head(task, loaded.head, settings.prompt is not None)
        rows = rows_of(task, table, labelled)[0][:limit]
    if solved is not None:
        shots = sampling.sample(rows_of(task, solved)[0], settings.shots, settings.seed)
        rows = sampling.with_shots(rows, shots)
    if folder and not probe:
        storage.load_adapters(loaded.model, folder, backend=settings.backend)
    elif folder and record:
        storage.check_base_model(loaded.model, record.base_model, folder)
    evaluator = Evaluator(loaded, task, settings.max_new_tokens, ranks)
    evaluator.encoder.check(table.name, rows)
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
    with open_engine(
        model, settings.backend, None, evaluator.task.generates, evaluator.budget
    ) as engine:
        if probe:
            engine = probed = ProbeEngine(engine, len(evaluator.task.labels))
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


def evaluate(settings: EvalSettings) -> Evaluation:
    with joined(pick_device(settings.device)) as ranks:
        found = _answer(settings, ranks, settings.data, labelled=True, limit=settings.limit)
    return Evaluation(len(found.rows), summarize(found.task, found.rows, found.answers))


def predict(settings: PredictSettings) -> int:
    """Write each row's columns and its prediction. Returns the number of rows."""
    path = Path(settings.output).expanduser()
    check_writable(path, settings.data)
    with joined(pick_device(settings.device)) as ranks:
        found = _answer(settings, ranks, settings.data, labelled=False)
    if ranks.rank:
        return len(found.rows)
    records = []
    one_each = len(found.rows) == len(found.table.records)  # an original format may nest rows
    for index, (row, answer) in enumerate(zip(found.rows, found.answers, strict=True)):
        added: dict[str, Any] = {"prediction": answer.text}
        if answer.text is None:
            names = found.task.labels or row.answer_names or row.answers
            added = {
                "prediction": names[answer.choice],
                "probability": round(answer.probability, 6),
            }
        columns = found.table.records[index] if one_each else {"row": row.number}
        records.append({f"input_{c}" if c in added else c: v for c, v in columns.items()} | added)
    write_records(path, records)
    return len(records)

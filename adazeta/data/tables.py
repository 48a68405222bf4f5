"""Reading a command's tables, and finding their task."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from adazeta.data.builtin import BUILTINS
from adazeta.data.rows import builtin_task, column_hints
from adazeta.data.shapes import names
from adazeta.data.shapes.answer_column import find_answer_column
from adazeta.data.shapes.base import Given
from adazeta.data.shapes.messages import holds_messages
from adazeta.data.shapes.prompts import rewarded_task
from adazeta.data.shapes.registry import infer_task
from adazeta.data.sources.reading import read_table
from adazeta.data.sources.table import Table, fold
from adazeta.data.task import Task, template
from adazeta.errors import InputError
from adazeta.settings import CommonSettings

# The splits of a hub dataset that a flag reads, best first. Validation never takes test rows.
_HUB_SPLITS = {
    "train": ("train",),
    "validation": ("validation", "dev"),
    "test": ("test", "validation", "dev"),
    "data": ("validation", "dev", "test"),
}


def given_by(settings: CommonSettings) -> Given:
    columns = settings.input_columns or ()
    columns = columns.split(",") if isinstance(columns, str) else columns
    inputs = tuple(map(fold, columns))
    return Given(settings.prompt, settings.labels, settings.label_column, inputs, settings.kind)


def named_task(settings: CommonSettings) -> Task | None:
    if settings.prompt and not template(settings.prompt).columns:
        raise InputError(f"--prompt {settings.prompt!r} names no column. Write one as {{text}}.")
    return builtin_task(settings.task, settings.prompt, settings.labels) if settings.task else None


def read(settings: CommonSettings, task: Task | None, source: Any, role: str) -> Table:
    """`source`, or else the task's hub dataset. `role` is the flag that names it."""
    splits = _HUB_SPLITS[role]
    if source is None:
        if task is None or task.name is None:
            raise InputError(f"There are no rows to read. Give --{role} FILE, or a --task.")
        spec = BUILTINS[task.name]
        source, splits = spec.hub, splits if role == "train" else (spec.test_split,)
    hints = column_hints(task, given_by(settings))
    return read_table(source, hints, settings.encoding, splits)


def task_from_columns(settings: CommonSettings, table: Table, labelled: bool = True) -> Task:
    given = given_by(settings)
    if getattr(settings, "reward", None) is not None:
        return rewarded_task(table, given)
    if labelled or any(holds_messages(table, c) for c in table.columns if c in names.MESSAGES):
        return infer_task(table, given)
    # Rows to predict need no answer column: --labels says if there are classes.
    column = fold(given.label_column or "") or find_answer_column(table, given)
    if column is None and given.labels is not None:
        column = "label"
    elif column is None:
        column = "completion" if {"prompt", "text"} & set(table.columns) else "response"
    return infer_task(replace(table, columns=list(dict.fromkeys([*table.columns, column]))), given)

"""The task of `eval` and `predict`: the adapters' own, or else the table's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from adazeta.data import tables
from adazeta.data.labels import given_labels, label_key
from adazeta.data.own_head import fitted_to_head
from adazeta.data.rows import builtin_task, with_inputs
from adazeta.data.shapes import names
from adazeta.data.shapes.completion import COMPLETION
from adazeta.data.shapes.input_columns import default_prompt
from adazeta.data.shapes.preference import pair_columns
from adazeta.data.shapes.registry import shape_of
from adazeta.data.shapes.regression import REGRESSION
from adazeta.data.sources.table import Table, fold
from adazeta.data.task import Task
from adazeta.errors import InputError
from adazeta.settings import InferenceSettings
from adazeta.workflows.stored_adapters import Adapters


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
    if columns := tables.given_by(settings).input_columns:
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
    preferences, a reward or a mix is also asked in other shapes, and any that writes can be judged.
    """
    if task.writes and labelled and (pair := pair_columns(table)) and not task.compares:
        return task.label_column in pair
    has_chats = task.converses and any(c in names.MESSAGES for c in table.columns)
    if not (task.compares or task.is_mixed or task.rewarded or has_chats):
        return True
    try:
        shape_of(task)(task, table, labelled and not task.rewarded)
    except InputError:
        return False
    return not task.is_mixed or task.has_fixed_answers


def task_of_own_head(
    settings: InferenceSettings, table: Table, labelled: bool, outputs: Sequence[str]
) -> Task:
    """For a model that has a classification head, and no adapters."""
    if not labelled and len(outputs) == 1:
        prompt = default_prompt(table, tables.given_by(settings), ["label"], "")
        return Task(kind=REGRESSION, prompt=prompt, words=["low", "high"])
    ordered = settings.labels is not None
    if not (labelled or ordered):
        settings = replace(settings, labels=list(outputs))
    task = tables.named_task(settings) or tables.task_from_columns(settings, table, labelled)
    return fitted_to_head(task, outputs, settings.model, ordered)

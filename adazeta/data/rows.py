"""From a table and a task to rows, each checked."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

from adazeta.data.builtin import BUILTINS
from adazeta.data.labels import label_indices, label_key, parse_labels
from adazeta.data.originals import OTHER_NAMES
from adazeta.data.shapes.columns import KNOWN_COLUMNS
from adazeta.data.shapes.registry import SHAPES
from adazeta.data.sources.table import (
    RowError,
    Table,
    fold,
    listed,
)
from adazeta.data.task import MASK, Row, Task, template
from adazeta.errors import InputError
from adazeta.models.heads import Head

logger = logging.getLogger(__name__)


def builtin_task(name: str, prompt: str | None = None, labels: Any = None) -> Task:
    spec = BUILTINS[name]
    words = list(spec.words)
    if labels is not None:
        pairs = parse_labels(labels)
        if len(pairs) != len(words):
            raise InputError(f"--labels gives {len(pairs)} words, and {name} has {len(words)}.")
        for place, (label, word) in enumerate(pairs):
            index = (
                label_indices(spec.labels, numbered=True).get(label_key(label)) if word else place
            )
            if index is None:
                raise InputError(f"--labels: {label} is not one of {listed(spec.labels)}.")
            words[index] = word or label
    return Task(
        kind=spec.kind,
        name=name,
        prompt=prompt or spec.prompt,
        labels=list(spec.labels),
        words=words,
        choice_label="0",
    )


def column_hints(task: Task | None, prompt: str | None, label_column: str | None) -> set[str]:
    """Names that a header may hold."""
    prompts = [text for text in (prompt, task and task.prompt) if text]
    labels = [fold(name) for name in (label_column, task and task.label_column) if name]
    columns = [column for text in prompts for column in template(text).columns]
    return {*KNOWN_COLUMNS, *OTHER_NAMES.values(), *labels, *columns}


def for_head(task: Task, head: Head, own_prompt: bool) -> Task:
    """The task as a masked model or a classification head takes it."""
    if head == "causal":
        return task
    if task.kind != "classification":
        raise InputError(f"This model can only classify, and the data is a {task.kind} task.")
    prompt = task.prompt
    if not own_prompt and head == "classifier":
        prompt = " ".join(f"{{{column}}}" for column in template(prompt).columns)
    elif not own_prompt and task.name:
        prompt = BUILTINS[task.name].masked_prompt or prompt
    if head == "masked" and MASK not in prompt:
        prompt = f"{prompt.rstrip()} {MASK}."
    return replace(task, prompt=prompt, head=head)


def rows_of(task: Task, table: Table, labelled: bool = True) -> tuple[list[Row], int]:
    """The rows, and how many were left out because their data set marks them as unlabelled."""
    shape = SHAPES[task.kind](task, table, labelled)
    hides_labels = (task.name and not task.generates) or task.label_column in table.label_names
    rows, left_out = list[Row](), 0
    for number, source in table:
        try:
            for record in BUILTINS[task.name].prepare(source) if task.name else [source]:
                value = record.get(task.label_column)
                if labelled and hides_labels and label_key(value) in ("-1", "-"):
                    left_out += 1
                else:
                    rows += shape.rows(number, record)
        except RowError as error:
            raise table.fail(number, error) from None
        except (KeyError, TypeError, AttributeError) as error:
            if not task.name:
                raise
            cause = (
                f"it has no {error}" if isinstance(error, KeyError) else "a field has another type"
            )
            raise table.fail(
                number, f"this is not a row of {task.name}: {cause}. It has {listed(source)}."
            ) from None
    if not rows:
        raise InputError(f"{table.name} has no labelled rows.")
    if left_out:
        logger.warning("%s: left out %d rows that are labelled -1.", table.name, left_out)
    return rows, left_out

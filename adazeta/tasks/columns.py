"""Working out the task from the columns of a user's own table."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import Any

from adazeta.errors import InputError
from adazeta.tasks.labels import discover_choice_style, discover_labels
from adazeta.tasks.table import (
    MAX_LABELS,
    Record,
    RowError,
    Table,
    cell_text,
    fold,
    is_blank,
    listed,
)
from adazeta.tasks.task import Task, template

_TEXT = ("text", "sentence", "prompt", "question", "input", "instruction")
_LABEL = ("label", "labels", "class", "category", "sentiment")
_COMPLETION = ("completion", "response", "output", "answer")
_CHOICES = ("choices", "options")
_ONE_CHOICE = re.compile(r"(?:choice|option)[ _]?(\d+|[a-z])")
_BOOKKEEPING = ("id", "idx", "index", "unnamed: 0")

KNOWN_COLUMNS = (*_TEXT, *_LABEL, *_COMPLETION, *_CHOICES, "messages")


def structured(record: Record, column: str) -> Any:
    """A cell that holds a list, which in a CSV file or a sheet is written as JSON."""
    value = record.get(column)
    try:
        value = json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        value = None
    if not isinstance(value, list):
        raise RowError(f'{column} must be a list, written in JSON as ["...", "..."].')
    return value


def choice_columns(columns: Sequence[str]) -> list[str]:
    if whole := [column for column in _CHOICES if column in columns]:
        return whole[:1]
    each = [column for column in columns if _ONE_CHOICE.fullmatch(column)]
    if not each and {"a", "b", "question"} <= set(columns):
        each = [column for column in "abcdefgh" if column in columns]
    return sorted(each, key=lambda column: (len(column), column)) if len(each) > 1 else []


def choices_of(record: Record, columns: Sequence[str]) -> list[str]:
    if len(columns) == 1:
        values = structured(record, columns[0])
        choices = [cell_text({"a choice": value}, "a choice").strip() for value in values]
    else:
        choices = [cell_text(record, column).strip() for column in columns]
        while choices and not choices[-1]:
            choices.pop()
    if not 2 <= len(choices) <= MAX_LABELS or "" in choices:
        raise RowError(f"a row needs 2 to {MAX_LABELS:,} choices, none of them empty.")
    return choices


def _pick(table: Table, names: Sequence[str], what: str, way_out: str) -> str | None:
    """The first name is the standard one. Of the others, the table may have only one."""
    found = [name for name in names if name in table.columns]
    if len(found) > 1 and found[0] != names[0]:
        raise InputError(f"{table.name}: {what} could be in any of {listed(found)}. {way_out}")
    return found[0] if found else None


def _text_column(table: Table, taken: Sequence[str], standard: str) -> str:
    way_out = "Name the input's columns in --prompt, as in '{title}: {body} It was'."
    names = [name for name in dict.fromkeys((standard, *_TEXT)) if name not in taken]
    others = [c for c in table.columns if c not in (*taken, *_BOOKKEEPING)]
    column = _pick(table, names, "the input", way_out) or (others[0] if len(others) == 1 else None)
    if column is None:
        table.require([standard], way_out)
    return column or standard


def infer_task(table: Table, prompt: str | None, labels: Any, label_column: str | None) -> Task:
    if "messages" in table.columns and prompt is None and label_column is None:
        return Task(kind="chat", label_column="messages")
    way_out = "Name the column to learn with --label-column."
    used = template(prompt).columns if prompt else ()
    column = fold(label_column) if label_column else None
    for names in (("label",), ("completion",), _LABEL, _COMPLETION):
        unused = [name for name in names if name not in used]
        column = column or _pick(table, unused, "the answer", way_out)
    column = column or "label"
    table.require([column], way_out)

    if options := choice_columns(table.columns):
        prompt = prompt or f"{{{_text_column(table, [column, *options], 'question')}}}\nAnswer:"
        answers = []
        for number, record in table:
            try:
                if not is_blank(record.get(column)):
                    answers.append((number, record[column], choices_of(record, options)))
            except RowError as error:
                raise table.fail(number, error) from None
        style = discover_choice_style(table, answers)
        return Task(kind="choice", prompt=prompt, label_column=column, choice_label=style)
    if column in _COMPLETION and labels is None:
        prompt = prompt or f"{{{_text_column(table, [column], 'prompt')}}}"
        return Task(kind="completion", prompt=prompt, label_column=column)
    prompt = prompt or f"{{{_text_column(table, [column], 'text')}}}\nLabel:"
    names_, words = discover_labels(table, column, labels)
    return Task(
        kind="classification", prompt=prompt, label_column=column, labels=names_, words=words
    )

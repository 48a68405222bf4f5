"""The usual names of columns, and finding the input and the answer among them."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from adazeta.data.shapes.base import Given
from adazeta.data.sources.table import (
    Record,
    RowError,
    Table,
    fold,
    listed,
)
from adazeta.data.task import template
from adazeta.errors import InputError

_TEXT = ("text", "sentence", "prompt", "question", "input", "instruction")
_LABEL = ("label", "labels", "class", "category", "sentiment")
COMPLETION = ("completion", "response", "output", "answer")
CHOICES = ("choices", "options")
_BOOKKEEPING = ("id", "idx", "index", "unnamed: 0")

KNOWN_COLUMNS = (*_TEXT, *_LABEL, *COMPLETION, *CHOICES, "messages")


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


def _pick(table: Table, names: Sequence[str], what: str, way_out: str) -> str | None:
    """The first name is the standard one. Of the others, the table may have only one."""
    found = [name for name in names if name in table.columns]
    if len(found) > 1 and found[0] != names[0]:
        raise InputError(f"{table.name}: {what} could be in any of {listed(found)}. {way_out}")
    return found[0] if found else None


def text_column(table: Table, taken: Sequence[str], standard: str) -> str:
    way_out = "Name the input's columns in --prompt, as in '{title}: {body} It was'."
    names = [name for name in dict.fromkeys((standard, *_TEXT)) if name not in taken]
    others = [c for c in table.columns if c not in (*taken, *_BOOKKEEPING)]
    column = _pick(table, names, "the input", way_out) or (others[0] if len(others) == 1 else None)
    if column is None:
        table.require([standard], way_out)
    return column or standard


def answer_column(table: Table, given: Given) -> str:
    """The column to learn."""
    way_out = "Name the column to learn with --label-column."
    used = template(given.prompt).columns if given.prompt else ()
    column = fold(given.label_column) if given.label_column else None
    for names in (("label",), ("completion",), _LABEL, COMPLETION):
        unused = [name for name in names if name not in used]
        column = column or _pick(table, unused, "the answer", way_out)
    column = column or "label"
    table.require([column], way_out)
    return column

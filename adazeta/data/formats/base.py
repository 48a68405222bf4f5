"""The interface of a row format, and parsing the numbers, lists and objects in its cells."""

from __future__ import annotations

import ast
import json
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from adazeta.data.readers.table import EmptyCell, Record, RowError, Table, cell_text, is_blank
from adazeta.data.task import MASK, SEPARATOR, Kind, Row, Task, template

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_DECIMAL = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?")


def number_in(value: object) -> float | None:
    """1,250 is a thousand and more, and 1,25 has a decimal comma."""
    if isinstance(value, bool) or not _DECIMAL.fullmatch(text := str(value).strip()):
        return float(text.replace(",", "")) if _GROUPED.fullmatch(text := str(value)) else None
    number = float(text.replace(",", "" if _GROUPED.fullmatch(text) else "."))
    return number if math.isfinite(number) else None


def parsed(value: object) -> Any:
    """A list or an object from its text, in JSON or as pandas writes it. Else the value itself."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    for parse in (json.loads, ast.literal_eval):
        try:
            return parse(value.strip())
        except (ValueError, SyntaxError, TypeError, RecursionError):
            continue
    return value


def text_or_json(value: object, column: str = "content") -> str:
    """An answer that is an object or a list is learned as its JSON."""
    if isinstance(value, list | dict):
        value = json.dumps(value, ensure_ascii=False, default=str)
    return cell_text({column: value}, column)


def list_in(record: Record, column: str) -> list[Any]:
    value = parsed(record.get(column))
    if not isinstance(value, list):
        raise RowError(f'{column} must be a list, written in JSON as ["...", "..."].')
    return value


def without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_nulls(item) for key, item in value.items() if item is not None}
    return [without_nulls(item) for item in value] if isinstance(value, list) else value


@dataclass(frozen=True)
class ColumnFlags:
    """What the user has said about a table, through the flags of these names."""

    prompt: str | None = None
    labels: Any = None
    label_column: str | None = None
    input_columns: Sequence[str] = ()
    kind: str | None = None


class Format(ABC):
    """Turns the records of one table into rows. Unless `labelled`, they need no answers."""

    kinds: Sequence[Kind]  # of the tasks that it infers
    columns: Sequence[str]  # those that go into the model's input

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        self.task, self.labelled = task, labelled
        # What is odd in the record that was last read, and yet may be meant.
        self.warnings: set[str] = set()

    @classmethod
    @abstractmethod
    def infer(cls, table: Table, given: ColumnFlags) -> Task | None:
        """The table's task, if its columns fit this format."""

    @abstractmethod
    def rows(self, number: int, record: Record) -> Iterator[Row]:
        """Raises RowError for a bad record."""

    def require_answers(self, table: Table) -> None:
        table.require([self.task.label_column], "Rename a column, or give --label-column.")

    def answer_of(self, record: Record) -> Any:
        value = record.get(self.task.label_column)
        if is_blank(value):
            raise EmptyCell(self.task.label_column)
        return value


class PromptedFormat(Format):
    """A format whose input is the task's prompt, filled in, and whose answer is in one column."""

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        middle = {"masked": MASK, "classifier": SEPARATOR}.get(task.head, "\0")
        before, _, after = task.prompt.partition(middle)
        self.before, self.after = template(before), template(after)
        self.columns = [*self.before.columns, *self.after.columns]
        if not task.name:  # a built-in task's records get their columns as they are prepared
            table.require(self.columns, "The prompt needs it: rename a column, or give --prompt.")
            if labelled:
                self.require_answers(table)

    def prompt_of(self, record: Record, trimmed: str | None = None) -> str:
        if self.task.name and (missing := [c for c in self.columns if c not in record]):
            raise KeyError(missing[0])
        if len(self.columns) > 1:
            self.warnings.update(f"{c} is empty" for c in self.columns if is_blank(record.get(c)))
        return self.before.fill(record, trimmed)

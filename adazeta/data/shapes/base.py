"""The interface of a shape: do these columns fit, and which rows do they give."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from adazeta.data.sources.table import EmptyCell, Record, Table, is_blank
from adazeta.data.task import MASK, SEPARATOR, Kind, Row, Task, template


@dataclass(frozen=True)
class Given:
    """What the user has said about a table, through the flags of these names."""

    prompt: str | None = None
    labels: Any = None
    label_column: str | None = None
    input_columns: Sequence[str] = ()
    kind: str | None = None


class Shape(ABC):
    """Turns the records of one table into rows. Unless `labelled`, they need no answers."""

    kinds: Sequence[Kind]  # of the tasks that it infers
    columns: Sequence[str]  # those that go into the model's input

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        self.task, self.labelled = task, labelled
        # What is odd in the record that was last read, and yet may be meant.
        self.oddities: set[str] = set()

    @classmethod
    @abstractmethod
    def infer(cls, table: Table, given: Given) -> Task | None:
        """The table's task, if its columns fit this shape."""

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


class PromptedShape(Shape):
    """A shape whose input is the task's prompt, filled in, and whose answer is in one column."""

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
            self.oddities.update(f"{c} is empty" for c in self.columns if is_blank(record.get(c)))
        return self.before.fill(record, trimmed)

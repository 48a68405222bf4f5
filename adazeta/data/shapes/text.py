"""Plain text, all of which is learned."""

from __future__ import annotations

from collections.abc import Iterator

from adazeta.data.shapes import names
from adazeta.data.shapes.answer_column import (
    WAY_OUT,
    answer_column,
    find_answer_column,
)
from adazeta.data.shapes.base import Given, Shape
from adazeta.data.sources.table import (
    MAX_FILE_BYTES,
    MAX_TEXT,
    Record,
    Table,
    cell_text,
    listed,
)
from adazeta.data.task import Kind, Row, Task
from adazeta.errors import InputError

TEXT = Kind("text", "text")


class Text(Shape):
    kinds = (TEXT,)

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        self.columns = [task.label_column]
        self.require_answers(table)

    @classmethod
    def infer(cls, table: Table, given: Given) -> Task | None:
        usual = [name for name in names.DOCUMENT if name in table.columns]
        if given.kind == "text":
            if given.label_column or not (usual or len(table.columns) == 1):
                return Task(kind=TEXT, label_column=answer_column(table, given))
            return Task(kind=TEXT, label_column=(usual or table.columns)[0])
        if given != Given() or not usual or find_answer_column(table, given):
            return None
        others = [c for c in table.columns if c != usual[0] and not names.BOOKKEEPING.fullmatch(c)]
        if others:
            raise InputError(
                f'{table.name} has no column "label", and the answer could be in {listed(others)}. '
                f"{WAY_OUT} To learn {usual[0]} as plain text, give --kind text."
            )
        return Task(kind=TEXT, label_column=usual[0])

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        """With no answer wanted, the text is to be continued."""
        self.answer_of(record)
        text = cell_text(
            record, self.task.label_column, MAX_FILE_BYTES if self.labelled else MAX_TEXT
        )
        yield Row(number, "", [text], 0) if self.labelled else Row(number, text, ())

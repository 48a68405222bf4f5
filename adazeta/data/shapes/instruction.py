"""An instruction with its context, and the response, as in Alpaca and Dolly."""

from __future__ import annotations

import logging
from collections.abc import Iterator

from adazeta.data.shapes import names
from adazeta.data.shapes.answer_column import (
    answer_column,
    answer_kind,
)
from adazeta.data.shapes.base import Given, Shape
from adazeta.data.shapes.chat import reply_row
from adazeta.data.shapes.input_columns import input_columns
from adazeta.data.shapes.messages import Surroundings
from adazeta.data.sources.table import (
    EmptyCell,
    Record,
    Table,
    cell_text,
    listed,
)
from adazeta.data.task import Conversation, Kind, Message, Row, Task

INSTRUCTION = Kind("instruction", "written", asks="instruction")


logger = logging.getLogger(__name__)


class Instruction(Shape):
    kinds = (INSTRUCTION,)

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        if labelled:
            self.require_answers(table)
        self.surroundings = Surroundings(table)
        present = [column for column in task.inputs if column in table.columns]
        # A context may be empty in any row, and so JSON may have it in none.
        optional = set(names.CONTEXT) if present else set()
        table.require([c for c in task.inputs if c not in optional], "Rename a column.")
        if missing := [column for column in task.inputs if column not in present]:
            logger.warning(
                "%s has no %s, which the training rows had.", table.name, listed(missing)
            )
        self.columns = [*self.surroundings.columns, *present]

    @classmethod
    def infer(cls, table: Table, given: Given) -> Task | None:
        column = answer_column(table, given)
        if answer_kind(table, column, given) != "generation":
            return None
        inputs = input_columns(table, given, [column, *Surroundings(table).columns], written=True)
        cue = f"\n{column.replace('_', ' ').capitalize()}:"
        return Task(kind=INSTRUCTION, prompt=cue, inputs=inputs, label_column=column)

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        parts = [text for column in self.task.inputs if (text := cell_text(record, column))]
        if not parts:
            raise EmptyCell(self.task.inputs[0])
        asked: list[Message] = [{"role": "user", "content": "\n\n".join(parts)}]
        reply = None
        if self.labelled:
            self.answer_of(record)
            reply = {"role": "assistant", "content": cell_text(record, self.task.label_column)}
        messages = [*self.surroundings.opening(record, asked), *asked]
        yield reply_row(number, Conversation(messages, reply, self.surroundings.options(record)))

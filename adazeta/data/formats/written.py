"""Rows whose answers are written: plain text, a prompt with its completion, and an instruction with
its response, as in Alpaca and Dolly.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator

from adazeta.data.formats import names
from adazeta.data.formats.base import ColumnFlags, Format, PromptedFormat, text_or_json
from adazeta.data.formats.chat import ContextColumns, reply_row
from adazeta.data.formats.columns import (
    NAME_THE_ANSWER,
    answer_column,
    answer_kind,
    find_answer_column,
    input_columns,
)
from adazeta.data.readers.table import (
    MAX_FILE_BYTES,
    MAX_TEXT,
    EmptyCell,
    Record,
    Table,
    cell_text,
    listed,
)
from adazeta.data.task import UNLABELLED, Conversation, Kind, Message, Row, Task
from adazeta.errors import InputError

logger = logging.getLogger(__name__)

TEXT = Kind("text", "text")

COMPLETION = Kind("completion", "written")

INSTRUCTION = Kind("instruction", "written", asks="instruction")


class Text(Format):
    kinds = (TEXT,)

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        self.columns = [task.label_column]
        self.require_answers(table)

    @classmethod
    def infer(cls, table: Table, given: ColumnFlags) -> Task | None:
        usual = [name for name in names.DOCUMENT if name in table.columns]
        if given.kind == "text":
            if given.label_column or not (usual or len(table.columns) == 1):
                return Task(kind=TEXT, label_column=answer_column(table, given))
            return Task(kind=TEXT, label_column=(usual or table.columns)[0])
        if given != ColumnFlags() or not usual or find_answer_column(table, given):
            return None
        others = [c for c in table.columns if c != usual[0] and not names.BOOKKEEPING.fullmatch(c)]
        if others:
            raise InputError(
                f'{table.name} has no column "label", and the answer could be in {listed(others)}. '
                f"{NAME_THE_ANSWER} To learn {usual[0]} as plain text, give --kind text."
            )
        return Task(kind=TEXT, label_column=usual[0])

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        """With no answer wanted, the text is to be continued."""
        self.answer_of(record)
        text = cell_text(
            record, self.task.label_column, MAX_FILE_BYTES if self.labelled else MAX_TEXT
        )
        yield Row(number, "", [text], 0) if self.labelled else Row(number, text, ())


class Completion(PromptedFormat):
    kinds = (COMPLETION,)

    @classmethod
    def infer(cls, table: Table, given: ColumnFlags) -> Task | None:
        column = answer_column(table, given)
        if answer_kind(table, column, given) != "generation":
            return None
        if given.prompt:
            return Task(kind=COMPLETION, prompt=given.prompt, label_column=column)
        if column != "completion" or set(table.columns) & {*names.SYSTEM, *names.HISTORY}:
            return None
        inputs = input_columns(table, given, [column], written=True)
        if len(inputs) > 1 or inputs == ["instruction"]:
            return None
        return Task(kind=COMPLETION, prompt=f"{{{inputs[0]}}}", label_column=column)

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        task = self.task
        verbatim = task.rules.keeps_whitespace and not task.name
        prompt = self.prompt_of(record, "" if verbatim else None if task.name else " \t")
        references = record.get("references", ()) if task.name else ()
        if not self.labelled:
            yield Row(number, prompt, [], UNLABELLED, references)
            return
        text = text_or_json(self.answer_of(record), task.label_column)
        if not verbatim:
            text = text.rstrip() if prompt.endswith("\n") else text.strip()
        yield Row(number, prompt, [text], 0, references or [text])


class Instruction(Format):
    kinds = (INSTRUCTION,)

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        if labelled:
            self.require_answers(table)
        self.context = ContextColumns(table, task.rules.knows_dialects)
        present = [column for column in task.inputs if column in table.columns]
        # A context may be empty in any row, and so JSON may have it in none.
        optional = set(names.CONTEXT) if present else set()
        table.require([c for c in task.inputs if c not in optional], "Rename a column.")
        if missing := [column for column in task.inputs if column not in present]:
            logger.warning(
                "%s has no %s, which the training rows had.", table.name, listed(missing)
            )
        self.columns = [*self.context.columns, *present]

    @classmethod
    def infer(cls, table: Table, given: ColumnFlags) -> Task | None:
        column = answer_column(table, given)
        if answer_kind(table, column, given) != "generation":
            return None
        inputs = input_columns(table, given, [column, *ContextColumns(table).columns], written=True)
        cue = f"\n{column.replace('_', ' ').capitalize()}:"
        return Task(kind=INSTRUCTION, prompt=cue, inputs=inputs, label_column=column)

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        parts = [text for column in self.task.inputs if (text := cell_text(record, column))]
        if not parts:
            raise EmptyCell(self.task.inputs[0])
        asked: list[Message] = [{"role": "user", "content": "\n\n".join(parts)}]
        reply = None
        if self.labelled:
            text = text_or_json(self.answer_of(record), self.task.label_column)
            reply = {"role": "assistant", "content": text}
        messages = [*self.context.preamble(record, asked), *asked]
        yield reply_row(number, Conversation(messages, reply, self.context.options(record)))

"""A prompt, and the text that should follow it. No chat template is applied."""

from __future__ import annotations

from collections.abc import Iterator

from adazeta.data.shapes import names
from adazeta.data.shapes.answer_column import (
    answer_column,
    answer_kind,
)
from adazeta.data.shapes.base import Given, PromptedShape
from adazeta.data.shapes.input_columns import input_columns
from adazeta.data.sources.table import (
    Record,
    Table,
    cell_text,
)
from adazeta.data.task import UNLABELLED, Kind, Row, Task

COMPLETION = Kind("completion", "written")


class Completion(PromptedShape):
    kinds = (COMPLETION,)

    @classmethod
    def infer(cls, table: Table, given: Given) -> Task | None:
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
        self.answer_of(record)
        text = cell_text(record, task.label_column)
        if not verbatim:
            text = text.rstrip() if prompt.endswith("\n") else text.strip()
        yield Row(number, prompt, [text], 0, references or [text])

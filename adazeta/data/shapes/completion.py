"""A prompt, and the text that should follow it."""

from __future__ import annotations

from collections.abc import Iterator

from adazeta.data.shapes.base import Given, PromptedShape
from adazeta.data.shapes.columns import COMPLETION, answer_column, text_column
from adazeta.data.sources.table import (
    Record,
    Table,
    cell_text,
)
from adazeta.data.task import UNLABELLED, Row, Task


class Completion(PromptedShape):
    @classmethod
    def infer(cls, table: Table, given: Given) -> Task | None:
        column = answer_column(table, given)
        if column not in COMPLETION or given.labels is not None:
            return None
        prompt = given.prompt or f"{{{text_column(table, [column], 'prompt')}}}"
        return Task(kind="completion", prompt=prompt, label_column=column)

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        prompt = self.prompt_of(record, keep_newlines=not self.task.name)
        references = record.get("references", ()) if self.task.name else ()
        if not self.labelled:
            yield Row(number, prompt, [], UNLABELLED, references)
            return
        self.answer_of(record)
        text = cell_text(record, self.task.label_column).rstrip()
        answers = [text if prompt.endswith("\n") else text.lstrip()]
        yield Row(number, prompt, answers, 0, references or answers)

"""A text, and one label of a fixed set."""

from __future__ import annotations

from collections.abc import Iterator

from adazeta.data.labels import discover_labels, label_indices, label_key, unknown_label
from adazeta.data.shapes.answer_column import answer_column
from adazeta.data.shapes.base import Given, PromptedShape
from adazeta.data.shapes.input_columns import default_prompt
from adazeta.data.sources.table import Record, Table
from adazeta.data.task import UNLABELLED, Kind, Row, Task

CLASSIFICATION = Kind("classification", "class")


class Classification(PromptedShape):
    kinds = (CLASSIFICATION,)

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        self.indices = label_indices(task.labels, numbered=bool(task.name))

    @classmethod
    def infer(cls, table: Table, given: Given) -> Task:
        column = answer_column(table, given)
        prompt = default_prompt(table, given, [column], "Label:")
        labels, words = discover_labels(table, column, given.labels)
        return Task(
            kind=CLASSIFICATION, prompt=prompt, label_column=column, labels=labels, words=words
        )

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        prompt, label = self.prompt_of(record), UNLABELLED
        if self.labelled:
            value = self.answer_of(record)
            label = self.indices.get(label_key(value), UNLABELLED)
            if label == UNLABELLED:
                raise unknown_label(value, self.task.labels)
        yield Row(number, prompt, self.task.words, label, after_mask=self.after.fill(record))

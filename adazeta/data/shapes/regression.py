"""A text, and a number that measures something about it."""

from __future__ import annotations

import statistics
from collections.abc import Iterator

from adazeta.data.shapes.answer_column import (
    answer_column,
    answer_kind,
)
from adazeta.data.shapes.base import Given, PromptedShape
from adazeta.data.shapes.cells import number_in
from adazeta.data.shapes.input_columns import default_prompt
from adazeta.data.sources.table import (
    Record,
    RowError,
    Table,
    quoted,
)
from adazeta.data.task import Kind, Row, Task
from adazeta.errors import InputError

REGRESSION = Kind("regression", "number")


class Regression(PromptedShape):
    """A language model's number is how much it prefers the word "high" to "low"."""

    kinds = (REGRESSION,)

    @classmethod
    def infer(cls, table: Table, given: Given) -> Task | None:
        column = answer_column(table, given)
        if answer_kind(table, column, given) != "regression":
            return None
        numbers = [number for number in map(number_in, table.sample(column)) if number is not None]
        if len(set(numbers)) < 2:
            raise InputError(f"{table.name}: {column} holds fewer than two different numbers.")
        return Task(
            kind=REGRESSION,
            prompt=default_prompt(table, given, [column], "Score:"),
            label_column=column,
            words=["low", "high"],
            center=statistics.fmean(sorted(numbers)),
            spread=statistics.pstdev(numbers),
        )

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        prompt = self.prompt_of(record)
        value: float | None = self.task.center  # stands in for an unknown one
        if self.labelled and (value := number_in(cell := self.answer_of(record))) is None:
            raise RowError(f"{self.task.label_column} is {quoted(cell)}, where a number is needed.")
        after = self.after.fill(record)
        yield Row(number, prompt, self.task.words, 0, after_mask=after, value=value)

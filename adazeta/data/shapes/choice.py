"""Multiple choice: each row brings its own answers."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from adazeta.data.labels import choice_index, discover_choice_style
from adazeta.data.shapes.answer_column import answer_column
from adazeta.data.shapes.base import Given, PromptedShape
from adazeta.data.shapes.cells import list_in
from adazeta.data.shapes.input_columns import default_prompt
from adazeta.data.shapes.names import CHOICES
from adazeta.data.sources.table import (
    MAX_LABELS,
    Record,
    RowError,
    Table,
    cell_text,
    is_blank,
    quoted,
)
from adazeta.data.task import UNLABELLED, Kind, Row, Task

CHOICE = Kind("choice", "choice")


_ONE_CHOICE = re.compile(r"(?:choice|option)[ _]?(\d+|[a-z])")


def choice_columns(columns: Sequence[str]) -> list[str]:
    if whole := [column for column in CHOICES if column in columns]:
        return whole[:1]
    each = [column for column in columns if _ONE_CHOICE.fullmatch(column)]
    if not each and {"a", "b", "question"} <= set(columns):
        each = [column for column in "abcdefgh" if column in columns]
    return sorted(each, key=lambda column: (len(column), column)) if len(each) > 1 else []


def choices_of(record: Record, columns: Sequence[str]) -> list[str]:
    if len(columns) == 1:
        values = list_in(record, columns[0])
        choices = [cell_text({"a choice": value}, "a choice").strip() for value in values]
    else:
        choices = [cell_text(record, column).strip() for column in columns]
        while choices and not choices[-1]:
            choices.pop()
    if not 2 <= len(choices) <= MAX_LABELS or "" in choices:
        raise RowError(f"a row needs 2 to {MAX_LABELS:,} choices, none of them empty.")
    return choices


class Choice(PromptedShape):
    kinds = (CHOICE,)

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        self.options = ["choices"] if task.name else choice_columns(table.columns)
        if not self.options:
            table.require(["choices"], "A multiple choice needs its choices.")
        self.columns = [*self.columns, *self.options]

    @classmethod
    def infer(cls, table: Table, given: Given) -> Task | None:
        options = choice_columns(table.columns)
        if not options or given.kind:
            return None
        column = answer_column(table, given, has_choices=True)
        prompt = default_prompt(table, given, [column, *options], "Answer:")
        answers = []
        for number, record in table:
            try:
                if not is_blank(record.get(column)):
                    answers.append((number, record[column], choices_of(record, options)))
            except RowError as error:
                raise table.fail(number, error) from None
        style = discover_choice_style(table, answers)
        return Task(kind=CHOICE, prompt=prompt, label_column=column, choice_label=style)

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        prompt = self.prompt_of(record)
        value = self.answer_of(record) if self.labelled else None
        answers = record["choices"] if "entities" in record else choices_of(record, self.options)
        label = (
            choice_index(self.task.choice_label, value, answers) if self.labelled else UNLABELLED
        )
        if label is None:
            raise RowError(f"the answer {quoted(value)} names none of its {len(answers)} choices.")
        prepared = record if self.task.name else {}
        references, names = prepared.get("references", ()), prepared.get("entities", ())
        yield Row(number, prompt, answers, label, references, answer_names=names)

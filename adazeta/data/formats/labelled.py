"""Rows whose answers are chosen or estimated: classification, regression and multiple choice."""

from __future__ import annotations

import re
import statistics
from collections.abc import Iterator, Sequence

from adazeta.data.formats.base import ColumnFlags, PromptedFormat, list_in, number_in
from adazeta.data.formats.columns import answer_column, answer_kind, default_prompt
from adazeta.data.formats.names import CHOICES
from adazeta.data.labels import (
    choice_index,
    discover_choice_style,
    discover_labels,
    label_indices,
    label_key,
    unknown_label,
)
from adazeta.data.readers.table import (
    MAX_LABELS,
    Record,
    RowError,
    Table,
    cell_text,
    is_blank,
    quoted,
)
from adazeta.data.task import UNLABELLED, Kind, Row, Task
from adazeta.errors import InputError

CLASSIFICATION = Kind("classification", "class")

REGRESSION = Kind("regression", "number")

CHOICE = Kind("choice", "choice")

_ONE_CHOICE = re.compile(r"(?:choice|option)[ _]?(\d+|[a-z])")


class Classification(PromptedFormat):
    kinds = (CLASSIFICATION,)

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        self.indices = label_indices(task.labels, numbered=bool(task.name))

    @classmethod
    def infer(cls, table: Table, given: ColumnFlags) -> Task:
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


class Regression(PromptedFormat):
    """A language model's number is how much it prefers the word "high" to "low"."""

    kinds = (REGRESSION,)

    @classmethod
    def infer(cls, table: Table, given: ColumnFlags) -> Task | None:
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


class Choice(PromptedFormat):
    kinds = (CHOICE,)

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        self.options = ["choices"] if task.name else choice_columns(table.columns)
        if not self.options:
            table.require(["choices"], "A multiple choice needs its choices.")
        self.columns = [*self.columns, *self.options]

    @classmethod
    def infer(cls, table: Table, given: ColumnFlags) -> Task | None:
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

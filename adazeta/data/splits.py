"""Which rows a command works on."""

from __future__ import annotations

import hashlib
import logging
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice, takewhile
from typing import Any

from adazeta.data import sampling
from adazeta.data.builtin import BUILTINS
from adazeta.data.rows import builtin_task, column_hints, columns_of, rows_of, whole_conversations
from adazeta.data.shapes import names
from adazeta.data.shapes.answer_column import find_answer_column
from adazeta.data.shapes.base import Given
from adazeta.data.shapes.messages import holds_messages
from adazeta.data.shapes.prompts import rewarded_task
from adazeta.data.shapes.registry import infer_task
from adazeta.data.sources.reading import read_table
from adazeta.data.sources.table import Table, fold
from adazeta.data.task import Conversation, Row, Task, template
from adazeta.errors import InputError
from adazeta.settings import CommonSettings, TrainSettings

logger = logging.getLogger(__name__)

PAPER_ROWS = {"train_rows": 1000, "validation_rows": 500, "test_rows": 1000}
_SHOWN = 3  # records
# The splits of a hub dataset that a flag reads, best first. Validation never takes test rows.
_HUB_SPLITS = {
    "train": ("train",),
    "validation": ("validation", "dev"),
    "test": ("test", "validation", "dev"),
    "data": ("validation", "dev", "test"),
}


def given_by(settings: CommonSettings) -> Given:
    columns = settings.input_columns or ()
    columns = columns.split(",") if isinstance(columns, str) else columns
    inputs = tuple(map(fold, columns))
    return Given(settings.prompt, settings.labels, settings.label_column, inputs, settings.kind)


def named_task(settings: CommonSettings) -> Task | None:
    if settings.prompt and not template(settings.prompt).columns:
        raise InputError(f"--prompt {settings.prompt!r} names no column. Write one as {{text}}.")
    return builtin_task(settings.task, settings.prompt, settings.labels) if settings.task else None


def read(settings: CommonSettings, task: Task | None, source: Any, role: str) -> Table:
    """`source`, or else the task's hub dataset. `role` is the flag that names it."""
    splits = _HUB_SPLITS[role]
    if source is None:
        if task is None or task.name is None:
            raise InputError(f"There are no rows to read. Give --{role} FILE, or a --task.")
        spec = BUILTINS[task.name]
        source, splits = spec.hub, splits if role == "train" else (spec.test_split,)
    hints = column_hints(task, given_by(settings))
    return read_table(source, hints, settings.encoding, splits)


def task_from_columns(settings: CommonSettings, table: Table, labelled: bool = True) -> Task:
    given = given_by(settings)
    if getattr(settings, "reward", None) is not None:
        return rewarded_task(table, given)
    if labelled or any(holds_messages(table, c) for c in table.columns if c in names.MESSAGES):
        return infer_task(table, given)
    # Rows to predict need no answer column: --labels says if there are classes.
    column = fold(given.label_column or "") or find_answer_column(table, given)
    if column is None and given.labels is not None:
        column = "label"
    elif column is None:
        column = "completion" if {"prompt", "text"} & set(table.columns) else "response"
    return infer_task(replace(table, columns=list(dict.fromkeys([*table.columns, column]))), given)


def _content(row: Row) -> tuple[object, ...]:
    """What a digest covers. For what an earlier release could read, it must stay the same."""
    if row.columns is not None:
        return (row.columns,)
    answer = row.answers[row.label] if row.value is None else row.value
    if not isinstance(chat := row.prompt, Conversation):
        return row.prompt, row.after_mask, answer
    more = chat.reply, chat.options, chat.earlier_replies
    is_plain = len(chat.reply or ()) <= 2 and not any(more[1:])
    return chat.messages, "", answer, *(() if is_plain else more)


@dataclass(frozen=True)
class Split:
    name: str
    rows: Sequence[Row]

    @property
    def examples(self) -> int:
        return sum(row.count for row in self.rows)

    def digest(self) -> str:
        digest = hashlib.sha256()
        for row in self.rows:
            digest.update(repr(_content(row)).encode())
        return f"{len(self.rows)} rows, {digest.hexdigest()[:16]}"


@dataclass(frozen=True)
class Splits:
    train: Split
    validation: Split
    test: Split | None
    unlabelled: int
    first_rows: Sequence[tuple[int, Row]]  # to show: of the training file, with their places

    def by_name(self) -> dict[str, Split]:
        named = {"train": self.train, "validation": self.validation, "test": self.test}
        return {name: split for name, split in named.items() if split}


Windows = Callable[[Sequence[Row]], list[Row]]  # cuts long documents


class TrainingData:
    """Read and checked on construction, so that a bad file fails before the model loads.

    A resumed run gives the task that it has `recorded`, and nothing is inferred again.
    """

    def __init__(self, settings: TrainSettings, recorded: Task | None = None) -> None:
        self.settings, self.is_resumed = settings, recorded is not None
        task = recorded or named_task(settings)
        self.from_hub = settings.train is None
        self._tables = {"train": read(settings, task, settings.train, "train")}
        self.task = task = task or task_from_columns(settings, self._tables["train"])
        if settings.validation is not None:
            self._tables["validation"] = read(settings, task, settings.validation, "validation")
        if settings.test is not None or self.from_hub:
            self._tables["test"] = read(settings, task, settings.test, "test")
        self.columns = columns_of(task, self._tables["train"])
        self._read_rows(task)
        if settings.per_class and not task.classifies:
            raise InputError(f"--per-class needs classes, and this is a {task.public_kind} task.")
        self._splits = None if task.is_plain_text else self._split(task, self._rows)

    def _read_rows(self, task: Task, quietly: bool = False) -> None:
        skip = self.settings.skip_empty
        found = {role: rows_of(task, t, True, skip, quietly) for role, t in self._tables.items()}
        self._rows = {role: rows for role, (rows, _) in found.items()}
        self._unlabelled = sum(left_out for _, left_out in found.values())

    def texts(self) -> Iterator[str]:
        """Of a conversation, only its last turn's, which holds all the others."""
        for rows in self._rows.values():
            yield from (list(turns)[-1].text() for _, turns in groupby(rows, lambda r: r.number))

    def splits(self, task: Task, windows: Windows = list) -> Splits:
        """For the task as the model takes it. The tables are let go."""
        splits = self._splits
        if task.head != self.task.head:
            self._read_rows(task, quietly=True)
            splits = None
        if task.is_plain_text:
            self._rows = {role: windows(rows) for role, rows in self._rows.items()}
        splits = splits or self._split(task, self._rows)
        del self._tables, self._rows, self._splits
        return splits

    def _count(self, name: str) -> int | None:
        return getattr(self.settings, name) or (PAPER_ROWS[name] if self.from_hub else None)

    def _first_rows(self, task: Task, rows: Sequence[Row]) -> list[tuple[int, Row]]:
        """Of the training file, each with its place among that file's records."""
        numbers = self._tables["train"].numbers
        last = list(islice(groupby(rows, lambda row: row.number), _SHOWN))[-1][0]
        first = list(takewhile(lambda row: row.number <= last, rows))
        first = whole_conversations(first) if task.is_chat and task.rules.whole_chats else first
        return [(bisect_left(numbers, row.number) + 1, row) for row in first]

    def _training_and_held_out(
        self, task: Task, rows: Mapping[str, list[Row]]
    ) -> tuple[list[Row], list[Row]]:
        seed, shots, name = self.settings.seed, self.settings.per_class, self._tables["train"].name
        train = rest = rows["train"]
        if shots:
            train, rest = sampling.per_class(name, train, task.labels, shots, seed)
        wanted = self._count("validation_rows")
        if "validation" in rows:
            return train, sampling.sample(rows["validation"], wanted, seed)
        if shots and not self.settings.validation_rows:
            rest_name = f"what is left of {name} for validation"
            return train, sampling.per_class(rest_name, rest, task.labels, shots, seed)[0]
        if shots:
            return train, rest[:wanted]
        count = min(wanted, len(train) // 3) if wanted else min(500, len(train) // 10)
        if (
            not wanted and task.rules.stratifies
        ):  # a row of each class, if a small file can spare it
            count = max(count, min(len(task.labels), len(train) // 4))
        return sampling.hold_out(task, train, max(count, 1), seed)

    def _split(self, task: Task, rows: Mapping[str, list[Row]]) -> Splits:
        seed, files = self.settings.seed, {role: t.name for role, t in self._tables.items()}
        train, held = self._training_and_held_out(task, rows)
        if not train or not held:
            raise InputError(
                f"{files['train']} has too few rows to hold some out. Add rows, or --validation."
            )
        if task.is_chat and task.rules.whole_chats:
            train = whole_conversations(train)
        test = None
        if "test" in rows:
            test = Split(
                files["test"], sampling.sample(rows["test"], self._count("test_rows"), seed)
            )
        return Splits(
            Split(files["train"], sampling.sample(train, self._count("train_rows"), seed)),
            Split(files.get("validation", files["train"]), held),
            test,
            self._unlabelled,
            self._first_rows(task, rows["train"]),
        )

"""Which rows a run trains, validates and is tested on."""

from __future__ import annotations

import hashlib
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, islice, takewhile
from typing import Any

from adazeta.data import mixing, sampling
from adazeta.data.labels import label_key
from adazeta.data.rows import (
    columns_of,
    for_head,
    rows_of,
    whole_conversations,
)
from adazeta.data.sources.table import Table
from adazeta.data.tables import named_task, read, task_from_columns
from adazeta.data.task import Conversation, Row, Task, template
from adazeta.errors import InputError
from adazeta.settings import TrainSettings, sources_in

PAPER_ROWS = {"train_rows": 1000, "validation_rows": 500, "test_rows": 1000}
_SHOWN = 3  # records


def _content(row: Row) -> tuple[object, ...]:
    """What a digest covers. For what an earlier release could read, it must stay the same."""
    if row.columns is not None:
        return (row.columns,)
    if row.rejected or row.is_good is not None:
        return row.is_good, *((side.prompt, side.answers) for side in row.sides)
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
    parts: Sequence[Split] = ()  # if it is made of several files

    @classmethod
    def of(cls, parts: Sequence[Split]) -> Split:
        if len(parts) == 1:
            return parts[0]
        return cls(", ".join(p.name for p in parts), [row for p in parts for row in p.rows], parts)

    @property
    def files(self) -> Sequence[Split]:
        return self.parts or [self]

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


@dataclass
class _File:
    table: Table
    task: Task
    rows: list[Row] = field(default_factory=list)


def _going_on(task: Task, earlier: Task | None, own_prompt: bool) -> Task:
    """Adapters of classes or scores keep their meaning, and their prompt if it fits."""
    if earlier is None or earlier.kind != task.kind or task.name or not task.has_fixed_answers:
        return task
    has_columns = template(earlier.prompt).columns == template(task.prompt).columns
    if has_columns and not own_prompt and earlier.head == task.head:
        task = replace(task, prompt=earlier.prompt)
    if task.is_regression:
        return replace(task, center=earlier.center, spread=earlier.spread)
    is_related = {*map(label_key, task.labels)} & {*map(label_key, earlier.labels)}
    return mixing.with_labels_of(task, [earlier]) if is_related else task


class TrainingData:
    """Read and checked on construction, so that a bad file fails before the model loads.

    A resumed run gives the task that it has `recorded`, and that is not inferred again. A run that
    starts from adapters gives their `earlier` one.
    """

    def __init__(
        self, settings: TrainSettings, recorded: Task | None = None, earlier: Task | None = None
    ) -> None:
        self.settings, self.is_resumed = settings, recorded is not None
        self.from_hub, task = settings.train is None, recorded or named_task(settings)

        def tables(role: str) -> list[Table]:
            return [
                read(settings, task, each, role) for each in sources_in(getattr(settings, role))
            ]

        train = tables("train")
        tasks = [task] * len(train) if task and not task.is_mixed else None
        tasks = tasks or mixing.tasks_of(train, partial(task_from_columns, settings))
        task = task or _going_on(mixing.leading_task(tasks), earlier, settings.prompt is not None)
        self.task, tasks = task, [mixing.following(each, task) for each in tasks]
        self._files = {"train": list(map(_File, train, tasks))}
        for role in ("validation", "test"):
            if getattr(settings, role) is not None or (role == "test" and self.from_hub):
                self._files[role] = [
                    _File(t, mixing.task_that_fits(tasks, t)) for t in tables(role)
                ]
        self.columns = columns_of(tasks[0], train[0])
        self._read_rows()
        if settings.per_class and not task.classifies:
            raise InputError(f"--per-class needs classes, and this is a {task.public_kind} task.")
        self._has_documents = any(each.is_plain_text for each in tasks)
        self._splits = None if self._has_documents else self._split()

    def _all_files(self) -> list[_File]:
        return [file for files in self._files.values() for file in files]

    def _read_rows(self, quietly: bool = False) -> None:
        self._unlabelled = 0
        for files in self._files.values():
            for at, file in enumerate(files):
                rows, left_out = rows_of(
                    file.task, file.table, True, self.settings.skip_empty, quietly
                )
                file.rows = mixing.as_mixed(file.task, rows, at, self.task.is_mixed)
                self._unlabelled += left_out

    def texts(self) -> Iterator[str]:
        """Of a conversation, only its last turn's, which holds all the others."""
        for file in self._all_files():
            yield from (list(rows)[-1].text() for _, rows in groupby(file.rows, lambda r: r.number))

    def splits(self, task: Task, windows: Windows = list, config: Any = None) -> Splits:
        """For the task as the model takes it. The tables are let go."""
        splits = self._splits
        if (task.head, task.words) != (self.task.head, self.task.words):
            for file in self._all_files():
                own = for_head(file.task, task.head, self.settings.prompt is not None, config)
                file.task = mixing.following(own, task)
            self._read_rows(quietly=True)
            splits = None
        for file in self._all_files() if self._has_documents else ():
            file.rows = windows(file.rows)
        splits = splits or self._split()
        del self._files, self._splits
        return splits

    def _count(self, name: str) -> int | None:
        return getattr(self.settings, name) or (PAPER_ROWS[name] if self.from_hub else None)

    def _sampled(self, parts: Sequence[Split], name: str) -> Split:
        """The files share the number that a flag asks for, by their sizes."""
        wanted, total = self._count(name), sum(len(part.rows) for part in parts)

        def sampled(part: Split) -> Split:
            count = wanted and max(round(wanted * len(part.rows) / total), 1)
            return replace(part, rows=sampling.sample(part.rows, count, self.settings.seed))

        return Split.of(list(map(sampled, parts)))

    def _training_and_held_out(self, file: _File, files: int) -> tuple[list[Row], list[Row]]:
        task, name = file.task, file.table.name
        seed, shots = self.settings.seed, self.settings.per_class
        train = rest = file.rows
        if shots:
            train, rest = sampling.per_class(name, train, task.labels, shots, seed)
        if "validation" in self._files:
            return train, []
        wanted = self._count("validation_rows")
        wanted = wanted and max(wanted // files, 1)
        if shots and not self.settings.validation_rows:
            rest_name = f"what is left of {name} for validation"
            return train, sampling.per_class(rest_name, rest, task.labels, shots, seed)[0]
        if shots:
            return train, rest[:wanted]
        count = min(wanted, len(train) // 3) if wanted else min(500 // files, len(train) // 10)
        if (
            not wanted and task.rules.stratifies
        ):  # a row of each class, if a small file can spare it
            count = max(count, min(len(task.labels), len(train) // 4))
        return sampling.hold_out(task, train, max(count, 1), seed)

    def _split(self) -> Splits:
        training, held_out, files = list[Split](), list[Split](), self._files["train"]
        for file in files:
            train, held = self._training_and_held_out(file, len(files))
            if not train or not (held or "validation" in self._files):
                raise InputError(
                    f"{file.table.name} has too few rows to hold some out. Add rows, or "
                    f"--validation."
                )
            training.append(Split(file.table.name, _as_trained_on(file.task, train)))
            held_out.append(Split(file.table.name, held))
        given = {
            role: self._sampled([Split(f.table.name, f.rows) for f in own], f"{role}_rows")
            for role, own in self._files.items()
            if role != "train"
        }
        return Splits(
            self._sampled(training, "train_rows"),
            given.get("validation") or Split.of(held_out),
            given.get("test"),
            self._unlabelled,
            [pair for file in files for pair in _first_rows(file)],
        )


def _as_trained_on(task: Task, rows: list[Row]) -> list[Row]:
    return whole_conversations(rows) if task.is_chat and task.rules.whole_chats else rows


def _first_rows(file: _File) -> list[tuple[int, Row]]:
    """Each with its place among the file's records."""
    last = list(islice(groupby(file.rows, lambda row: row.number), _SHOWN))[-1][0]
    first = _as_trained_on(file.task, list(takewhile(lambda row: row.number <= last, file.rows)))
    return [(bisect_left(file.table.numbers, row.number) + 1, row) for row in first]

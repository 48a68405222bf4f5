"""Which rows a command works on."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from adazeta.data import sampling
from adazeta.data.builtin import BUILTINS
from adazeta.data.rows import builtin_task, column_hints, rows_of
from adazeta.data.shapes.registry import infer_task
from adazeta.data.sources.reading import read_table
from adazeta.data.sources.table import Table, fold
from adazeta.data.task import Row, Task, template
from adazeta.errors import InputError
from adazeta.settings import CommonSettings, TrainSettings

logger = logging.getLogger(__name__)

PAPER_ROWS = {"train_rows": 1000, "validation_rows": 500, "test_rows": 1000}
# The splits of a hub dataset that a flag reads, best first. Validation never takes test rows.
_HUB_SPLITS = {
    "train": ("train",),
    "validation": ("validation", "dev"),
    "test": ("test", "validation", "dev"),
    "data": ("validation", "dev", "test"),
}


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
    hints = column_hints(task, settings.prompt, settings.label_column)
    return read_table(source, hints, settings.encoding, splits)


def task_from_columns(settings: CommonSettings, table: Table, labelled: bool = True) -> Task:
    if not labelled:  # rows to predict need no answer column: --labels says if there are classes
        column = settings.label_column or ("completion" if settings.labels is None else "label")
        if not {"label", fold(column)} & set(table.columns):
            table = replace(table, columns=[*table.columns, fold(column)])
    return infer_task(table, settings.prompt, settings.labels, settings.label_column)


@dataclass(frozen=True)
class Split:
    name: str
    rows: Sequence[Row]

    def digest(self) -> str:
        digest = hashlib.sha256()
        for row in self.rows:
            digest.update(repr((row.prompt, row.after_mask, row.answers[row.label])).encode())
        return f"{len(self.rows)} rows, {digest.hexdigest()[:16]}"


@dataclass(frozen=True)
class Splits:
    train: Split
    validation: Split
    test: Split | None
    unlabelled: int

    def by_name(self) -> dict[str, Split]:
        named = {"train": self.train, "validation": self.validation, "test": self.test}
        return {name: split for name, split in named.items() if split}


class TrainingData:
    """Read and checked on construction, so that a bad file fails before the model loads."""

    def __init__(self, settings: TrainSettings) -> None:
        self.settings = settings
        task = named_task(settings)
        self.from_hub = settings.train is None
        self._train = read(settings, task, settings.train, "train")
        self.task = task = task or task_from_columns(settings, self._train)
        self._validation = self._test = None
        if settings.validation is not None:
            self._validation = read(settings, task, settings.validation, "validation")
        if settings.test is not None or self.from_hub:
            self._test = read(settings, task, settings.test, "test")
        self._splits = self._split(task)

    def texts(self) -> Iterator[str]:
        return (row.text() for split in self._splits.by_name().values() for row in split.rows)

    def splits(self, task: Task) -> Splits:
        """For the task as the model takes it. The tables are let go."""
        splits = self._splits if task == self.task else self._split(task)
        del self._train, self._validation, self._test, self._splits
        return splits

    def _count(self, name: str) -> int | None:
        return getattr(self.settings, name) or (PAPER_ROWS[name] if self.from_hub else None)

    def _split(self, task: Task) -> Splits:
        seed, shots, name = self.settings.seed, self.settings.per_class, self._train.name
        unlabelled = 0

        def rows_in(table: Table) -> list[Row]:
            nonlocal unlabelled
            rows, left_out = rows_of(task, table)
            unlabelled += left_out
            return rows

        train = rest = rows_in(self._train)
        if shots and task.kind != "classification":
            raise InputError(f"--per-class needs classes, and this is a {task.kind} task.")
        if shots:
            train, rest = sampling.per_class(name, train, task.labels, shots, seed)
        wanted = self._count("validation_rows")
        if self._validation is not None:
            rows = sampling.sample(rows_in(self._validation), wanted, seed)
            validation = Split(self._validation.name, rows)
        elif shots and not self.settings.validation_rows:
            rest_name = f"what is left of {name} for validation"
            validation = Split(
                name, sampling.per_class(rest_name, rest, task.labels, shots, seed)[0]
            )
        elif shots:
            validation = Split(name, rest[:wanted])
        else:
            count = min(wanted, len(train) // 3) if wanted else min(500, len(train) // 10)
            train, held = sampling.hold_out(train, max(count, 1), seed)
            validation = Split(name, held)
        if not train or not validation.rows:
            raise InputError(
                f"{name} has too few rows to hold some out. Add rows, or --validation."
            )
        test = None
        if self._test is not None:
            rows = sampling.sample(rows_in(self._test), self._count("test_rows"), seed)
            test = Split(self._test.name, rows)
        train = sampling.sample(train, self._count("train_rows"), seed)
        return Splits(Split(name, train), validation, test, unlabelled)

"""Which rows a run trains, validates and is tested on. Rows that are equal up to case and spacing
stay on one side of a split.
"""

from __future__ import annotations

import hashlib
import logging
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, islice, takewhile
from typing import Any

from adazeta.data import mixing, sampling
from adazeta.data.formats.detect import as_chat, is_served_as_chat
from adazeta.data.labels import label_key
from adazeta.data.readers.table import Table
from adazeta.data.rows import (
    columns_of,
    for_head,
    named_task,
    read_source,
    rows_of,
    task_from_columns,
    whole_conversations,
)
from adazeta.data.sampling import mixed_for
from adazeta.data.task import Conversation, Passage, Row, Task, template
from adazeta.data.tokenize.encoder import WINDOW
from adazeta.errors import InputError
from adazeta.settings import DataSettings, sources_in

logger = logging.getLogger(__name__)

PAPER_ROWS = {"train_rows": 1000, "validation_rows": 500, "test_rows": 1000}
ENOUGH_ROWS = 16  # fewer cannot tell good weights from lucky ones
_MAX_HELD_OUT = 500
_TRAINING_SAMPLE = 200
_SHOWN = 3  # records

Windows = Callable[[Sequence[Row]], list[Row]]  # cuts long documents


def _folded(text: object) -> str:
    return "".join(str(text).casefold().split())


def _equality_key(task: Task, row: Row) -> object:
    """Rows of classes or scores are equal if their inputs are, whatever their labels."""
    prompt = row.prompt
    if isinstance(prompt, Passage):
        return tuple(prompt.tokens)
    if isinstance(prompt, Conversation):
        messages = [*prompt.messages, *filter(None, [prompt.reply]), *prompt.later]
        texts = [(m["role"], _folded(m["content"]), str(m.get("tool_calls"))) for m in messages]
        own: object = tuple(texts)
    else:
        answers = () if task.has_fixed_answers else row.answers
        own = tuple(map(_folded, (prompt, row.after_mask, *answers)))
    return own, row.rejected and _equality_key(task, row.rejected)


def _message_count(row: Row) -> int:
    return len(row.prompt.messages) if isinstance(row.prompt, Conversation) else 0


def keys_of(task: Task, rows: Sequence[Row]) -> list[int]:
    """A number for each row, which equal rows share. A conversation's turns have their last's."""
    if not task.is_chat:
        return [hash(_equality_key(task, row)) for row in rows]
    last = {row.number: row for row in sorted(rows, key=_message_count)}
    keys = {number: hash(_equality_key(task, row)) for number, row in last.items()}
    return [keys[row.number] for row in rows]


def distinct(task: Task, rows: Sequence[Row]) -> list[Row]:
    """The first copy of each row, or of each conversation with all of its turns."""
    keys, first = keys_of(task, rows), dict[int, Row]()
    for key, row in zip(keys, rows, strict=True):
        first.setdefault(key, row)
    return [
        row
        for key, row in zip(keys, rows, strict=True)
        if row is first[key] or (task.is_chat and row.number == first[key].number)
    ]


def hold_out(task: Task, rows: Sequence[Row], count: int, seed: int) -> tuple[list[Row], list[Row]]:
    """(the rest, about `count` rows). The turns of one conversation stay on one side, and so do
    the windows of one document, unless there are few documents.
    """
    mixed = mixed_for(task, rows, seed)
    if not (task.is_chat or task.is_plain_text):
        return mixed[count:], mixed[:count]
    turns, held = Counter(row.number for row in rows), set[int]()
    if task.is_plain_text and max(turns.values()) > count:
        return mixed[count:], mixed[:count]
    for number in list(dict.fromkeys(row.number for row in mixed))[:-1]:
        if count > 0:
            held.add(number)
            count -= turns[number]
    return [r for r in mixed if r.number not in held], [r for r in mixed if r.number in held]


def labelled_keys(task: Task, rows: Sequence[Row]) -> list[int]:
    """Give each row a key as `keys_of` does, but one that its label changes too."""
    pairs = zip(keys_of(task, rows), rows, strict=True)
    return [hash((key, row.label, row.value, row.is_good)) for key, row in pairs]


def without(rows: Sequence[Row], keys: Sequence[int], unwanted: set[int]) -> list[Row]:
    return [row for row, key in zip(rows, keys, strict=True) if key not in unwanted]


def _content(row: Row) -> tuple[object, ...]:
    """Return the parts of a row that a digest covers. Checkpoints store digests, so a row's must
    never change.
    """
    if row.columns is not None and not row.answers:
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
    training_sample: Split  # to score: a row for each turn, and each only once
    validation: Split | None
    test: Split | None
    distinct_scored: int  # how many of the scored rows differ, counted up to ENOUGH_ROWS or more
    unlabelled: int
    overlap: Mapping[str, int]  # by split: rows that were left out since they are trained on
    first_rows: Sequence[tuple[int, Row]]  # to show: of the training file, with their places

    @property
    def scored(self) -> Split:
        """The rows of a run's `metrics`."""
        return self.validation or self.training_sample

    def by_name(self) -> dict[str, Split]:
        named = {"train": self.train, "validation": self.validation, "test": self.test}
        return {name: split for name, split in named.items() if split}


@dataclass
class _File:
    table: Table
    task: Task
    rows: list[Row] = field(default_factory=list)


def _continued_task(task: Task, earlier: Task | None, own_prompt: bool) -> Task:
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
        self, settings: DataSettings, recorded: Task | None = None, earlier: Task | None = None
    ) -> None:
        self.settings, self.is_resumed = settings, recorded is not None
        self.earlier = earlier
        self.from_hub, task = settings.train is None, recorded or named_task(settings)

        def tables(role: str) -> list[Table]:
            return [
                read_source(settings, task, each, role)
                for each in sources_in(getattr(settings, role))
            ]

        train = tables("train")
        tasks = [task] * len(train) if task and not task.is_mixed else None
        tasks = tasks or mixing.tasks_of(train, partial(task_from_columns, settings))
        task = task or _continued_task(
            mixing.leading_task(tasks), earlier, settings.prompt is not None
        )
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
                flags = self.settings.skip_empty, quietly, self.settings.metric is not None
                rows, left_out = rows_of(file.task, file.table, True, *flags)
                file.rows = mixing.as_mixed(file.task, rows, at, self.task.is_mixed)
                self._unlabelled += left_out

    def read_as_served(self, has_template: bool) -> None:
        """Read text prompts as messages, where that is how the model gets them."""
        files, train = self._all_files(), self._files["train"]
        if self.is_resumed:
            is_chat = self.task.templates_text
        else:
            is_chat = has_template and not self.settings.prompt
            is_chat &= any(is_served_as_chat(f.task, f.table, self.earlier) for f in train)
        if not is_chat:
            return
        tasks = [as_chat(file.task) for file in files]
        if not self.task.is_mixed:
            self.task = tasks[0]
        elif not self.is_resumed:
            leader = mixing.leading_task(tasks[: len(train)])
            self.task = replace(leader, is_mixed=True, templates_text=True)
        for file, task in zip(files, tasks, strict=True):
            file.task = task
        self.columns = columns_of(files[0].task, files[0].table)
        self._read_rows(quietly=True)
        self._splits = None

    def rows(self) -> Iterator[Row]:
        return (row for file in self._all_files() for row in file.rows)

    def texts(self) -> Iterator[str]:
        """Yield each row's text. A conversation gives only its last turn's, which holds
        the others.
        """
        for file in self._all_files():
            # A document is read a window at a time, and a token has about four characters.
            most = 4 * (self.settings.max_length or WINDOW) if file.task.is_plain_text else None
            for _, rows in groupby(file.rows, lambda row: row.number):
                yield list(rows)[-1].text()[:most]

    def splits(self, task: Task, windows: Windows = list, config: Any = None) -> Splits:
        """Split the rows for the task as the model takes it. The tables are let go."""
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
        for role, count in splits.overlap.items():
            names = ", ".join(file.table.name for file in self._files.get(role, ()))
            logger.warning(
                "%s: %d %s rows are training rows too, and are left out of the score.",
                *(names or splits.train.name, count, role),
            )
        del self._files, self._splits
        return splits

    def _count(self, name: str) -> int | None:
        return getattr(self.settings, name) or (PAPER_ROWS[name] if self.from_hub else None)

    def _sampled(self, parts: Sequence[Split], name: str) -> Split:
        """The files share the number that a flag asks for, by their sizes."""
        wanted, total = self._count(name), sum(len(part.rows) for part in parts)

        def sampled(part: Split) -> Split:
            count = wanted and max(round(wanted * len(part.rows) / max(total, 1)), 1)
            return replace(part, rows=sampling.sample(part.rows, count, self.settings.seed))

        return Split.of(list(map(sampled, parts)))

    def _held_out_count(self, task: Task, rows: int, distinct: int) -> int:
        """A tenth, or none if that is too few to judge by.

        Copies of a written answer are there to be learned, so they do not make a file larger.
        """
        files = len(self._files["train"])
        if wanted := self._count("validation_rows"):
            return max(min(wanted // files, distinct // 3), 1)
        count = min(_MAX_HELD_OUT // files, distinct // 10)
        if task.rules.stratifies:  # a row of each class, if the file can spare it
            count = max(count, min(len(task.labels), distinct // 4))
        if not task.rules.dedupes:
            return max(count, 1)
        size = distinct if task.writes else min(rows, 3 * distinct)
        return max(count, ENOUGH_ROWS) if size // 10 >= ENOUGH_ROWS else 0

    def _training_and_held_out(self, file: _File) -> tuple[list[Row], list[Row]]:
        task, name, rows = file.task, file.table.name, file.rows
        seed, shots = self.settings.seed, self.settings.per_class
        has_validation = "validation" in self._files
        if has_validation and not shots:
            return rows, []
        once = distinct(task, rows) if task.rules.dedupes else rows
        if shots:
            train, rest = sampling.per_class(name, once, task.labels, shots, seed)
            if has_validation:
                return train, []
            if wanted := self.settings.validation_rows:
                return train, rest[: max(wanted // len(self._files["train"]), 1)]
            rest_name = f"what is left of {name} for validation"
            return train, sampling.per_class(rest_name, rest, task.labels, shots, seed)[0]
        if not (count := self._held_out_count(task, len(rows), len(once))):
            return rows, []
        train, held = hold_out(task, once, count, seed)
        if not (train and held):
            raise InputError(
                f"{name} has too few rows to hold some out. Add rows, or --validation."
            )
        if len(once) < len(rows):
            train = without(rows, keys_of(task, rows), set(keys_of(task, held)))
        return train, held

    def _unseen(self, role: str, parts: Sequence[tuple[_File, list[Row]]], seen: set[int]) -> Split:
        """Without the rows that are trained on, unless their file is a training file itself."""
        kept = []
        for file, rows in parts:
            is_the_same = role in self._files and any(
                file.table.records == other.table.records for other in self._files["train"]
            )
            if self.task.rules.dedupes and not is_the_same:
                unseen = without(rows, labelled_keys(file.task, rows), seen)
                self._overlap[role] += len(rows) - len(unseen)
                rows = unseen
            kept.append(Split(file.table.name, rows))
        return self._sampled(kept, f"{role}_rows") if role in self._files else Split.of(kept)

    def _split(self) -> Splits:
        files = self._files["train"]
        sides = [self._training_and_held_out(file) for file in files]
        whole = [
            Split(file.table.name, _as_trained_on(file.task, train))
            for file, (train, _) in zip(files, sides, strict=True)
        ]
        train = self._sampled(whole, "train_rows")
        others = {
            role: [(file, file.rows) for file in own]
            for role, own in self._files.items()
            if role != "train"
        }
        seen = set[int]()
        for file, part in zip(files, train.files, strict=True) if others or files[1:] else ():
            seen.update(labelled_keys(file.task, part.rows))
        others.setdefault("validation", [(f, h) for f, (_, h) in zip(files, sides, strict=True)])
        self._overlap = Counter[str]()
        found = {role: self._unseen(role, parts, seen) for role, parts in others.items()}
        found = {role: split for role, split in found.items() if split.rows}
        training_sample = self._training_sample(train)
        scored = (found.get("validation") or training_sample).files
        return Splits(
            train,
            training_sample,
            found.get("validation"),
            found.get("test"),
            sum(len(distinct(self.task, p.rows[: 100 * ENOUGH_ROWS])) for p in scored),
            self._unlabelled,
            dict(+self._overlap),
            [pair for file in files for pair in _first_rows(file)],
        )

    def _training_sample(self, train: Split) -> Split:
        parts, seed, shares = [], self.settings.seed, self.settings.mix_weights
        for at, (file, part) in enumerate(zip(self._files["train"], train.files, strict=True)):
            if shares and not shares[at]:
                parts.append(replace(part, rows=[]))
                continue
            count = max(_TRAINING_SAMPLE // len(train.files), 1)
            rows = distinct(file.task, sampling.sample(part.rows, 10 * count, seed))
            turns = [turn for row in rows[:count] for turn in row.turns]
            parts.append(replace(part, rows=sampling.sample(turns, count, seed)))
        return Split.of(parts)


def _as_trained_on(task: Task, rows: list[Row]) -> list[Row]:
    return whole_conversations(rows) if task.is_chat and task.rules.whole_chats else rows


def _first_rows(file: _File) -> list[tuple[int, Row]]:
    """Return the rows of a file's first records, each with its record's place."""
    last = list(islice(groupby(file.rows, lambda row: row.number), _SHOWN))[-1][0]
    first = _as_trained_on(file.task, list(takewhile(lambda row: row.number <= last, file.rows)))
    return [(bisect_left(file.table.numbers, row.number) + 1, row) for row in first]

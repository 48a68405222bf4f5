"""Several training files: a task for each, and one for the run."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from adazeta.data.formats.detect import format_of
from adazeta.data.labels import label_key
from adazeta.data.readers.table import Table
from adazeta.data.task import Row, Task, separator
from adazeta.errors import InputError


def _joined(tables: Sequence[Table]) -> Table:
    """Tables with the same columns, as the shards of one."""
    if len(tables) == 1:
        return tables[0]
    whole = replace(tables[0], numbers=[], records=[], shards=[])
    for table in tables:
        before = whole.numbers[-1] if whole.numbers else 0
        whole.shards += [(name, before + at) for name, at in table.shards or [(table.name, 0)]]
        whole.numbers += [before + number for number in table.numbers]
        whole.records += table.records
    return whole


def with_labels_of(task: Task, others: Sequence[Task]) -> Task:
    """With their classes, in their order and their words, and then its own."""
    classes: dict[str, tuple[str, str]] = {}
    for each in [*others, task]:
        for label, word in zip(each.labels, each.words, strict=True):
            classes.setdefault(label_key(label), (label, word))
    labels, words = zip(*classes.values(), strict=True)
    return replace(task, labels=list(labels), words=list(words))


def _family(task: Task) -> str:
    """Tasks of one family have one loss."""
    if task.compares:
        return "preference pairs" if task.rejected_column else "single judged answers"
    return "text to write" if task.writes else f"a {task.public_kind} task"


def tasks_of(tables: Sequence[Table], infer: Callable[[Table], Task]) -> list[Task]:
    groups: dict[frozenset[str], list[Table]] = defaultdict(list)
    for table in tables:
        groups[frozenset(table.columns)].append(table)
    by_columns = {columns: infer(_joined(group)) for columns, group in groups.items()}
    tasks = [by_columns[frozenset(table.columns)] for table in tables]
    for table, task in zip(tables, tasks, strict=True):
        if _family(task) != _family(tasks[0]):
            raise InputError(
                f"{tables[0].name} holds {_family(tasks[0])}, and {table.name} {_family(task)}. "
                f"Those cannot be mixed. Train on one, and go on to the other with --adapter."
            )
    return tasks


def leading_task(tasks: Sequence[Task]) -> Task:
    """The run's. It is the one that can take the others' rows too."""
    task = max(tasks, key=lambda task: (task.is_chat, task.converses, task.generates))
    if all(other == task for other in tasks):
        return task
    task = with_labels_of(task, tasks) if task.classifies else task
    return replace(task, is_mixed=True)


def following(task: Task, leader: Task) -> Task:
    """A file's task, with the answers of the run's."""
    if not leader.is_mixed:
        return leader
    shared = {
        name: getattr(leader, name) for name in ("labels", "words", "center", "spread", "rules")
    }
    return replace(task, **shared)


def task_that_fits(tasks: Sequence[Task], table: Table) -> Task:
    """Find the task that can read a validation or test table. If none does, the first will say what
    is missing.
    """
    for task in tasks if len(tasks) > 1 else ():
        with contextlib.suppress(InputError):
            format_of(task)(task, table, not task.rewarded)
            return task
    return tasks[0]


def as_mixed(task: Task, rows: Sequence[Row], file: int, is_mixed: bool) -> list[Row]:
    """The run's task does not know how this file's prompts and answers are joined."""

    def joined(row: Row) -> Row:
        if not (is_mixed and task.generates and isinstance(row.prompt, str)):
            return replace(row, file=file)
        answers = [separator(task, row.prompt, answer) + answer for answer in row.answers]
        return replace(
            row, answers=answers, rejected=row.rejected and joined(row.rejected), file=file
        )

    return list(map(joined, rows)) if file or is_mixed else list(rows)

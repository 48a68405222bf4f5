"""From a command's flags to its tables and their task, and from those to rows, each checked."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from adazeta.data.builtin import BUILTINS
from adazeta.data.formats import names
from adazeta.data.formats.base import ColumnFlags
from adazeta.data.formats.chat import holds_messages
from adazeta.data.formats.columns import find_answer_column
from adazeta.data.formats.detect import KINDS, format_of, infer_task, rewarded_task
from adazeta.data.labels import label_indices, label_key, parse_labels
from adazeta.data.originals import OTHER_NAMES
from adazeta.data.readers.layouts import flattened
from adazeta.data.readers.source import read_table
from adazeta.data.readers.table import EmptyCell, RowError, Table, fold, listed
from adazeta.data.task import MASK, SEPARATOR, Conversation, Row, Task, template
from adazeta.errors import InputError
from adazeta.models.structure import Head
from adazeta.settings import ReadSettings

logger = logging.getLogger(__name__)

_MAX_WARNINGS = 5  # kinds of them that a file is warned of
_NAMED_ROWS = 8

# The splits of a hub dataset that a flag reads, best first. Validation never takes test rows.
_HUB_SPLITS = {
    "train": ("train",),
    "validation": ("validation", "dev"),
    "test": ("test", "validation", "dev"),
    "data": ("validation", "dev", "test"),
}


def builtin_task(name: str, prompt: str | None = None, labels: Any = None) -> Task:
    spec = BUILTINS[name]
    words = list(spec.words)
    if labels is not None:
        pairs = parse_labels(labels)
        if len(pairs) != len(words):
            raise InputError(f"--labels gives {len(pairs)} words, and {name} has {len(words)}.")
        for place, (label, word) in enumerate(pairs):
            index = (
                label_indices(spec.labels, numbered=True).get(label_key(label)) if word else place
            )
            if index is None:
                raise InputError(f"--labels: {label} is not one of {listed(spec.labels)}.")
            words[index] = word or label
    return Task(
        kind=KINDS[spec.kind],
        name=name,
        prompt=prompt or spec.prompt,
        labels=list(spec.labels),
        words=words,
        choice_label="0",
    )


def column_hints(task: Task | None, given: ColumnFlags) -> set[str]:
    """Names that a header may hold."""
    prompts = [text for text in (given.prompt, task and task.prompt) if text]
    labels = [fold(name) for name in (given.label_column, task and task.label_column) if name]
    columns = [column for text in prompts for column in template(text).columns]
    columns += [*given.input_columns, *(task.inputs if task else ())]
    return {*names.KNOWN, *OTHER_NAMES.values(), *labels, *columns}


def for_head(task: Task, head: Head, own_prompt: bool, config: Any = None) -> Task:
    """The task as a masked model, a classification head or an encoder-decoder takes it."""
    if head == task.head:
        return task
    if head == "seq2seq":
        if task.is_plain_text:
            raise InputError("An encoder-decoder needs an input and an answer, not plain text.")
        start = getattr(config, "decoder_start_token_id", None)
        return replace(
            task, head=head, decoder_start=config.pad_token_id if start is None else start
        )
    if not task.has_fixed_answers:
        raise InputError(
            f"This model gives only classes and scores, and the data is a {task.public_kind} task."
        )
    prompt = task.prompt
    if not own_prompt and head == "classifier":
        columns = [f"{{{column}}}" for column in template(prompt).columns]
        prompt = (SEPARATOR if len(columns) == 2 else " ").join(columns)
    elif not own_prompt and task.name:
        prompt = BUILTINS[task.name].masked_prompt or prompt
    if head == "masked" and MASK not in prompt:
        prompt = f"{prompt.rstrip()} {MASK}."
    return replace(task, prompt=prompt, head=head)


def with_inputs(task: Task, columns: Sequence[str]) -> Task:
    """A trained task, for a file that has its input in other columns."""
    if task.inputs:
        return replace(task, inputs=columns)
    old = template(task.prompt)
    if len(columns) != len(old.columns):
        raise InputError(
            f"--input-columns names {len(columns)}, and the adapters' prompt has "
            f"{len(old.columns)}: {task.prompt!r}. Give a --prompt."
        )
    literals = [text.replace("{", "{{").replace("}", "}}") for text in old.literals]
    fields = [*(f"{{{column}}}" for column in columns), ""]
    return replace(task, prompt="".join(a + b for a, b in zip(literals, fields, strict=True)))


@dataclass(frozen=True)
class Columns:
    used: Sequence[str]  # by the input
    learned: str | None
    unused: Sequence[str]


def columns_of(task: Task, table: Table) -> Columns:
    read = list(dict.fromkeys(format_of(task)(task, table, not task.rewarded).columns))
    if task.rewarded:
        return Columns(read, None, [])  # the reward gets them all
    learned = list(filter(None, (task.label_column, task.rejected_column, task.verdict_column)))
    unused = [c for c in table.columns if c not in (*read, *learned)]
    return Columns(read, ", ".join(learned), [] if task.name else unused)


def row_of_text(task: Task, text: str) -> Row:
    """Make a row with no answer from one text. The text stands for each column that the
    task reads.
    """
    if task.converses:
        return Row(0, Conversation([{"role": "user", "content": text}]), ())
    middle = {"masked": MASK, "classifier": SEPARATOR}.get(task.head, "\0")
    before, _, after = map(template, (task.prompt or "{text}").partition(middle))
    record = dict.fromkeys([*before.columns, *after.columns], text)
    return Row(0, before.fill(record), task.words, after_mask=after.fill(record))


def as_usual(task: Task, row: Row, instructs: bool = True) -> Row:
    """Give a conversation what it lacks of those that the task was trained on."""
    if not isinstance(chat := row.prompt, Conversation):
        return row
    messages, start = list(chat.messages), task.usual_instruction
    if instructs and not messages[-1]["content"].startswith(start):
        messages[-1] = messages[-1] | {"content": start + messages[-1]["content"]}
    if task.usual_system and messages[0]["role"] not in ("system", "developer"):
        messages.insert(0, {"role": "system", "content": task.usual_system})
    options = {**(task.usual_options or {}), **(chat.options or {})}
    return replace(row, prompt=replace(chat, messages=messages, options=options or None))


def whole_conversations(rows: Sequence[Row]) -> list[Row]:
    """Join the rows of each conversation's learned turns into one row."""
    turns: dict[int, list[Row]] = defaultdict(list)
    for row in rows:
        turns[row.number].append(row)
    joined = []
    for each in turns.values():
        places = {len(r.prompt.messages): r for r in each if isinstance(r.prompt, Conversation)}
        *earlier, last = sorted(places)
        row = places[last]
        assert isinstance(row.prompt, Conversation)
        earlier = sorted({*earlier, *row.prompt.earlier_replies})
        joined.append(replace(row, prompt=replace(row.prompt, earlier_replies=earlier)))
    return joined


def _settle_empty_rows(table: Table, empty: Sequence[tuple[int, EmptyCell]], skip: bool) -> None:
    (number, cause), count = empty[0], len(empty)
    rows = "1 row has" if count == 1 else f"{count:,} rows have"
    if not skip:
        raise table.fail(
            number,
            f"{cause}. {'At least' if table.is_part else 'In all,'} {rows} an empty cell. Fill "
            "them in, or leave those rows out with --skip-empty.",
        )
    logger.warning("%s: %s an empty cell, and will be left out.", table.name, rows)


def rows_of(
    task: Task,
    table: Table,
    labelled: bool = True,
    skip_empty: bool = False,
    quietly: bool = False,
    with_columns: bool = False,
) -> tuple[list[Row], int]:
    """The rows, and how many were left out because their data set marks them as unlabelled.

    `with_columns` has each keep its record, for a user's function.
    """
    labelled &= not task.rewarded
    row_format = format_of(task)(task, table, labelled)
    hides_labels = (task.name and not task.generates) or task.label_column in table.label_names
    rows, left_out = list[Row](), 0
    empty: list[tuple[int, EmptyCell]] = []
    odd: dict[str, list[int]] = defaultdict(list)
    for number, source in table:
        row_format.warnings.clear()
        try:
            for record in BUILTINS[task.name].records(source, task) if task.name else [source]:
                value = record.get(task.label_column)
                if labelled and hides_labels and label_key(value) in ("-1", "-"):
                    left_out += 1
                elif task.rewarded or with_columns:
                    columns = {name: record.get(c) for c, name in table.spellings.items()}
                    rows += [
                        replace(row, columns=columns) for row in row_format.rows(number, record)
                    ]
                else:
                    rows += list(row_format.rows(number, record))
            for warning in row_format.warnings:
                odd[warning].append(number)
        except EmptyCell as error:
            empty.append((number, error.with_traceback(None)))
        except RowError as error:
            raise table.fail(number, error) from None
        except (KeyError, TypeError, AttributeError) as error:
            if not task.name:
                raise
            cause = (
                f"it has no {error}" if isinstance(error, KeyError) else "a field has another type"
            )
            raise table.fail(
                number, f"this is not a row of {task.name}: {cause}. It has {listed(source)}."
            ) from None
    if empty and not (quietly and skip_empty):
        _settle_empty_rows(table, empty, skip_empty)
    if not rows and not table.is_part:
        causes = [f" In row {numbers[0]}, {warning}." for warning, numbers in odd.items()]
        raise InputError(f"{table.name} has no labelled rows.{''.join(causes)}")
    for warning, numbers in sorted(odd.items())[: 0 if quietly else _MAX_WARNINGS]:
        more = f" and {len(numbers) - 1:,} more" if numbers[1:] else ""
        if 1 < len(numbers) <= _NAMED_ROWS:
            more += f" ({', '.join(f'row {number}' for number in numbers[1:])})"
        logger.warning("%s, row %d%s: %s.", table.name, numbers[0], more, warning)
    if left_out and not quietly:
        logger.warning("%s: left out %d rows that are labelled -1.", table.name, left_out)
    return rows, left_out


def column_flags(settings: ReadSettings) -> ColumnFlags:
    columns = settings.input_columns or ()
    columns = columns.split(",") if isinstance(columns, str) else columns
    inputs = tuple(map(fold, columns))
    return ColumnFlags(
        settings.prompt, settings.labels, settings.label_column, inputs, settings.kind
    )


def named_task(settings: ReadSettings) -> Task | None:
    if settings.prompt and not template(settings.prompt).columns:
        raise InputError(f"--prompt {settings.prompt!r} names no column. Write one as {{text}}.")
    return builtin_task(settings.task, settings.prompt, settings.labels) if settings.task else None


def read_source(settings: ReadSettings, task: Task | None, source: Any, role: str) -> Table:
    """`source`, or else the task's hub dataset. `role` is the flag that names it."""
    splits = _HUB_SPLITS[role]
    if source is None:
        if task is None or task.name is None:
            raise InputError(f"There are no rows to read. Give --{role} FILE, or a --task.")
        spec = BUILTINS[task.name]
        source, splits = spec.hub, splits if role == "train" else (spec.test_split,)
    hints = column_hints(task, column_flags(settings))
    is_new = task is None or task.rules.knows_dialects
    table = read_table(source, hints, settings.encoding, splits, documents=is_new)
    return flattened(table) if is_new else table


def task_from_columns(settings: ReadSettings, table: Table, labelled: bool = True) -> Task:
    given = column_flags(settings)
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

"""From a table and a task to rows, each checked."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from adazeta.errors import InputError
from adazeta.tasks.builtin import BUILTINS
from adazeta.tasks.columns import KNOWN_COLUMNS, choice_columns, choices_of, structured
from adazeta.tasks.labels import choice_index, label_key, parse_labels, unknown_label
from adazeta.tasks.originals import OTHER_NAMES
from adazeta.tasks.table import Record, RowError, Table, cell_text, fold, is_blank, listed, quoted
from adazeta.tasks.task import MASK, UNLABELLED, Head, Row, Task, template

logger = logging.getLogger(__name__)


def builtin_task(name: str, prompt: str | None = None, labels: Any = None) -> Task:
    spec = BUILTINS[name]
    words = list(spec.words)
    if labels is not None:
        pairs = parse_labels(labels)
        if len(pairs) != len(words):
            raise InputError(f"--labels gives {len(pairs)} words, and {name} has {len(words)}.")
        for place, (label, word) in enumerate(pairs):
            index = _label_indices(name, spec.labels).get(label_key(label)) if word else place
            if index is None:
                raise InputError(f"--labels: {label} is not one of {listed(spec.labels)}.")
            words[index] = word or label
    return Task(
        kind=spec.kind,
        name=name,
        prompt=prompt or spec.prompt,
        labels=list(spec.labels),
        words=words,
        choice_label="0",
    )


def column_hints(task: Task | None, prompt: str | None, label_column: str | None) -> set[str]:
    """Names that a header may hold."""
    prompts = [text for text in (prompt, task and task.prompt) if text]
    labels = [fold(name) for name in (label_column, task and task.label_column) if name]
    columns = [column for text in prompts for column in template(text).columns]
    return {*KNOWN_COLUMNS, *OTHER_NAMES.values(), *labels, *columns}


def for_head(task: Task, head: Head, own_prompt: bool) -> Task:
    """The task as a masked model or a classification head takes it."""
    if head == "causal":
        return task
    if task.kind != "classification":
        raise InputError(f"This model can only classify, and the data is a {task.kind} task.")
    prompt = task.prompt
    if not own_prompt and head == "classifier":
        prompt = " ".join(f"{{{column}}}" for column in template(prompt).columns)
    elif not own_prompt and task.name:
        prompt = BUILTINS[task.name].masked_prompt or prompt
    if head == "masked" and MASK not in prompt:
        prompt = f"{prompt.rstrip()} {MASK}."
    return replace(task, prompt=prompt, head=head)


def _label_indices(name: str | None, labels: Any) -> dict[str, int]:
    numbers = {str(i): i for i in range(len(labels))} if name else {}
    return numbers | {label_key(label): i for i, label in enumerate(labels)}


class _Converter:
    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        self.task, self.labelled = task, labelled
        self.indices = _label_indices(task.name, task.labels)
        self.options = ["choices"] if task.name else choice_columns(table.columns)
        before, _, after = task.prompt.partition(MASK if task.head == "masked" else "\0")
        self.before, self.after = template(before), template(after)
        self.columns = [*self.before.columns, *self.after.columns]

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        task = self.task
        if task.kind == "chat":
            yield from self._turns(number, record)
            return
        if task.name and (missing := [c for c in self.columns if c not in record]):
            raise KeyError(missing[0])
        prompt = self.before.fill(record, keep_newlines=task.generates and not task.name)
        value = record.get(task.label_column)
        if self.labelled and is_blank(value):
            raise RowError(f"{task.label_column} is empty. Fill it in, or remove the row.")
        label, references = UNLABELLED, record.get("references", ()) if task.name else ()
        if task.kind == "completion":
            answers = []
            if self.labelled:
                text = cell_text(record, task.label_column).rstrip()
                answers, label = [text if prompt.endswith("\n") else text.lstrip()], 0
            yield Row(number, prompt, answers, label, references or answers)
        elif task.kind == "choice":
            answers = (
                record["choices"] if "entities" in record else choices_of(record, self.options)
            )
            if self.labelled:
                index = choice_index(task.choice_label, value, answers)
                if index is None:
                    raise RowError(
                        f"the answer {quoted(value)} names none of its {len(answers)} choices."
                    )
                label = index
            entities = record.get("entities", ()) if task.name else ()
            yield Row(number, prompt, answers, label, references, answer_names=entities)
        else:
            if self.labelled and (label := self.indices.get(label_key(value), label)) < 0:
                raise unknown_label(value, task.labels)
            yield Row(number, prompt, task.words, label, after_mask=self.after.fill(record))

    def _turns(self, number: int, record: Record) -> Iterator[Row]:
        """A row for each turn of the assistant or, with no labels wanted, for its next turn."""
        messages = []
        for item in structured(record, "messages"):
            message = {fold(k): v for k, v in item.items()} if isinstance(item, dict) else {}
            if is_blank(message.get("role")) or "content" not in message:
                raise RowError('each message needs a "role" and a "content".')
            messages.append(
                {"role": fold(message["role"]), "content": cell_text(message, "content")}
            )
        turns = [i for i, message in enumerate(messages) if i and message["role"] == "assistant"]
        if not self.labelled and messages:
            yield Row(number, messages[:-1] if len(messages) - 1 in turns else messages, ())
            return
        if not turns:
            raise RowError("the conversation has no assistant message that follows another one.")
        for i in turns:
            yield Row(number, messages[:i], [messages[i]["content"]], 0, [messages[i]["content"]])


def rows_of(task: Task, table: Table, labelled: bool = True) -> tuple[list[Row], int]:
    """The rows, and how many were left out because their data set marks them as unlabelled."""
    convert = _Converter(task, table, labelled)
    if not task.name:
        table.require(convert.columns, "The prompt needs it: rename a column, or give --prompt.")
        if labelled or task.kind == "chat":
            table.require([task.label_column], "Rename a column, or give --label-column.")
        if task.kind == "choice" and not convert.options:
            table.require(["choices"], "A multiple choice needs its choices.")
    hides_labels = (task.name and not task.generates) or task.label_column in table.label_names
    rows, left_out = list[Row](), 0
    for number, source in table:
        try:
            for record in BUILTINS[task.name].prepare(source) if task.name else [source]:
                value = record.get(task.label_column)
                if labelled and hides_labels and label_key(value) in ("-1", "-"):
                    left_out += 1
                else:
                    rows += convert.rows(number, record)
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
    if not rows:
        raise InputError(f"{table.name} has no labelled rows.")
    if left_out:
        logger.warning("%s: left out %d rows that are labelled -1.", table.name, left_out)
    return rows, left_out

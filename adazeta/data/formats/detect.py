"""Detecting a table's task: its format, prompts with no answers for a reward, text prompts that are
served through a chat template, and tasks that cannot be learned here.
"""

from __future__ import annotations

import re
from dataclasses import replace
from statistics import fmean

from adazeta.data.formats import names
from adazeta.data.formats.base import ColumnFlags, Format, parsed
from adazeta.data.formats.chat import CHAT, Chat, ContextColumns, holds_messages
from adazeta.data.formats.columns import input_columns
from adazeta.data.formats.labelled import Choice, Classification, Regression
from adazeta.data.formats.preference import JUDGED, Preference
from adazeta.data.formats.written import COMPLETION, INSTRUCTION, Completion, Instruction, Text
from adazeta.data.readers.table import Table, fold, is_blank, listed
from adazeta.data.task import Task, template
from adazeta.errors import InputError

_WORDS = "tokens", "words", "word", "token"
_TAGS = re.compile(r"(.*[_ ])?(tags?|labels?)|ner|[ux]?pos|entities|spans")
_BIO = re.compile(r"O|[BIES]-[\w-]+")
_RETRIEVAL = (
    re.compile(r"anchor|query|question|sentence1?|text"),
    re.compile(r"pos(itives?)?([_ ].*)?"),
)
_VECTORS = re.compile(r"(.*[_ ])?(embeddings?|vectors?)")

# A table takes the first that fits. Classification fits any, or says what is missing.
FORMATS: list[type[Format]] = [
    Preference,
    Chat,
    Choice,
    Text,
    Completion,
    Instruction,
    Regression,
    Classification,
]
KINDS = {kind.name: kind for row_format in FORMATS for kind in row_format.kinds}

_AS_MESSAGES = {COMPLETION: INSTRUCTION, JUDGED[COMPLETION]: JUDGED[INSTRUCTION]}
_SENTENCE_ENDS = tuple(".?!\u3002\uff1f\uff01")


def _first(table: Table, column: str) -> object:
    return parsed(
        next((cell for cell in table.sample(column) if cell and not is_blank(cell)), None)
    )


def _holds_tags(table: Table, column: str, has_words: bool) -> bool:
    """A list of one for each word, BIO tags in any form, or spans of the text."""
    first = _first(table, column)
    if isinstance(first, list) and first and _TAGS.fullmatch(column):
        span = first[0]
        is_span = isinstance(span, list) or (
            isinstance(span, dict) and {"start", "end"} <= set(span)
        )
        if has_words or is_span:
            return True
    cells = [parsed(cell) for cell in table.sample(column)[:200] if not is_blank(cell)]
    last = (cell[-1] if isinstance(cell, list) else str(cell).split()[-1] for cell in cells if cell)
    ends = list(map(str, last))
    is_bio = sum(map(bool, map(_BIO.fullmatch, ends))) > 0.9 * len(ends)
    return is_bio and "O" in ends and any(re.search(r"\bB-\w", str(cell)) for cell in cells)


def refuse_other_tasks(table: Table, given: ColumnFlags) -> None:
    """Flags that say how to read the table are taken at their word."""
    if given.kind or given.prompt:
        return
    has_words = any(isinstance(_first(table, c), list) for c in _WORDS if c in table.columns)
    written = set(table.columns) & {*names.COMPLETION, *names.MESSAGES}
    candidates = (
        [fold(given.label_column)] if given.label_column else [] if written else table.columns
    )
    if tags := [column for column in candidates if _holds_tags(table, column, has_words)]:
        raise InputError(
            f"{table.name} holds tags for single words, in {listed(tags)}. That task is token "
            f"tagging (token classification, as in NER), which is not supported. A language model "
            f"can learn to write the entities out, as its answer."
        )
    if given.label_column or written or set(table.columns) & {*names.LABEL, *names.SCORE}:
        return
    roles = [next(filter(role.fullmatch, table.columns), None) for role in _RETRIEVAL]
    vectors = [
        c for c in table.columns if _VECTORS.fullmatch(c) and isinstance(_first(table, c), list)
    ]
    if all(roles) or vectors:
        raise InputError(
            f"{table.name} has {listed(vectors or list(map(str, roles)))}: its rows are for "
            f"training embeddings, which is not supported here. Use sentence-transformers."
        )


def format_of(task: Task) -> type[Format]:
    return next(row_format for row_format in FORMATS if task.kind in row_format.kinds)


def infer_task(table: Table, given: ColumnFlags) -> Task:
    refuse_other_tasks(table, given)
    return next(task for row_format in FORMATS if (task := row_format.infer(table, given)))


def _prompts(table: Table, given: ColumnFlags) -> Task:
    around = ContextColumns(table).columns
    if given.prompt:
        return Task(kind=COMPLETION, prompt=given.prompt, label_column="completion")
    for column in (*given.input_columns, *names.INSTRUCTION, *names.MESSAGES):
        if column in table.columns and holds_messages(table, column):
            if column in names.MESSAGES:
                return Task(kind=CHAT, label_column=column)
            return Task(kind=CHAT, inputs=[column], label_column="completion")
    inputs = list(given.input_columns)
    if not inputs and "prompt" in table.columns:  # as in TRL, the other columns are the reward's
        inputs = ["prompt"]
    inputs = inputs or input_columns(table, given, ["response", *names.COMPLETION, *around], False)
    if inputs == ["prompt"] and not around:
        return Task(kind=COMPLETION, prompt="{prompt}", label_column="completion")
    return Task(kind=INSTRUCTION, prompt="\nResponse:", inputs=inputs, label_column="response")


def rewarded_task(table: Table, given: ColumnFlags) -> Task:
    if given.labels is not None or given.label_column or given.kind not in (None, "generation"):
        raise InputError(
            "With --reward no column is learned: leave out the flags that describe one."
        )
    return replace(_prompts(table, given), rewarded=True)


def _are_requests(task: Task, table: Table, column: str) -> bool:
    """A text that is to be continued brings the space that joins it, or breaks off."""
    prompts = [str(cell) for cell in table.sample(column)]
    if task.rewarded:
        return fmean(prompt.endswith(_SENTENCE_ENDS) for prompt in prompts) > 0.5
    answers = map(str, table.sample(task.label_column))
    pairs = zip(prompts, answers, strict=True)
    return fmean(prompt[-1:].isspace() or answer[:1].isspace() for prompt, answer in pairs) < 0.5


def _has_text_prompts(task: Task) -> bool:
    column = "".join(template(task.prompt).columns)
    return not task.name and task.kind in _AS_MESSAGES and task.prompt == f"{{{column}}}"


def is_served_as_chat(task: Task, table: Table, earlier: Task | None) -> bool:
    """Whether a model with a chat template gets these text prompts through that template.

    Adapters settle it, by their `earlier` task: they are asked as they were trained. With none,
    preferences and rewards go through the template if their prompts are requests.
    """
    if not _has_text_prompts(task):
        return False
    is_judged = task.compares or task.rewarded
    if earlier and earlier.generates:
        return earlier.templates_text if earlier.is_mixed and not is_judged else earlier.converses
    return is_judged and _are_requests(task, table, template(task.prompt).columns[0])


def as_chat(task: Task) -> Task:
    """The task with its text prompt as a user's message."""
    if not _has_text_prompts(task):
        return task
    columns = list(template(task.prompt).columns)
    return replace(task, kind=_AS_MESSAGES[task.kind], inputs=columns, prompt="\nResponse:")

"""Preferences, in TRL's forms: a better and a worse answer, or one that is marked good or bad.

Each answer is read as a completion, an instruction's response or a chat's reply would be.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile

from adazeta.data.formats import names
from adazeta.data.formats.base import ColumnFlags, Format, parsed
from adazeta.data.formats.chat import (
    CHAT,
    Chat,
    ContextColumns,
    holds_messages,
    starts_with_the_user,
)
from adazeta.data.formats.columns import input_columns
from adazeta.data.formats.written import COMPLETION, INSTRUCTION, Completion, Instruction
from adazeta.data.labels import label_key
from adazeta.data.readers.table import (
    EmptyCell,
    Record,
    RowError,
    Table,
    cell_text,
    fold,
    is_blank,
    quoted,
)
from adazeta.data.task import Conversation, Kind, Row, Task
from adazeta.errors import InputError

_PLAIN: dict[Kind, type[Format]] = {COMPLETION: Completion, INSTRUCTION: Instruction, CHAT: Chat}
JUDGED = {kind: Kind(f"{kind.name} preference", "preference", kind.asks) for kind in _PLAIN}
_VERDICTS = {
    **dict.fromkeys(("true", "1", "good", "yes", "desirable", "chosen", "positive"), True),
    **dict.fromkeys(
        ("false", "0", "-1", "bad", "no", "undesirable", "rejected", "negative"), False
    ),
}


def pair_columns(table: Table) -> tuple[str, str] | None:
    def named(word: str) -> str | None:
        found = [c for c in table.columns if re.search(rf"(?<![a-z]){word}(?![a-z])", c)]
        return min(
            found, key=lambda c: (bool(re.search("score|rating|model", c)), len(c)), default=None
        )

    if {"preferred_output", "non_preferred_output"} <= set(table.columns):  # OpenAI's
        return "preferred_output", "non_preferred_output"
    chosen, rejected = named("chosen"), named("rejected")
    return (chosen, rejected) if chosen and rejected else None


def _judged_columns(table: Table, given: ColumnFlags) -> tuple[str, str]:
    """Find the column of the answer, and the column of its verdict."""
    verdict = fold(given.label_column or "") or next(
        (c for c in names.LABEL if c in table.columns), None
    )
    answer = next((c for c in (*names.COMPLETION, *names.MESSAGES) if c in table.columns), None)
    if verdict is None or answer is None:
        raise InputError(
            f"{table.name}: --kind preference needs the columns chosen and rejected, or else "
            "completion and label."
        )
    table.require([verdict], "Correct --label-column.")
    return answer, verdict


def _prompts(table: Table, given: ColumnFlags, answer: str, judge: str) -> Task:
    """The task as it would be if `answer` were simply to be learned."""
    if given.prompt:
        return Task(kind=COMPLETION, prompt=given.prompt, label_column=answer)
    around, has_messages = ContextColumns(table).columns, holds_messages(table, answer)
    if has_messages and starts_with_the_user(table, answer):
        return Task(kind=CHAT, label_column=answer)
    usual = given.input_columns or (*names.INSTRUCTION, *names.MESSAGES, *names.CONTEXT)
    asking = [column for column in usual if column in table.columns and column != answer]
    if not asking and not has_messages and not given.input_columns:
        return Task(kind=COMPLETION, label_column=answer)  # both answers begin with their prompt
    if has_messages or (asking and holds_messages(table, asking[0])):
        return Task(
            kind=CHAT, inputs=given.input_columns or asking[:1] or ["prompt"], label_column=answer
        )
    if asking == ["prompt"] and not around:
        return Task(kind=COMPLETION, prompt="{prompt}", label_column=answer)
    inputs = input_columns(table, given, [answer, judge, *around], written=False)
    return Task(kind=INSTRUCTION, prompt="\nResponse:", inputs=inputs, label_column=answer)


def _after_common_start(number: int, texts: list[str]) -> list[Row]:
    """Split two texts into a prompt, up to the last whole word that they share, and two answers."""
    shared = len(list(takewhile(lambda pair: pair[0] == pair[1], zip(*texts, strict=False))))
    common = texts[0][:shared]
    prompt = common[: max(common.rfind(" "), common.rfind("\n"), 0)].rstrip() or common
    if not prompt:
        raise RowError("its two answers share no start, and there is no prompt column.")
    return [Row(number, prompt, [rest := text[len(prompt) :]], 0, [rest]) for text in texts]


def _as_one_answer(turns: list[Row]) -> Row:
    """Join the rows of the assistant's turns into one answer."""
    first, last = turns[0].prompt, turns[-1].prompt
    if not (turns[1:] and isinstance(first, Conversation) and isinstance(last, Conversation)):
        return turns[0]
    later = [*last.messages[len(first.messages) + 1 :], last.reply or {}]
    return replace(turns[0], prompt=replace(first, later=later))


class Preference(Format):
    kinds = tuple(JUDGED.values())

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        kind = next(plain for plain, judged in JUDGED.items() if judged == task.kind)
        self.shares_start = not (task.converses or task.prompt)
        if labelled:
            table.require([task.rejected_column or task.verdict_column], "Rename a column.")
        elif self.shares_start:
            task = replace(task, prompt="{prompt}")
        answers = [task.label_column, *([task.rejected_column] if labelled else [])]
        self.sides = [
            _PLAIN[kind](replace(task, kind=kind, label_column=column), table, labelled)
            for column in filter(None, answers)
        ]
        self.columns = self.sides[0].columns
        for side in self.sides:
            side.warnings = self.warnings

    @classmethod
    def infer(cls, table: Table, given: ColumnFlags) -> Task | None:
        pair = None if given.label_column else pair_columns(table)
        if given.kind != "preference" and (given.kind or not pair):
            return None
        answer, judge = pair or _judged_columns(table, given)
        task = _prompts(table, given, answer, judge)
        if not (pair or task.prompt or task.converses):
            table.require(["prompt"], "Rename a column, or give --input-columns.")
        return replace(
            task,
            kind=JUDGED[task.kind],
            rejected_column=judge if pair else "",
            verdict_column="" if pair else judge,
        )

    def _judged(self, number: int, record: Record) -> Row:
        if is_blank(verdict := record.get(column := self.task.verdict_column)):
            raise EmptyCell(column)
        if (is_good := _VERDICTS.get(label_key(verdict))) is None:
            raise RowError(f"{column} is {quoted(verdict)}, where true or false is needed.")
        turns = list(self.sides[0].rows(number, record))
        return replace(_as_one_answer(turns if self.task.inputs else turns[-1:]), is_good=is_good)

    def _pair(self, number: int, record: Record) -> Row | None:
        """None if the answers are the same."""
        if self.shares_start:
            texts = [cell_text(record, side.task.label_column) for side in self.sides]
            if texts[0] == texts[1]:
                return None
            better, worse = ([row] for row in _after_common_start(number, texts))
        else:
            better, worse = (list(side.rows(number, record)) for side in self.sides)
        if better == worse:
            return None
        while better[1:] and worse[1:] and better[0] == worse[0]:  # turns that both begin with
            better, worse = better[1:], worse[1:]
        if str(better[0].prompt) != str(worse[0].prompt):
            raise RowError("its two conversations differ before the assistant's answers do.")
        return replace(_as_one_answer(better), rejected=_as_one_answer(worse))

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        if not self.labelled:
            yield from self.sides[0].rows(number, record)
        elif self.task.verdict_column:
            yield self._judged(number, record)
        elif any(_is_empty(record.get(side.task.label_column)) for side in self.sides):
            self.warnings.add("one of the two answers is empty, so the pair is left out")
        elif row := self._pair(number, record):
            yield row
        else:
            self.warnings.add("the two answers are equal, so the pair is left out")


def _is_empty(answer: object) -> bool:
    answer = parsed(answer)
    last = (answer or [None])[-1] if isinstance(answer, list) else answer
    if not isinstance(last, dict):
        return is_blank(last)
    said = (value for key, value in last.items() if fold(key) not in ("role", "from", "speaker"))
    return all(is_blank(value) or value == [] for value in said)

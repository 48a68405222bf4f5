"""Checking, before a run begins, that the model can take every row."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

from adazeta.data.class_tokens import are_distinct
from adazeta.data.sources.table import RowError
from adazeta.data.task import Conversation, Row
from adazeta.data.tokens import Encoder
from adazeta.errors import InputError

logger = logging.getLogger(__name__)

_SPECIAL_TOKENS = 16  # at most, around a row's text


def _turns(row: Row) -> Iterator[Row]:
    if isinstance(row.prompt, Conversation):
        yield from (replace(row, prompt=turn) for turn in row.prompt.earlier_turns())
    yield row


def _form(row: Row) -> object:
    """A template takes or refuses all conversations of one form alike."""
    if not isinstance(chat := row.prompt, Conversation):
        return None
    messages = [*chat.messages, chat.reply or {"role": None}]
    return *((m["role"], *m, len(m.get("tool_calls", ()))) for m in messages), *(chat.options or ())


def _size(row: Row, longest_word: str) -> int:
    """In bytes, of which a token holds one at least."""
    if isinstance(row.prompt, Conversation):
        return len(f"{row.prompt}{row.prompt.reply}".encode())
    answer = longest_word or max(row.answers, key=len, default="")
    return len(f"{row.prompt}{row.after_mask}{answer}".encode())


def check_first_rows(encoder: Encoder, name: str, rows: Sequence[Row]) -> None:
    """If a template refuses every row, the error should name the file's first."""
    for row in chain.from_iterable(map(_turns, rows)):
        if encoder.template and isinstance(row.prompt, Conversation):
            try:
                encoder.template.check(row.prompt)
            except RowError as error:
                raise InputError(f"{name}, row {row.number}: {error}") from None


def check_rows(encoder: Encoder, name: str, rows: Sequence[Row]) -> int:
    """Raise for a row that cannot be used; report and return how many lose context."""
    if encoder.task.kind == "text" and rows[0].answers:
        return 0  # its windows fit
    word = max(encoder.task.words, key=lambda word: len(word.encode()), default="")
    overheads: dict[object, int] = {}  # by form: more tokens than its template adds
    cut = 0
    for row in chain.from_iterable(map(_turns, rows)):
        form = _form(row)
        if form in overheads and _size(row, word) + overheads[form] < encoder.max_length:
            continue
        try:
            if form not in overheads and encoder.template and isinstance(row.prompt, Conversation):
                encoder.template.check(row.prompt)
            example, lost = encoder.encode(row)
        except RowError as error:
            raise InputError(f"{name}, row {row.number}: {error}") from None
        overheads.setdefault(form, _SPECIAL_TOKENS + (0 if form is None else example.tokens))
        cut += lost
        if encoder.task.words and not are_distinct(example.answers, example.at_once):
            raise InputError("Two answer words have the same tokens. Change one with --labels.")
    if cut:
        logger.warning(
            "%s: %d of %d rows are longer than %d tokens, and lose the start of their context.",
            *(name, cut, sum(row.count for row in rows), encoder.max_length),
        )
    return cut

"""Checking, before a run begins, that the model can take every row."""

from __future__ import annotations

import heapq
import logging
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from adazeta.data.class_tokens import are_distinct
from adazeta.data.rows import whole_conversations
from adazeta.data.sources.table import RowError
from adazeta.data.task import Conversation, Row
from adazeta.data.tokens import Encoder
from adazeta.data.vocabulary import check_vocabulary
from adazeta.errors import InputError

logger = logging.getLogger(__name__)

_SPECIAL_TOKENS = 16  # at most, around a row's text
_FORMS_IN_A_ROW = 8  # of a long conversation's turns, so many are checked against the template
_MEASURED_ANSWERS = 16  # those with the most characters are tokenized to find the longest


def _first_turns(row: Row) -> Iterator[Conversation]:
    if isinstance(chat := row.prompt, Conversation):
        yield from map(
            chat.up_to, dict.fromkeys([*chat.learned[:_FORMS_IN_A_ROW], len(chat.messages)])
        )


def _form(row: Row) -> object:
    """A template takes or refuses all conversations of one form alike."""
    if not isinstance(chat := row.prompt, Conversation):
        return None
    messages = [*chat.messages, chat.reply or {"role": None}]
    return *((m["role"], *m, len(m.get("tool_calls", ()))) for m in messages), *(chat.options or ())


def _size(row: Row, longest_word: str) -> int:
    """In bytes, of which a token holds one at least."""
    if isinstance(row.prompt, Conversation):
        return len(f"{row.prompt}{row.prompt.reply}{row.prompt.later}".encode())
    answer = longest_word or max(row.answers, key=len, default="")
    return len(f"{row.prompt}{row.after_mask}{answer}".encode())


def _check_form(encoder: Encoder, row: Row) -> None:
    if encoder.template:
        for turn in _first_turns(row):
            encoder.template.check(turn)


def check_first_rows(encoder: Encoder, name: str, rows: Sequence[Row]) -> None:
    """If a template refuses every row, the error should name the file's first."""
    for row in rows:
        try:
            _check_form(encoder, row)
        except RowError as error:
            raise InputError(f"{name}, row {row.number}: {error}") from None


def _cut_turns(encoder: Encoder, row: Row) -> int:
    """Of a conversation whose last turn is too long. Raises if a reply by itself is."""
    if not isinstance(chat := row.prompt, Conversation):
        return 1

    def is_cut(place: int) -> bool:
        return encoder.fitted(replace(row, prompt=chat.up_to(place)))[1]

    for place in chat.earlier_replies:
        if len(str(chat.messages[place]).encode()) + _SPECIAL_TOKENS > encoder.max_length:
            is_cut(place)
    return len(chat.learned) - bisect_left(chat.earlier_replies, True, key=is_cut)


def check_rows(encoder: Encoder, name: str, rows: Sequence[Row]) -> int:
    """Raise for a row that cannot be used; report and return how many lose context."""
    task, total = encoder.task, sum(row.count for row in rows)
    if task.is_chat and isinstance(rows[0].prompt, Conversation):
        rows = whole_conversations(rows)
    rows = [side for row in rows for side in row.sides] if task.compares else rows
    check_vocabulary(encoder, name, rows)
    if task.writes and rows[0].is_document:
        return 0  # its windows fit
    word = max(task.words, key=lambda word: len(word.encode()), default="")
    overheads: dict[object, int] = {}  # by form: more tokens than its template adds
    cut, last_cut = 0, None
    for row in rows:
        form = _form(row)
        if form in overheads and _size(row, word) + overheads[form] < encoder.max_length:
            continue
        try:
            if form not in overheads:
                _check_form(encoder, row)
            example, lost = encoder.fitted(row)
            if lost and not (task.compares and row.number == last_cut):
                cut, last_cut = cut + _cut_turns(encoder, row), row.number
        except RowError as error:
            raise InputError(f"{name}, row {row.number}: {error}") from None
        overheads.setdefault(form, _SPECIAL_TOKENS + (0 if form is None else example.tokens))
        if task.words and not are_distinct(example.answers, example.at_once):
            raise InputError("Two answer words have the same tokens. Change one with --labels.")
    if cut:
        logger.warning(
            "%s: %d of %d rows are longer than %d tokens, and lose part of their context.",
            *(name, cut, total, encoder.max_length),
        )
    return cut


def longest_answer(encoder: Encoder, rows: Iterable[Row]) -> int:
    """In tokens, of rows that have been checked."""

    def characters(row: Row) -> int:
        chat = row.prompt
        return len(str((chat.reply, chat.later) if isinstance(chat, Conversation) else row.answers))

    turns = (turn for row in rows if row.answers and not row.is_document for turn in row.turns)
    longest = heapq.nlargest(_MEASURED_ANSWERS, turns, key=characters)
    return max((len(encoder(row).answers[0]) for row in longest), default=0)

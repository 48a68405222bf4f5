"""Checking, before a run begins, that the model can take every row and write every answer."""

from __future__ import annotations

import functools
import heapq
import logging
import re
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace

from adazeta.data.formats.dialects import REASONING
from adazeta.data.readers.table import RowError, listed
from adazeta.data.rows import whole_conversations
from adazeta.data.task import Conversation, Passage, Row
from adazeta.data.tokenize.encoder import Encoder, are_distinct
from adazeta.errors import InputError

logger = logging.getLogger(__name__)

_RARE = "{\\\u00df\u0416\u4e2d\U0001f9ff\U00013080"  # a vocabulary that spells these has bytes
_FORMS = "'tool_calls'", *(f"'{key}'" for key in REASONING)  # a template writes tokens for these

_SPECIAL_TOKENS = 16  # at most, around a row's text
_FORMS_IN_A_ROW = 8  # of a long conversation's turns, so many are checked against the template
_MEASURED_ANSWERS = 16  # those with the most characters are tokenized to find the longest


def _text(row: Row) -> str:
    if isinstance(row.prompt, Passage):
        return ""
    if not isinstance(chat := row.prompt, Conversation):
        return row.text()
    return " ".join(message["content"] for message in [*chat.messages, chat.reply] if message)


def _any_of(texts: Collection[str]) -> Callable[[str], re.Match[str] | None]:
    return re.compile("|".join(map(re.escape, sorted(texts, key=len, reverse=True)))).search


def require_embeddings(encoder: Encoder, tokens: Collection[int], user: str) -> None:
    vocabulary = encoder.vocabulary
    if beyond := [token for token in tokens if token >= vocabulary]:
        raise InputError(
            f"{user} has the token {encoder.tokenizer.convert_ids_to_tokens(beyond[0])}, number "
            f"{beyond[0]}, and the model has embeddings for only {vocabulary} tokens. Use the "
            f"model's own tokenizer and chat template."
        )


def _check_embeddings(encoder: Encoder, name: str, rows: Sequence[Row]) -> None:
    added, vocabulary = encoder.tokenizer.added_tokens_decoder, encoder.vocabulary
    if not (beyond := [token.content for number, token in added.items() if number >= vocabulary]):
        return
    holds, source = _any_of(beyond), str(encoder.tokenizer.chat_template)
    # A template may write a token for some rows only, such as those with a tool call.
    in_template = encoder.template is not None and holds(source)
    for at, row in enumerate(rows):
        if not at or in_template or isinstance(row.prompt, Passage) or holds(_text(row)):
            for example in encoder.passes(row):
                tokens = [
                    t for part in (example.source, example.prompt, *example.answers) for t in part
                ]
                require_embeddings(encoder, tokens, f"{name}, row {row.number},")


def _warn_of_markers(encoder: Encoder, name: str, rows: Sequence[Row]) -> None:
    """In a template's text, nothing tells a message's marker from the template's own."""
    if encoder.template is None:
        return
    special = {t.content for t in encoder.tokenizer.added_tokens_decoder.values() if t.special}
    if not (special := special - {encoder.template.tags.opening, encoder.template.tags.closing}):
        return
    holds, is_chat = _any_of(special), encoder.task.is_chat
    found = [
        (row.number, marker[0])
        for row in rows
        if (marker := holds(text := _text(row))) and (is_chat or not encoder.is_formatted(text))
    ]
    if found:
        more = f" and {len(found) - 1:,} more" if found[1:] else ""
        logger.warning(
            "%s, row %d%s: a message holds %s, which the model reads as that marker, and not as "
            "text.",
            *(name, found[0][0], more, found[0][1]),
        )


def _warn_of_unknown(encoder: Encoder, name: str, rows: Sequence[Row]) -> None:
    unknown, ids = encoder.tokenizer.unk_token_id, encoder.pieces.ids
    if unknown is None or unknown not in ids(" ".join(_RARE)):
        return
    characters = set[str]()
    for row in rows:
        characters.update(_text(row))
    if lost := {character for character in characters if unknown in ids(character)}:
        numbers = [row.number for row in rows if not lost.isdisjoint(_text(row))]
        logger.warning(
            "%s: %d of %d rows, such as row %d, hold text that the tokenizer turns into %s: %s. "
            "The model can neither read nor write that.",
            *(name, len(numbers), len(rows), min(numbers), encoder.tokenizer.unk_token),
            listed(sorted(lost)).replace(", ", " "),
        )


def check_vocabulary(encoder: Encoder, name: str, rows: Sequence[Row]) -> None:
    _check_embeddings(encoder, name, rows)
    _warn_of_markers(encoder, name, rows)
    _warn_of_unknown(encoder, name, rows)


def _answer_text(row: Row) -> str:
    if not isinstance(chat := row.prompt, Conversation):
        return " ".join(row.answers)
    return str([chat.reply, *chat.later, *(chat.messages[at] for at in chat.earlier_replies)])


def require_writable(
    encoder: Encoder, name: str, rows: Sequence[Row], can_learn: Callable[[int], bool]
) -> None:
    """Refuse an answer with a token that the model cannot be made to write.

    Those are added tokens, and the one for unknown text. Rows are tokenized only if their answers
    spell a new one of them, or have a new form or a new character.
    """
    tokenizer, task = encoder.tokenizer, encoder.task
    added = {token.content: number for number, token in tokenizer.added_tokens_decoder.items()}
    if task.name or task.is_plain_text or not added:
        return
    unknown, can_learn = tokenizer.unk_token_id, functools.cache(can_learn)
    lacks_bytes = unknown is not None and unknown in encoder.pieces.ids(" ".join(_RARE))
    spelled = re.compile("|".join([*map(re.escape, sorted(added, key=len)[::-1]), *_FORMS]))
    endings = {tokenizer.eos_token_id, *task.text_ending, *task.turn_ending}  # checked as such
    watched, seen = set(added.values()) - endings, set[str]()
    for at, row in enumerate(rows):
        text = _answer_text(row)
        marks = {*spelled.findall(text), *(text if lacks_bytes else ())}
        if not row.answers or row.is_document or row.is_good is False or (at and marks <= seen):
            continue
        seen |= marks
        where = f"{name}, row {row.number}: its answer"
        for example in encoder.passes(row):
            for token in watched.intersection(t for _, t in example.targets(example.answers[0])):
                if token == unknown and lacks_bytes:
                    own = sorted(c for c in set(text) if unknown in encoder.pieces.ids(c))
                    raise InputError(
                        f"{where} has {' '.join(own) or 'text'}, which the tokenizer turns into "
                        f"{tokenizer.unk_token}, so the model could never write that. Change the "
                        "answers, or use a model whose vocabulary has it."
                    )
                if not can_learn(token):
                    raise InputError(
                        f"{where} has the token {tokenizer.convert_ids_to_tokens(token)}, which "
                        "the model was never trained on. Adapters leave its output embedding as it "
                        "is, so none can make the model write it. Use ordinary text in its place, "
                        "or the instruction-tuned model, or train all weights with --method ft."
                    )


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
    forms = ((m["role"], *m, len(m.get("tool_calls", ())), not m.get("content")) for m in messages)
    return *forms, *(chat.options or ())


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
    """Count the turns that lose context, in a conversation whose last turn is too long. Raises if a
    reply by itself is.
    """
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

"""Text that does not reach the model as it is written: it has no token, or it is taken for one."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Collection, Sequence

from adazeta.data.sources.table import listed
from adazeta.data.task import Conversation, Passage, Row
from adazeta.data.tokens import Encoder
from adazeta.errors import InputError

logger = logging.getLogger(__name__)

_RARE = "{\\\u00df\u0416\u4e2d\U0001f9ff\U00013080"  # a vocabulary that spells these has bytes


def _text(row: Row) -> str:
    if isinstance(row.prompt, Passage):
        return ""
    if not isinstance(chat := row.prompt, Conversation):
        return row.text()
    return " ".join(message["content"] for message in [*chat.messages, chat.reply] if message)


def _any_of(texts: Collection[str]) -> Callable[[str], re.Match[str] | None]:
    return re.compile("|".join(map(re.escape, sorted(texts, key=len, reverse=True)))).search


def require_embeddings(
    encoder: Encoder, tokens: Collection[int], vocabulary: int, user: str
) -> None:
    if beyond := [token for token in tokens if token >= vocabulary]:
        raise InputError(
            f"{user} has the token {encoder.tokenizer.convert_ids_to_tokens(beyond[0])}, number "
            f"{beyond[0]}, and the model has embeddings for only {vocabulary} tokens. Use the "
            f"model's own tokenizer and chat template."
        )


def _check_embeddings(encoder: Encoder, name: str, rows: Sequence[Row], vocabulary: int) -> None:
    added = encoder.tokenizer.added_tokens_decoder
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
                require_embeddings(encoder, tokens, vocabulary, f"{name}, row {row.number},")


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


def check_vocabulary(encoder: Encoder, name: str, rows: Sequence[Row], vocabulary: int) -> None:
    _check_embeddings(encoder, name, rows, vocabulary)
    _warn_of_markers(encoder, name, rows)
    _warn_of_unknown(encoder, name, rows)

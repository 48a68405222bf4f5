"""Text that does not reach the model as it is written: it has no token, or it is taken for one."""

from __future__ import annotations

import functools
import logging
import re
from collections.abc import Callable, Collection, Sequence

from adazeta.data.shapes.messages import REASONING
from adazeta.data.sources.table import listed
from adazeta.data.task import Conversation, Passage, Row
from adazeta.data.tokens import Encoder
from adazeta.errors import InputError

logger = logging.getLogger(__name__)

_RARE = "{\\\u00df\u0416\u4e2d\U0001f9ff\U00013080"  # a vocabulary that spells these has bytes
_FORMS = "'tool_calls'", *(f"'{key}'" for key in REASONING)  # a template writes tokens for these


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

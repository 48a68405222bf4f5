"""Making a row fit. A conversation is cut by its messages, so that its template stays whole."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import TypeVar

from adazeta.data.task import Conversation, Message

Text = TypeVar("Text", str, list[int])

MOST_CHARACTERS_PER_TOKEN = 32  # text beyond this many for each token that fits is not tokenized
_INSTRUCTING = ("system", "developer")


def without_middle(whole: Text, length: int) -> Text:
    """Its start, where an instruction is, and its end, where a question is."""
    if len(whole) <= length:
        return whole
    return whole[: length // 2] + whole[len(whole) - (length - length // 2) :]


def _cut(message: Message, length: int, cuts_middle: bool) -> Message:
    text = message["content"]
    if cuts_middle:
        return message | {"content": without_middle(text, length)}
    kept = text[:length] if message["role"] in _INSTRUCTING else text[max(len(text) - length, 0) :]
    return message | {"content": kept}


def _less(messages: Sequence[Message], characters: int, cuts_middle: bool) -> list[Message]:
    """With about so many characters fewer, all from the longest ones."""
    lengths = [len(message["content"]) for message in messages]
    wanted = sum(lengths) - characters
    longest = bisect_left(
        range(max(lengths)), True, key=lambda most: sum(min(n, most) for n in lengths) > wanted
    )
    return [_cut(message, max(longest - 1, 1), cuts_middle) for message in messages]


def shortened(
    conversation: Conversation,
    tokens: Callable[[Conversation], int],
    room: int,
    spare: int,
    cuts_middle: bool,
) -> Conversation:
    """The oldest exchanges go first, until `spare` tokens are left over. The system prompt and the
    last exchange stay, and if they are too long, their longest messages are cut.
    """
    most = room * MOST_CHARACTERS_PER_TOKEN
    messages = [_cut(message, most, cuts_middle) for message in conversation.messages]
    system = list(takewhile(lambda message: message["role"] in _INSTRUCTING, messages))
    starts = [i for i in range(len(system) + 1, len(messages)) if messages[i]["role"] == "user"]
    starts = [len(system), *starts][-room:]

    def starting_at(start: int) -> Conversation:
        return replace(conversation, messages=[*system, *messages[start:]])

    first = bisect_left(starts[:-1], True, key=lambda at: tokens(starting_at(at)) <= room - spare)
    kept = starting_at(starts[first])
    while (count := tokens(kept)) > room:
        characters = sum(len(message["content"]) for message in kept.messages)
        shorter = _less(kept.messages, math.ceil(characters * (1 - room / count)), cuts_middle)
        if shorter == kept.messages:  # the template's own text is too long
            break
        kept = replace(kept, messages=shorter)
    return kept

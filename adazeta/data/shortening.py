"""Making a conversation fit, by its messages, so that the template's own text stays whole."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile

from adazeta.data.task import Conversation, Message

_INSTRUCTING = ("system", "developer")


def _cut(message: Message, length: int) -> Message:
    """A system prompt keeps its start. Any other message keeps its end, which the reply follows."""
    text = message["content"]
    kept = text[:length] if message["role"] in _INSTRUCTING else text[max(len(text) - length, 0) :]
    return message | {"content": kept}


def _less(messages: Sequence[Message], characters: int) -> list[Message]:
    """With about so many characters fewer, all from the longest ones."""
    lengths = [len(message["content"]) for message in messages]
    wanted = sum(lengths) - characters
    longest = bisect_left(
        range(max(lengths)), True, key=lambda most: sum(min(n, most) for n in lengths) > wanted
    )
    return [_cut(message, max(longest - 1, 1)) for message in messages]


def shortened(
    conversation: Conversation, tokens: Callable[[Conversation], int], room: int, spare: int = 0
) -> Conversation:
    """The oldest exchanges go first, until `spare` tokens are left over. The system prompt and the
    last exchange stay, and if they are too long, their longest messages are cut.
    """
    messages = conversation.messages
    system = list(takewhile(lambda message: message["role"] in _INSTRUCTING, messages))
    starts = [i for i in range(len(system) + 1, len(messages)) if messages[i]["role"] == "user"]
    starts = [len(system), *starts][-room:]

    def starting_at(start: int) -> Conversation:
        return replace(conversation, messages=[*system, *messages[start:]])

    first = bisect_left(starts[:-1], True, key=lambda at: tokens(starting_at(at)) <= room - spare)
    kept = starting_at(starts[first])
    while (count := tokens(kept)) > room:
        characters = sum(len(message["content"]) for message in kept.messages)
        shorter = _less(kept.messages, math.ceil(characters * (1 - room / count)))
        if shorter == kept.messages:  # the template's own text is too long
            break
        kept = replace(kept, messages=shorter)
    return kept

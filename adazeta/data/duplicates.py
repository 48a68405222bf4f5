"""Rows that are equal up to case and spacing, and splits that have none on both sides."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from adazeta.data.sampling import mixed_for
from adazeta.data.task import Conversation, Passage, Row, Task


def _folded(text: object) -> str:
    return "".join(str(text).casefold().split())


def _content(task: Task, row: Row) -> object:
    """Rows of classes or scores are equal if their inputs are, whatever their labels."""
    prompt = row.prompt
    if isinstance(prompt, Passage):
        return tuple(prompt.tokens)
    if isinstance(prompt, Conversation):
        messages = [*prompt.messages, *filter(None, [prompt.reply]), *prompt.later]
        texts = [(m["role"], _folded(m["content"]), str(m.get("tool_calls"))) for m in messages]
        own: object = tuple(texts)
    else:
        answers = () if task.has_fixed_answers else row.answers
        own = tuple(map(_folded, (prompt, row.after_mask, *answers)))
    return own, row.rejected and _content(task, row.rejected)


def _message_count(row: Row) -> int:
    return len(row.prompt.messages) if isinstance(row.prompt, Conversation) else 0


def keys_of(task: Task, rows: Sequence[Row]) -> list[int]:
    """A number for each row, which equal rows share. A conversation's turns have their last's."""
    if not task.is_chat:
        return [hash(_content(task, row)) for row in rows]
    last = {row.number: row for row in sorted(rows, key=_message_count)}
    keys = {number: hash(_content(task, row)) for number, row in last.items()}
    return [keys[row.number] for row in rows]


def distinct(task: Task, rows: Sequence[Row]) -> list[Row]:
    """The first copy of each row, or of each conversation with all of its turns."""
    keys, first = keys_of(task, rows), dict[int, Row]()
    for key, row in zip(keys, rows, strict=True):
        first.setdefault(key, row)
    return [
        row
        for key, row in zip(keys, rows, strict=True)
        if row is first[key] or (task.is_chat and row.number == first[key].number)
    ]


def hold_out(task: Task, rows: Sequence[Row], count: int, seed: int) -> tuple[list[Row], list[Row]]:
    """(the rest, about `count` rows). The turns of one conversation stay on one side, and so do
    the windows of one document, unless there are few documents.
    """
    mixed = mixed_for(task, rows, seed)
    if not (task.is_chat or task.is_plain_text):
        return mixed[count:], mixed[:count]
    turns, held = Counter(row.number for row in rows), set[int]()
    if task.is_plain_text and max(turns.values()) > count:
        return mixed[count:], mixed[:count]
    for number in list(dict.fromkeys(row.number for row in mixed))[:-1]:
        if count > 0:
            held.add(number)
            count -= turns[number]
    return [r for r in mixed if r.number not in held], [r for r in mixed if r.number in held]


def labelled_keys(task: Task, rows: Sequence[Row]) -> list[int]:
    """As `keys_of`, but with another label a row is another one: it cannot flatter a score."""
    pairs = zip(keys_of(task, rows), rows, strict=True)
    return [hash((key, row.label, row.value, row.is_good)) for key, row in pairs]


def without(rows: Sequence[Row], keys: Sequence[int], unwanted: set[int]) -> list[Row]:
    return [row for row, key in zip(rows, keys, strict=True) if key not in unwanted]

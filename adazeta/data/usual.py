"""What all of a run's rows have in common. The task records it, to read later input alike."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from adazeta.data.task import Conversation, Row, Task

_ENOUGH = 8  # different rows. In fewer, a common start or a marker may be there by chance.
_SAMPLE = 2000
_INSTRUCTION = re.compile(r".*(\n|: )", re.DOTALL)


def _sample(rows: Sequence[Row]) -> Sequence[Row]:
    return rows[:: len(rows) // _SAMPLE + 1]


def _common(values: Sequence[Any]) -> Any:
    return values[0] if all(value == values[0] for value in values) else None


def with_usual_frame(task: Task, rows: Sequence[Row]) -> Task:
    """Find their system prompt, their tools, and an instruction with which each one begins."""
    chats = [row.prompt for row in _sample(rows) if isinstance(row.prompt, Conversation)]
    if not chats:
        return task
    firsts = [chat.messages[0] for chat in chats]
    systems = [m["content"] if m["role"] in ("system", "developer") else "" for m in firsts]
    asked = {next((m["content"] for m in c.messages if m["role"] == "user"), "") for c in chats}
    start = _INSTRUCTION.match(os.path.commonprefix(list(asked)))  # noqa: RUF071
    return replace(
        task,
        usual_system=_common(systems) or "",
        usual_options=_common([chat.options for chat in chats]),
        usual_instruction=start[0] if start and len(asked) >= _ENOUGH else "",
    )


def with_markers(task: Task, rows: Sequence[Row], tokenizer: Any) -> Task:
    """A special token that nine in ten rows spell out is their format, and not their text."""
    if not task.writes or task.name:
        return task
    texts = {row.text() for row in _sample(rows) if isinstance(row.prompt, str)}
    if len(texts) < _ENOUGH:
        return task
    special = [token.content for token in tokenizer.added_tokens_decoder.values() if token.special]
    found = {token for token in special if sum(token in t for t in texts) >= 0.9 * len(texts)}
    bos, eos = tokenizer.bos_token or "\0", tokenizer.eos_token or "\0"
    is_framed = all(text.strip().startswith(bos) or text.strip().endswith(eos) for text in texts)
    found -= {tokenizer.unk_token, *(() if is_framed else (bos, eos))}  # <s> is also HTML
    return replace(task, markers=sorted({*task.markers, *found}))

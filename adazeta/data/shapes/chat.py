"""Conversations, as lists of messages."""

from __future__ import annotations

from collections.abc import Iterator

from adazeta.data.shapes.base import Given, Shape
from adazeta.data.shapes.columns import structured
from adazeta.data.sources.table import (
    Record,
    RowError,
    Table,
    cell_text,
    fold,
    is_blank,
)
from adazeta.data.task import Row, Task


class Chat(Shape):
    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        table.require([task.label_column], "Rename a column, or give --label-column.")

    @classmethod
    def infer(cls, table: Table, given: Given) -> Task | None:
        fits = "messages" in table.columns and given.prompt is None and given.label_column is None
        return Task(kind="chat", label_column="messages") if fits else None

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        """A row for each turn of the assistant or, with no labels wanted, for its next turn."""
        messages = []
        for item in structured(record, "messages"):
            message = {fold(k): v for k, v in item.items()} if isinstance(item, dict) else {}
            if is_blank(message.get("role")) or "content" not in message:
                raise RowError('each message needs a "role" and a "content".')
            messages.append(
                {"role": fold(message["role"]), "content": cell_text(message, "content")}
            )
        turns = [i for i, message in enumerate(messages) if i and message["role"] == "assistant"]
        if not self.labelled and messages:
            yield Row(number, messages[:-1] if len(messages) - 1 in turns else messages, ())
            return
        if not turns:
            raise RowError("the conversation has no assistant message that follows another one.")
        for i in turns:
            yield Row(number, messages[:i], [messages[i]["content"]], 0, [messages[i]["content"]])

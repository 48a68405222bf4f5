"""Conversations: a list of messages, or a prompt and a completion of which one is such a list."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from adazeta.data.shapes import names
from adazeta.data.shapes.answer_column import (
    WAY_OUT,
    answer_kind,
    find_answer_column,
)
from adazeta.data.shapes.base import Given, Shape
from adazeta.data.shapes.messages import (
    KNOWN_ROLES,
    Surroundings,
    holds_messages,
    messages_in,
    starts_with_the_user,
)
from adazeta.data.sources.table import (
    EmptyCell,
    Record,
    RowError,
    Table,
    cell_text,
    fold,
    is_blank,
    listed,
)
from adazeta.data.task import Conversation, Kind, Message, Row, Task
from adazeta.errors import InputError

CHAT = Kind("chat", "written", asks="messages")


def reply_row(number: int, conversation: Conversation) -> Row:
    if (reply := conversation.reply) is None:
        return Row(number, conversation, ())
    # A call is compared as the template writes it, which is not known here.
    references = [] if "tool_calls" in reply else [reply["content"]]
    return Row(number, conversation, [reply["content"]], 0, references)


class Chat(Shape):
    kinds = (CHAT,)

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        table.require(task.inputs, "Rename a column.")
        if labelled or not task.inputs:
            self.require_answers(table)
        self.surroundings, self.padded = Surroundings(table), table.padded
        self.columns = [*self.surroundings.columns, *(task.inputs or [task.label_column])]
        both = [*task.inputs, task.label_column]
        self.lists = [c for c in both if not task.inputs or holds_messages(table, c)]

    @classmethod
    def infer(cls, table: Table, given: Given) -> Task | None:
        if given.prompt or given.labels is not None or given.kind not in (None, "generation"):
            return None
        lists = [c for c in table.columns if c not in names.HISTORY and holds_messages(table, c)]
        column = fold(given.label_column) if given.label_column else None
        if column is None and "messages" in table.columns and "completion" not in table.columns:
            column, lists = "messages", ["messages"]
        if not lists:
            return None
        column = column or find_answer_column(table, given) or cls._only(table, lists)
        if column in lists and starts_with_the_user(table, column):
            return Task(kind=CHAT, label_column=column)
        if column not in lists and answer_kind(table, column, given) != "generation":
            raise InputError(
                f"{table.name}: {column} holds labels, and a conversation cannot be classified. "
                f"To learn the replies, give --label-column {lists[-1]}. If the labels say whether "
                f"those are good, give --kind preference."
            )
        prompts = [c for c in (*names.INSTRUCTION, *lists) if c in table.columns and c != column]
        return Task(kind=CHAT, inputs=given.input_columns or prompts[:1], label_column=column)

    @staticmethod
    def _only(table: Table, lists: Sequence[str]) -> str:
        if len(lists) > 1:
            raise InputError(f"{table.name}: each of {listed(lists)} holds messages. {WAY_OUT}")
        return lists[0]

    def _messages(self, record: Record, column: str, role: str) -> list[Message]:
        if is_blank(record.get(column)):
            raise EmptyCell(column)
        if column in self.lists:
            return messages_in(record, column, self.padded)
        return [{"role": role, "content": cell_text(record, column)}]

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        """A row for each turn of the assistant or, with no labels wanted, for its next turn."""
        task = self.task
        prompt = [m for column in task.inputs for m in self._messages(record, column, "user")]
        answered = self.labelled or not prompt
        rest = self._messages(record, task.label_column, "assistant") if answered else []
        if not task.rules.whole_chats:
            rest, options = [{"role": m["role"], "content": m["content"]} for m in rest], None
        else:
            prompt = [*self.surroundings.opening(record, [*prompt, *rest]), *prompt]
            options = self.surroundings.options(record)
        messages = [*prompt, *rest]
        for message in messages:
            if (role := message["role"]) not in KNOWN_ROLES:
                self.oddities.add(
                    f'the role "{role}" is none of the usual ones, and is not learned'
                )
            elif role == "user" and not message["content"].strip():
                self.oddities.add("a user's message is empty")
        weights = [message.pop("weight", 1) for message in messages]
        turns = [i for i in range(len(prompt) or 1, len(messages)) if _is_reply(messages[i])]
        if not self.labelled and messages:
            asked = messages[:-1] if len(messages) - 1 in turns else messages
            yield reply_row(number, Conversation(asked, None, options))
            return
        if not turns:
            roles = listed(list(dict.fromkeys(message["role"] for message in messages))) or "none"
            raise RowError(
                "the conversation has no assistant message that follows another one. "
                f"Its roles are {roles}."
            )
        for i in (i for i in turns if weights[i]):
            if task.rules.whole_chats and not (
                messages[i]["content"] or "tool_calls" in messages[i]
            ):
                raise EmptyCell("an assistant's message")
            yield reply_row(number, Conversation(messages[:i], messages[i], options))


def _is_reply(message: Message) -> bool:
    return bool(message["role"] == "assistant")

"""Conversations in the usual dialects: a list of messages, or a prompt and a completion of which
one is such a list.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from adazeta.data.formats import names
from adazeta.data.formats.base import (
    ColumnFlags,
    Format,
    list_in,
    parsed,
    text_or_json,
    without_nulls,
)
from adazeta.data.formats.columns import NAME_THE_ANSWER, answer_kind, find_answer_column
from adazeta.data.formats.dialects import (
    CALL_KEYS,
    CONTENT_KEYS,
    ROLE_KEYS,
    ROLES,
    are_parts,
    messages_of,
    text_of,
    tools_of,
)
from adazeta.data.readers.table import (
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


def _items(cell: object) -> list[Any]:
    value = parsed(cell)
    return [parsed(item) for item in value] if isinstance(value, list) else [value]


def holds_messages(table: Table, column: str) -> bool:
    """JSON of any other kind may have a key such as role, from or speaker too."""
    cell = next((cell for cell in table.sample(column) if not is_blank(cell)), None)
    items = [{fold(k): v for k, v in each.items()} for each in _items(cell) if type(each) is dict]
    if not items or items[0].keys().isdisjoint(ROLE_KEYS) or column in names.SYSTEM:
        return False
    if column in names.MESSAGES:
        return True
    roles = [ROLES.get(fold(item[key])) for item in items for key in ROLE_KEYS if key in item]
    keys = items[0].keys()
    if column not in names.COMPLETION:
        return any(roles) and not keys.isdisjoint((*CONTENT_KEYS, *CALL_KEYS))
    is_usual = {"from", "value"} <= keys or (
        "role" in keys and not keys.isdisjoint(("content", "parts", *CALL_KEYS))
    )
    return is_usual and (roles[0] == "assistant" or (any(roles) and not isinstance(cell, str)))


def _is_padded(table: Table) -> bool:
    """JSON that `datasets` has written keeps Arrow's nulls, and shows them in a user's message."""
    cells = (cell for cell in table.records[0].values() if isinstance(cell, list))
    asked = (m for cell in cells for m in cell if isinstance(m, dict) and m.get("role") == "user")
    return table.padded or any(m.get("tool_calls", ()) is None for m in asked)


def messages_in(
    record: Record, column: str, padded: bool = False, strict: bool = True
) -> list[Message]:
    """Nulls that Arrow has added go. Those in a call's JSON text, or in an answer, are meant."""
    lone = parsed(record.get(column))
    items = [lone] if isinstance(lone, dict) else list_in(record, column)
    if padded:
        items = [
            without_nulls(item) | {key: item[key] for key in CONTENT_KEYS if key in item}
            if isinstance(item, dict) and not are_parts(item.get("content", item.get("parts")))
            else without_nulls(item)
            for item in items
        ]
    return messages_of(items, strict)


def starts_with_the_user(table: Table, column: str) -> bool:
    """Whether the column holds whole conversations, and not their completions."""
    if column in names.MESSAGES:
        return True
    number, record = next(pair for pair in table if not is_blank(pair[1].get(column)))
    try:
        return bool(messages_in(record, column, strict=False)[0]["role"] != "assistant")
    except RowError as error:
        raise table.fail(number, error) from None


class ContextColumns:
    """The columns that a conversation may have beside it: its system prompt, history and tools."""

    def __init__(self, table: Table, strict: bool = True) -> None:
        usual = names.SYSTEM, names.HISTORY, names.TOOLS, names.TEMPLATE_OPTIONS
        found = [next((name for name in each if name in table.columns), "") for each in usual]
        self.system, self.history, self.tools, self.template_options = found
        self.columns, self.padded = list(filter(None, found)), _is_padded(table)
        self.strict = strict

    def preamble(self, record: Record, messages: Sequence[Message]) -> list[Message]:
        """Return the system prompt and the history that go before `messages`."""
        cell = record.get(self.system)
        system = text_of(parts if are_parts(parts := parsed(cell)) else cell)
        history = self._history(record)
        own = next((m for m in [*history, *messages][:1] if m["role"] == "system"), None)
        if system and own and own["content"].strip() != system.strip():
            raise RowError(f"it has one system prompt in {self.system}, and another as a message.")
        return [{"role": "system", "content": system}, *history] if system and not own else history

    def _history(self, record: Record) -> list[Message]:
        """Messages, or pairs of a question and its answer."""
        if is_blank(record.get(self.history)):
            return []
        turns = list_in(record, self.history)
        if all(isinstance(turn, dict) for turn in turns):
            return messages_in(record, self.history, self.padded, self.strict)
        if not all(isinstance(turn, list | tuple) and len(turn) == 2 for turn in turns):
            raise RowError(f"{self.history} must hold messages, or [question, answer] pairs.")
        return [
            {"role": role, "content": text_of(text)}
            for turn in turns
            for role, text in zip(("user", "assistant"), turn, strict=True)
        ]

    def options(self, record: Record) -> dict[str, Any] | None:
        """Return the record's tools and other arguments for the chat template."""
        options = parsed(record.get(self.template_options))
        options = {} if is_blank(options) else options
        if not isinstance(options, dict):
            raise RowError(f"{self.template_options} must be a JSON object.")
        if not is_blank(cell := parsed(record.get(self.tools))):
            is_config = isinstance(cell, dict) and "tools" in cell  # Bedrock's
            given = cell["tools"] if is_config else list_in(record, self.tools)
            if tools := list(tools_of(without_nulls(given) if self.padded else given, self.strict)):
                options = options | {"tools": tools}
        return (without_nulls(options) if self.padded else options) or None


def reply_row(number: int, conversation: Conversation) -> Row:
    if (reply := conversation.reply) is None:
        return Row(number, conversation, ())
    # A call is compared as the template writes it, which is not known here.
    references = [] if "tool_calls" in reply else [reply["content"]]
    return Row(number, conversation, [reply["content"]], 0, references)


class Chat(Format):
    kinds = (CHAT,)

    def __init__(self, task: Task, table: Table, labelled: bool) -> None:
        super().__init__(task, table, labelled)
        table.require(task.inputs, "Rename a column.")
        if labelled or not task.inputs:
            self.require_answers(table)
        self.context = ContextColumns(table, task.rules.knows_dialects)
        self.columns = [*self.context.columns, *(task.inputs or [task.label_column])]
        both = [*task.inputs, task.label_column]
        self.lists = [c for c in both if not task.inputs or holds_messages(table, c)]

    @classmethod
    def infer(cls, table: Table, given: ColumnFlags) -> Task | None:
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
            raise InputError(
                f"{table.name}: each of {listed(lists)} holds messages. {NAME_THE_ANSWER}"
            )
        return lists[0]

    def _messages(self, record: Record, column: str, role: str) -> list[Message]:
        if is_blank(record.get(column)):
            raise EmptyCell(column)
        if column in self.lists:
            return messages_in(record, column, self.context.padded, self.context.strict)
        text = cell_text(record, column) if role == "user" else text_or_json(record[column], column)
        return [{"role": role, "content": text}]

    def rows(self, number: int, record: Record) -> Iterator[Row]:
        """A row for each turn of the assistant or, with no labels wanted, for its next turn."""
        task = self.task
        prompt = [m for column in task.inputs for m in self._messages(record, column, "user")]
        answered = self.labelled or not prompt
        rest = self._messages(record, task.label_column, "assistant") if answered else []
        if not task.rules.whole_chats:
            rest, options = [{"role": m["role"], "content": m["content"]} for m in rest], None
        else:
            prompt = [*self.context.preamble(record, [*prompt, *rest]), *prompt]
            options = self.context.options(record)
        messages = [*prompt, *rest]
        for message in messages:
            if (role := message["role"]) not in ROLES:
                self.warnings.add(
                    f'the role "{role}" is none of the usual ones, and is not learned'
                )
            elif role == "user" and not message["content"].strip():
                self.warnings.add("a user's message is empty")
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

"""Conversations in the usual dialects: a list of messages, or a prompt and a completion of which
one is such a list.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

from adazeta.data.formats import names
from adazeta.data.formats.base import ColumnFlags, Format, list_in, number_in, parsed, without_nulls
from adazeta.data.formats.columns import NAME_THE_ANSWER, answer_kind, find_answer_column
from adazeta.data.readers.table import (
    EmptyCell,
    Record,
    RowError,
    Table,
    cell_text,
    fold,
    is_blank,
    listed,
    quoted,
)
from adazeta.data.task import Conversation, Kind, Message, Row, Task
from adazeta.errors import InputError

_ROLES = {
    **dict.fromkeys(("human", "user", "prompter"), "user"),
    **dict.fromkeys(("gpt", "assistant", "chatgpt", "model", "bot", "ai"), "assistant"),
    **dict.fromkeys(("tool", "observation", "function", "function_response", "ipython"), "tool"),
    "system": "system",
    "developer": "developer",
    "function_call": "assistant",  # ShareGPT's call, whose text is the call in JSON
}
_ROLE_KEYS, _CONTENT_KEYS = ("role", "from", "speaker"), ("content", "value", "text")
KNOWN_ROLES = frozenset(_ROLES.values())
REASONING = ("reasoning_content", "reasoning", "thinking")

CHAT = Kind("chat", "written", asks="messages")


def holds_messages(table: Table, column: str) -> bool:
    value = parsed(next((cell for cell in table.sample(column) if not is_blank(cell)), None))
    first = value[0] if isinstance(value, list) and value else value
    keys = set(map(fold, first)) if isinstance(first, dict) else set()
    is_lone = first is value  # then it might be any object
    return not keys.isdisjoint(_ROLE_KEYS) and not (is_lone and keys.isdisjoint(_CONTENT_KEYS))


def _text(value: object) -> str:
    return cell_text({"content": value}, "content")


def _content(value: object) -> str:
    """Typed parts become one text."""
    if not isinstance(value, list):
        return _text(value)
    texts = []
    for part in value:
        if isinstance(part, dict):
            fields = {fold(key): item for key, item in part.items()}
            if (kind := fields.get("type") or "text") not in ("text", "input_text", "output_text"):
                raise RowError(f"a message has a part of type {quoted(kind)}. Only text is read.")
            part = fields.get("text")
        texts.append(_text(part))
    return "\n".join(texts)


def _tool_call(call: object) -> dict[str, Any]:
    """Templates take the arguments as an object, and OpenAI's files have them as JSON text."""
    function = call.get("function") or call if isinstance(call, dict) else None
    if not isinstance(call, dict) or not isinstance(function, dict) or not function.get("name"):
        raise RowError('each of the tool_calls needs a function with a "name".')
    arguments = parsed(function.get("arguments") or {})
    if not isinstance(arguments, dict):
        raise RowError(f"the arguments of {function['name']} in tool_calls are not a JSON object.")
    named = {"id": call["id"]} if call.get("id") else {}
    described = {"name": function["name"], "arguments": arguments}
    return named | {"type": "function", "function": described}


def _message(item: object) -> Message:
    fields = {fold(key): value for key, value in item.items()} if isinstance(item, dict) else {}
    role = next((fold(fields[key]) for key in _ROLE_KEYS if not is_blank(fields.get(key))), None)
    contents = [fields[key] for key in _CONTENT_KEYS if key in fields]
    calls = parsed(fields.get("tool_calls") or fields.get("function_call"))
    if role == "function_call" and contents:
        calls, contents = parsed(contents[0]), [None]
    if role is None or not (contents or calls):
        raise RowError('each message needs a "role" and a "content".')
    content = next((value for value in contents if value is not None), None)
    if _ROLES.get(role) == "tool" and isinstance(content, dict):
        content = json.dumps(content, ensure_ascii=False)
    message: Message = {"role": _ROLES.get(role, role), "content": _content(content)}
    if calls:
        message["tool_calls"] = list(map(_tool_call, calls if isinstance(calls, list) else [calls]))
    for key in REASONING:
        if not is_blank(fields.get(key)):
            message[key] = _text(fields[key])
    message |= {key: fields[key] for key in ("name", "tool_call_id") if fields.get(key)}
    if (weight := fields.get("weight")) is not None:
        if (number := weight if isinstance(weight, bool) else number_in(weight)) not in (0, 1):
            raise RowError(f"a message has the weight {quoted(weight)}, which must be 0 or 1.")
        message["weight"] = number
    return message


def messages_in(record: Record, column: str, padded: bool) -> list[Message]:
    lone = parsed(record.get(column))
    items = [lone] if isinstance(lone, dict) else list_in(record, column)
    messages = list(map(_message, items))
    return [without_nulls(message) for message in messages] if padded else messages


def starts_with_the_user(table: Table, column: str) -> bool:
    """Whether the column holds whole conversations, and not their completions."""
    if column in names.MESSAGES:
        return True
    number, record = next(pair for pair in table if not is_blank(pair[1].get(column)))
    try:
        return bool(messages_in(record, column, False)[0]["role"] != "assistant")
    except RowError as error:
        raise table.fail(number, error) from None


class ContextColumns:
    """The columns that a conversation may have beside it: its system prompt, history and tools."""

    def __init__(self, table: Table) -> None:
        usual = names.SYSTEM, names.HISTORY, names.TOOLS, names.TEMPLATE_OPTIONS
        found = [next((name for name in each if name in table.columns), "") for each in usual]
        self.system, self.history, self.tools, self.template_options = found
        self.columns, self.padded = list(filter(None, found)), table.padded

    def preamble(self, record: Record, messages: Sequence[Message]) -> list[Message]:
        """Return the system prompt and the history that go before `messages`."""
        system, history = cell_text(record, self.system), self._history(record)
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
            return messages_in(record, self.history, self.padded)
        if not all(isinstance(turn, list | tuple) and len(turn) == 2 for turn in turns):
            raise RowError(f"{self.history} must hold messages, or [question, answer] pairs.")
        return [
            {"role": role, "content": _text(text)}
            for turn in turns
            for role, text in zip(("user", "assistant"), turn, strict=True)
        ]

    def options(self, record: Record) -> dict[str, Any] | None:
        """Return the record's tools and other arguments for the chat template."""
        options = parsed(record.get(self.template_options))
        options = {} if is_blank(options) else options
        if not isinstance(options, dict):
            raise RowError(f"{self.template_options} must be a JSON object.")
        if not is_blank(record.get(self.tools)) and (tools := list_in(record, self.tools)):
            if not all(isinstance(tool, dict) for tool in map(parsed, tools)):
                raise RowError(f"each of the {self.tools} must be a JSON object.")
            wrapped = [
                tool if "function" in tool else {"type": "function", "function": tool}
                for tool in map(parsed, tools)
            ]
            options = options | {"tools": wrapped}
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
        self.context, self.padded = ContextColumns(table), table.padded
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
            prompt = [*self.context.preamble(record, [*prompt, *rest]), *prompt]
            options = self.context.options(record)
        messages = [*prompt, *rest]
        for message in messages:
            if (role := message["role"]) not in KNOWN_ROLES:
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

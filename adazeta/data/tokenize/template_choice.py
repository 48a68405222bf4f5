"""Which chat template a run takes: a file's, the model's own, or the built-in one with tools.

The built-in one keeps the model's own text around each message, and so writes a chat with no tools
as the model's own does. Calls are written as Hermes and Qwen write them, which servers can parse.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from adazeta.data.readers.table import RowError
from adazeta.data.task import Conversation, Row, Task
from adazeta.data.tokenize.chat_template import ChatTemplate, Frame, added_bos
from adazeta.errors import InputError

logger = logging.getLogger(__name__)

BUILT_IN = "{#- adazeta's template with tools -#}"
TOOLS = (
    "You can call these functions:\n<tools>",
    '\n</tools>\nTo call one, write:\n<tool_call>\n{"name": ..., "arguments": ...}\n</tool_call>',
)
CALL, RESULT = ("<tool_call>\n", "\n</tool_call>"), ("<tool_response>\n", "\n</tool_response>")

# @name@ stands for a string.
_SOURCE = """
{%- set has_system = messages and messages[0].role in ['system', 'developer'] -%}
{%- if has_system or tools -%}
  {{- @before_system@ -}}
  {%- if has_system -%}{{- messages[0].content + ('\\n\\n' if tools else '') -}}{%- endif -%}
  {%- if tools -%}
    {{- @tools_start@ -}}
    {%- for tool in tools -%}
      {{- '\\n{"name": "' + tool.function.name + '", "description": ' -}}
      {{- (tool.function.description or '') | tojson -}}
      {{- ', "parameters": ' -}}{{- (tool.function.parameters or {}) | tojson -}}{{- '}' -}}
    {%- endfor -%}
    {{- @tools_end@ -}}
  {%- endif -%}
  {{- @after_system@ -}}
{%- else -%}
  {{- @header@ -}}
{%- endif -%}
{%- set last = namespace(replied=false, any=false) -%}
{%- for message in (messages[1:] if has_system else messages) -%}
  {%- set replies = message.role == 'assistant' -%}
  {%- if replies and not last.replied -%}{{- @before_reply@ -}}
  {%- elif last.replied and not replies -%}{{- @after_reply@ -}}
  {%- elif last.any -%}{{- '\\n' -}}
  {%- endif -%}
  {%- if message.role == 'tool' -%}{{- @result_start@ + message.content + @result_end@ -}}
  {%- else -%}{{- message.content or '' -}}
  {%- endif -%}
  {%- for call in message.tool_calls or [] -%}
    {%- if message.content or not loop.first -%}{{- '\\n' -}}{%- endif -%}
    {{- @call_start@ + '{"name": "' + call.function.name + '", "arguments": ' -}}
    {%- if call.function.arguments is string -%}{{- call.function.arguments -}}
    {%- else -%}{{- call.function.arguments | tojson -}}
    {%- endif -%}
    {{- '}' + @call_end@ -}}
  {%- endfor -%}
  {%- set last.replied = replies -%}
  {%- set last.any = true -%}
{%- endfor -%}
{%- if last.replied -%}{{- (@after_reply@ + @asking@) if add_generation_prompt else @ending@ -}}
{%- else -%}{{- @asking@ if add_generation_prompt else @after_asking@ -}}
{%- endif -%}"""


def built_in_template(tokenizer: Any, task: Task) -> str:
    own = ChatTemplate(tokenizer, task) if tokenizer.chat_template else None
    if own and own.frame != Frame():
        frame, after_asking = own.frame, own.after_asking
    else:  # it has no markers of its own
        bos = added_bos(tokenizer)
        user, reply, end = "<|user|>\n", "\n<|assistant|>\n", f"{tokenizer.eos_token or ''}\n"
        around = f"{bos}<|system|>\n", f"\n{user}"
        frame, after_asking = Frame(bos + user, reply, reply, end + user, end, around), "\n"
    system = frame.system_texts
    texts = {"before_system": system[0], "after_system": system[1], "after_asking": after_asking}
    texts |= {name: text for name, text in vars(frame).items() if isinstance(text, str)}
    for name, (start, end) in {"tools": TOOLS, "call": CALL, "result": RESULT}.items():
        texts |= {f"{name}_start": start, f"{name}_end": end}
    pieces = _SOURCE.split("@")
    pieces[1::2] = (json.dumps(texts[name], ensure_ascii=False) for name in pieces[1::2])
    return BUILT_IN + "".join(pieces)


def _read(name: str, tokenizer: Any, task: Task) -> str:
    try:
        text = Path(name).expanduser().read_text("utf-8-sig")
    except (OSError, ValueError) as error:
        raise InputError(f"--chat-template {name} cannot be read: {error}.") from None
    tokenizer.chat_template, asked = text or " ", [{"role": "user", "content": "4d7a21"}]
    try:
        prompt = ChatTemplate(tokenizer, task).turn(Conversation(asked)).prompt
    except RowError as error:
        if "system" in str(error).lower():  # it insists on one
            return text
        raise InputError(f"--chat-template {name} does not run: {error}") from None
    if asked[0]["content"] not in prompt:
        raise InputError(f"--chat-template {name} shows no message. It must be a Jinja template.")
    return text


def _has_tools(row: Row) -> bool:
    if not isinstance(chat := row.prompt, Conversation):
        return False
    messages = [*chat.messages, chat.reply or {}]
    return "tools" in (chat.options or ()) or any("tool_calls" in message for message in messages)


def use_template(task: Task | None, tokenizer: Any) -> None:
    """Give the tokenizer the chat template that the task has in place of its own."""
    if task and task.chat_template:
        tokenizer.chat_template = task.chat_template


def with_template(task: Task, tokenizer: Any, given: str | None, rows: Iterable[Row]) -> Task:
    """Choose the task's template, and give it to the tokenizer. `given` is --chat-template."""
    use_template(task, tokenizer)
    if given:
        task = replace(task, chat_template=_read(given, tokenizer, task))
    elif task.converses and task.rules.knows_dialects:
        has_own = bool(tokenizer.chat_template)
        if (task.is_chat and not has_own) or (
            not (has_own and ChatTemplate(tokenizer, task).shows_calls)
            and any(map(_has_tools, rows))
        ):
            lacks = "a chat template with tools" if has_own else "a chat template"
            logger.info("The model lacks %s, so it gets the built-in one.", lacks)
            task = replace(task, chat_template=built_in_template(tokenizer, task))
    use_template(task, tokenizer)
    return task

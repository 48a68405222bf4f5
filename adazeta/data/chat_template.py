"""Conversations as text, in the model's own chat template."""

from __future__ import annotations

import functools
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from adazeta.data.pieces import separator
from adazeta.data.shapes.messages import REASONING
from adazeta.data.sources.table import RowError
from adazeta.data.task import Conversation, Message, Task
from adazeta.errors import InputError, first_line

logger = logging.getLogger(__name__)

_STAND_IN: Message = {"role": "assistant", "content": "7cf1a9"}  # shows where a reply's text goes


# transformers passes a template no functions, so this macro hides its own.
_CLOCK = (
    "{% macro strftime_now(form) %}{% set date = namespace(text=form) %}"
    "{% for code, text in date_codes %}{% set date.text = date.text.replace(code, text) %}"
    "{% endfor %}{{ date.text }}{% endmacro %}{{ '' }}"
)


@functools.cache
def _date_codes(date: str) -> list[tuple[str, str]]:
    then = datetime.fromisoformat(date)
    padded = [(f"%{code}", then.strftime(f"%{code}")) for code in "aAbBcdDeFHIjmMpRSTUwWxXyYzZ"]
    return padded + [(f"%-{code[1]}", text.lstrip("0 ") or "0") for code, text in padded]


def with_date(task: Task, tokenizer: Any) -> Task:
    """A template that prints the date is given that of the run's start, ever after."""
    asks = task.kind in ("chat", "instruction") and "strftime_now" in str(tokenizer.chat_template)
    if task.date or not asks:
        return task
    return replace(task, date=datetime.now().isoformat(timespec="seconds"))


@dataclass(frozen=True)
class Turn:
    prompt: str  # all that comes before the reply
    reply: str  # with what ends the turn


def _trailing_space(text: str) -> str:
    return text[len(text.rstrip()) :]


def _common_start(a: str, b: str) -> str:
    """It does not end inside a tag, as it would between <think> and <tool_call>."""
    common = a[: next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), len(b))]
    return re.sub(r"<[^<>\s]*\Z", "", common)


class ChatTemplate:
    def __init__(self, tokenizer: Any, task: Task) -> None:
        if not tokenizer.chat_template:
            raise InputError(
                "This model has no chat template, which `messages` need. Use an instruction-tuned "
                "model, or prompt and completion columns."
            )
        self.tokenizer, self.task = tokenizer, task
        self._warned: set[str] = set()

    def _dated(self, tools: object) -> dict[str, object]:
        """The settings that make the template's `strftime_now` give the task's date."""
        if not self.task.date:
            return {}
        own = self.tokenizer.get_chat_template(tools=tools)
        return {"chat_template": _CLOCK + own, "date_codes": _date_codes(self.task.date)}

    def _render(
        self, messages: Sequence[Message], options: Mapping[str, Any] | None, asking: bool = False
    ) -> str:
        settings = {**(options or {}), "add_generation_prompt": asking, "tokenize": False}
        try:
            dated = self._dated(settings.get("tools"))
            return str(self.tokenizer.apply_chat_template(list(messages), **settings | dated))
        except Exception as error:  # a template raises what it likes
            raise RowError(f"the model's chat template refuses it: {first_line(error)}") from None

    def turn(self, conversation: Conversation) -> Turn:
        messages, options = conversation.messages, conversation.options
        prompt = self._render(messages, options, asking=True)
        whole = self._render([*messages, conversation.reply or _STAND_IN], options)
        if not whole.startswith(prompt):
            prompt, whole = self._reconciled(conversation, prompt, whole)
        reply = whole[len(prompt) :] if conversation.reply else ""
        return Turn(prompt, reply.rstrip() if self.task.reading == 1 else reply)

    def _reconciled(self, conversation: Conversation, prompt: str, whole: str) -> tuple[str, str]:
        """For a template that writes a prompt in another way once it has been answered."""
        answered = self._render([*conversation.messages, _STAND_IN], conversation.options)
        before_reply = _common_start(answered.partition(_STAND_IN["content"])[0], whole)
        shared = _common_start(prompt, before_reply)
        unasked = self._render(conversation.messages, conversation.options)
        if len(shared) >= len(_common_start(prompt, unasked)):
            return shared, whole  # the prompt only opens a thought that the reply lacks
        space = _trailing_space(before_reply).removeprefix(_trailing_space(prompt))
        return prompt, prompt + space + whole[len(before_reply) :]

    def check(self, conversation: Conversation) -> None:
        """A template silently leaves out what it does not know."""
        messages, options = [*conversation.messages], conversation.options or {}
        messages += [conversation.reply] if conversation.reply else []
        whole = self._render(messages, options)

        def is_dropped(keys: Sequence[str], among: Sequence[Message]) -> bool:
            bare = [
                {k: v for k, v in m.items() if k not in keys or m not in among} for m in messages
            ]
            return bare != messages and self._render(bare, options) == whole

        way_out = "Use a model whose template does, or take that out of the rows."
        if is_dropped(["tool_calls"], messages):
            raise RowError(f"the model's chat template does not show tool_calls. {way_out}")
        # The reasoning of earlier turns is dropped on purpose.
        for key in (key for key in REASONING if is_dropped([key], messages[-1:])):
            self._warn(key)
        if "tools" in options and self._render(messages, {**options, "tools": None}) == whole:
            self._warn("tools")
        for role in dict.fromkeys(message["role"] for message in messages):
            changed = [m | {"content": "?"} if m["role"] == role else m for m in messages]
            if (
                role != "assistant"
                and changed != messages
                and self._render(changed, options) == whole
            ):
                raise RowError(
                    f"the model's chat template does not show {role} messages. {way_out}"
                )

    def _warn(self, field: str) -> None:
        if field not in self._warned:
            self._warned.add(field)
            logger.warning("The model's chat template does not show %s, so that is unused.", field)


def plain_turn(task: Task, conversation: Conversation) -> tuple[str, list[str]]:
    """An instruction's prompt and answers, for a model that has no chat template."""
    if conversation.options:
        raise RowError("it has tools or template options, and the model has no chat template.")
    prompt = ""
    for message in conversation.messages:
        text = message["content"]
        if message["role"] == "assistant":
            text = separator(task, prompt, text) + text
        prompt += text + (task.prompt if message["role"] == "user" else "\n\n")
    return prompt, [conversation.reply["content"]] if conversation.reply else []

"""Conversations as text in the model's own chat template, with their reasoning and a fixed date."""

from __future__ import annotations

import contextlib
import functools
import json
import logging
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from types import FrameType
from typing import Any

from adazeta.data.formats.dialects import REASONING
from adazeta.data.readers.table import RowError
from adazeta.data.task import Conversation, Message, Task, separator
from adazeta.errors import InputError, first_line
from adazeta.models.stop_tokens import END_MARKERS

logger = logging.getLogger(__name__)

_TAG = re.compile(r"</?([\w:]*(?:think|thought|reasoning)\w*)>|\[/?THINK\]")

# transformers passes a template no functions, so this macro hides its own.
_CLOCK = (
    "{% macro strftime_now(form) %}{% set date = namespace(text=form) %}"
    "{% for code, text in date_codes %}{% set date.text = date.text.replace(code, text) %}"
    "{% endfor %}{{ date.text }}{% endmacro %}{{ '' }}"
)

# Their texts show where a template puts a message's.
_SYSTEM: Message = {"role": "system", "content": "5be02d"}
_ASKING: Message = {"role": "user", "content": "91d4c3"}
_STAND_IN: Message = {"role": "assistant", "content": "7cf1a9"}
_CALL = {"name": "e3b0c4", "arguments": {"key": "8f14e4"}}
_CALLING = _STAND_IN | {"tool_calls": [{"id": "a1b2c3d4e", "type": "function", "function": _CALL}]}
_TOOL = {
    "name": "e3b0c4",
    "description": "c9f0f8",
    "parameters": {"type": "object", "properties": {}},
}
_WITH_A_TOOL = {"tools": [{"type": "function", "function": _TOOL}]}
_MAX_LINES = 3_000_000  # that a template may run for one conversation: about a second


def added_bos(tokenizer: Any) -> str:
    """Return the BOS token's text if the tokenizer puts it before any text, and else nothing."""
    return tokenizer.bos_token if tokenizer.encode("")[:1] == [tokenizer.bos_token_id] else ""


def trailing_space(text: str) -> str:
    return text[len(text.rstrip()) :]


def shows(text: str, part: str) -> bool:
    """Templates differ in the whitespace that they keep."""
    return "".join(part.split()) in "".join(text.split())


def reasoning_field(reply: Message) -> str | None:
    return next((key for key in REASONING if key in reply), None)


@dataclass(frozen=True)
class Tags:
    """The tags that a model writes around its reasoning."""

    opening: str = "<think>"
    closing: str = "</think>"

    @classmethod
    def of(cls, template: str) -> Tags:
        if (found := _TAG.search(template)) is None:
            return cls()
        return cls(f"<{found[1]}>", f"</{found[1]}>") if found[1] else cls("[THINK]", "[/THINK]")

    def split(self, reply: Message) -> tuple[str, str]:
        """Split a reply into its reasoning and its answer."""
        if key := reasoning_field(reply):
            return reply[key], reply["content"]
        thought, closed, answer = reply["content"].partition(self.closing)
        return (thought.replace(self.opening, "", 1), answer) if closed else ("", thought)

    def inline(self, reply: Message) -> str:
        """All of its text, with the thought first."""
        if key := reasoning_field(reply):
            return f"{self.opening}\n{reply[key].strip()}\n{self.closing}\n\n{reply['content']}"
        return str(reply["content"])

    def continuation(self, prompt: str, written: str, thinks: bool) -> str:
        """A reply's text, as it follows a prompt that may have opened a thought, or closed one."""
        asked, begun = prompt.rstrip(), written.lstrip()
        thought, closed, answer = written.partition(self.closing)
        if asked.endswith(self.opening) and begun.startswith(self.opening):
            return begun.removeprefix(self.opening).removeprefix(trailing_space(prompt))
        if asked.endswith(self.opening):
            return written if closed else f"\n{self.closing}\n\n{begun}"
        if asked.endswith(self.closing) and closed and not thinks:
            return answer.lstrip()
        if thinks and closed and self.opening not in thought:
            return f"{self.opening}\n{begun}"
        return written


@functools.cache
def _date_codes(date: str) -> list[tuple[str, str]]:
    then = datetime.fromisoformat(date)
    padded = [(f"%{code}", then.strftime(f"%{code}")) for code in "aAbBcdDeFHIjmMpRSTUwWxXyYzZ"]
    return padded + [(f"%-{code[1]}", text.lstrip("0 ") or "0") for code, text in padded]


def with_date(task: Task, tokenizer: Any) -> Task:
    """A template that prints the date is given that of the run's start, ever after."""
    asks = task.converses and "strftime_now" in str(tokenizer.chat_template)
    if task.date or not asks:
        return task
    return replace(task, date=datetime.now().isoformat(timespec="seconds"))


def dated(tokenizer: Any, date: str, tools: object) -> dict[str, object]:
    """The settings of `apply_chat_template` that make `strftime_now` give that date."""
    own = tokenizer.get_chat_template(tools=tools)
    return {"chat_template": _CLOCK + own, "date_codes": _date_codes(date)}


@dataclass(frozen=True)
class Turn:
    prompt: str  # all that comes before the reply or, if it `continues`, since the last one
    reply: str
    ending: Sequence[int] = ()  # tokens that close the reply, if its text does not
    continues: bool = False


@dataclass(frozen=True)
class Frame:
    """The text that a template puts around plain messages."""

    header: str = ""  # before the user's first message, with any system prompt of its own
    asking: str = ""  # from a user's message to where a served model starts to write
    before_reply: str = ""  # from a user's message to an earlier reply
    after_reply: str = ""  # from an earlier reply to the user's next message
    ending: str = ""  # after the last reply
    around_system: tuple[str, str] | None = None  # before one, and from it to the user's message

    @property
    def system_texts(self) -> tuple[str, str]:
        """Where a template has no place for a system prompt, that opens the user's message."""
        return self.around_system or (self.header, "\n\n")

    def __str__(self) -> str:
        own = self.header, self.asking, self.before_reply, self.after_reply, self.ending
        return " ".join([*own, *(self.around_system or ())])


def _common_start(a: str, b: str) -> str:
    """Return the common prefix, which never ends inside a tag such as <think> or <tool_call>."""
    common = a[: next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), len(b))]
    return re.sub(r"<[^<>\s]*\Z", "", common)


@contextlib.contextmanager
def _lines_limited(messages: Sequence[Message]) -> Iterator[None]:
    """A template is a program, and may never end. Counting its lines slows it, so that is only done
    for the first conversation of each form.
    """
    left, earlier = _MAX_LINES + 100 * len(messages) ** 2, sys.gettrace()

    def count(frame: FrameType, event: str, _: object) -> Any:
        nonlocal left
        if (left := left - 1) < 0:
            raise InputError(
                "The model's chat template does not come to an end. Correct its loops."
            )
        return count

    sys.settrace(lambda frame, *_: count if frame.f_code.co_filename == "<template>" else None)
    try:
        yield
    finally:
        sys.settrace(earlier)


def _with_text_arguments(message: Message) -> Message:
    def as_text(call: Message) -> Message:
        text = json.dumps(call["function"]["arguments"], ensure_ascii=False)
        return call | {"function": call["function"] | {"arguments": text}}

    calls = message.get("tool_calls")
    return message | {"tool_calls": list(map(as_text, calls))} if calls else message


class ChatTemplate:
    def __init__(self, tokenizer: Any, task: Task) -> None:
        if not tokenizer.chat_template:
            raise InputError(
                "This model has no chat template, which `messages` need. Give one with "
                "--chat-template."
            )
        self.tokenizer, self.task = tokenizer, task
        self.tags = Tags.of(str(tokenizer.chat_template))
        knows = re.search("[\"']developer[\"']", str(tokenizer.chat_template))
        self._knows_developer = bool(knows) or not task.rules.knows_dialects
        self._warned: set[str] = set()
        self._forms: set[object] = set()  # of the conversations that it has written

    def _render(
        self, messages: Sequence[Message], options: Mapping[str, Any] | None, asking: bool = False
    ) -> str:
        """Hand the messages over as llama.cpp and vLLM do, in the form that the template knows."""
        if not self._knows_developer:
            messages = [m | {"role": "system"} if m["role"] == "developer" else m for m in messages]
        if any("tool_calls" in message for message in messages) and self._joins_arguments:
            messages = list(map(_with_text_arguments, messages))
        return self._apply(messages, options, asking)

    @functools.cached_property
    def _joins_arguments(self) -> bool:
        """Whether it takes a call's arguments only as JSON text."""

        def writes(reply: Message) -> bool:
            with contextlib.suppress(RowError):
                text = self._apply([_ASKING, reply], _WITH_A_TOOL)
                return "8f14e4" in text and "{'key'" not in text
            return False

        is_new = self.task.rules.knows_dialects
        return is_new and not writes(_CALLING) and writes(_with_text_arguments(_CALLING))

    @functools.cached_property
    def shows_calls(self) -> bool:
        """A template that refuses the stand-ins may still know of calls."""
        try:
            text = self._render([_ASKING, _CALLING | {"content": ""}], _WITH_A_TOOL)
        except RowError:
            return "tool_calls" in str(self.tokenizer.chat_template)
        return "8f14e4" in text

    @functools.cached_property
    def after_asking(self) -> str:
        """What closes a user's message, where no reply is asked for."""
        return (self._between([_ASKING], asking=False) or [""])[-1]

    def _apply(
        self, messages: Sequence[Message], options: Mapping[str, Any] | None, asking: bool = False
    ) -> str:
        settings = {**(options or {}), "add_generation_prompt": asking, "tokenize": False}
        form = asking, *(options or ()), *dict.fromkeys((m["role"], *m) for m in messages)
        is_new = form not in self._forms
        self._forms.add(form)
        try:
            if self.task.date:
                settings |= dated(self.tokenizer, self.task.date, settings.get("tools"))
            with _lines_limited(messages) if is_new else contextlib.nullcontext():
                return str(self.tokenizer.apply_chat_template(list(messages), **settings))
        except InputError:
            raise
        except Exception as error:  # a template raises what it likes
            raise RowError(f"the model's chat template refuses it: {first_line(error)}") from None

    def _between(self, messages: Sequence[Message], asking: bool) -> list[str] | None:
        """The text before, between and after stand-ins. None unless it shows each of them once."""
        try:
            text = self._render(messages, None, asking)
        except RowError:
            return None
        parts = re.split("|".join(message["content"] for message in messages), text)
        return parts if len(parts) == len(messages) + 1 else None

    @functools.cached_property
    def frame(self) -> Frame:
        for first in [], [_SYSTEM]:  # some templates insist on one
            answered = self._between([*first, _ASKING, _STAND_IN], asking=False)
            longer = self._between([*first, _ASKING, _STAND_IN, _ASKING], asking=True)
            if answered:
                header, before, after, asking = (longer or [*answered[-3:], answered[-2]])[-4:]
                system = self._between([_SYSTEM, _ASKING], asking=True)
                around = (system[0], system[1]) if system else None
                return Frame(header, asking, before, after, answered[-1], around)
        return Frame()

    def has_written(self, text: str) -> bool:
        """Whether a text is in this format already."""
        frame = self.frame
        to_reply = _common_start(frame.asking, frame.before_reply).strip()
        to_user = frame.after_reply.removeprefix(frame.ending).strip()
        is_marked = any(token in to_user for token in self._markers)
        return (len(to_reply) > 3 and to_reply in text) or (is_marked and to_user in text)

    @functools.cached_property
    def _markers(self) -> list[str]:
        return [token.content for token in self.tokenizer.added_tokens_decoder.values()]

    @functools.cached_property
    def _reasoning_field(self) -> str | None:
        """The one that the template reads."""
        for key in REASONING:
            with contextlib.suppress(RowError):
                if "40e8b6" in self._render([_ASKING, _STAND_IN | {key: "40e8b6"}], None):
                    return key
        return None

    def turn(self, conversation: Conversation) -> Turn:
        """The prompt that the model is served, and all that it is to write."""
        if not self.task.rules.as_served:
            return self._as_written(conversation)
        messages, reply, options = conversation.messages, conversation.reply, conversation.options
        prompt = self._render(messages, options, asking=True)
        if reply is None:
            return Turn(prompt, "")
        if later := conversation.later:
            last = _after(
                prompt, self.turn(Conversation([*messages, reply, *later[:-1]], later[-1], options))
            )
            if not last.continues:
                raise RowError(
                    "its answer is several messages, and the chat template rewrites those."
                )
            return Turn(prompt, last.prompt + last.reply, last.ending)
        if (key := reasoning_field(reply)) and self._reasoning_field:
            reply = reply | {self._reasoning_field: reply[key]}
        whole = self._render([*messages, reply], options)
        if whole.startswith(prompt):
            return self.ended(prompt, self._whole_reply(prompt, whole[len(prompt) :], reply))
        before = self._before_reply(conversation, whole)
        space = trailing_space(before) if prompt.endswith(before.rstrip()[-4:]) else ""
        written = self._whole_reply(prompt, space + whole[len(before) :], reply)
        opened = prompt[len(_common_start(prompt, before)) :]  # such as a thought of unknown tags
        if opened.strip() and written.startswith(opened):
            written = written.removeprefix(opened)
        return self.ended(prompt, written)

    def _before_reply(self, conversation: Conversation, whole: str) -> str:
        """For a template that writes a prompt in another way once it has been answered."""
        answered = self._render([*conversation.messages, _STAND_IN], conversation.options)
        return _common_start(answered.partition(_STAND_IN["content"])[0], whole)

    def _whole_reply(self, prompt: str, written: str, reply: Message) -> str:
        """With what the template has left out of it. Most leave out thoughts that are done with."""
        thought, answer = self.tags.split(reply)
        if not (shows(written, thought) and shows(written, answer)):
            calls = written.replace(answer.strip(), "", 1) if "tool_calls" in reply else None
            written = self.tags.inline(reply) + (calls or self.frame.ending)
        thinks = bool(thought.strip())
        if thinks and prompt.rstrip().endswith(self.tags.closing):
            self._warn(
                "The model's chat template closes the thought in its prompt, and the replies have "
                "thoughts. Switch those on with a chat_template_kwargs column, and when serving."
            )
        return self.tags.continuation(prompt, written, thinks)

    def ended(self, prompt: str, reply: str) -> Turn:
        """With the task's ending in place of the template's own, where they differ."""
        ending, usual = self.task.turn_ending, self.frame.ending
        if not ending:
            return Turn(prompt, reply)
        marker, text = self.tokenizer.convert_ids_to_tokens(ending[0]), reply.rstrip()
        if text.endswith(marker) and len(ending) == 1 and marker not in usual.rstrip()[:-1]:
            return Turn(prompt, reply)
        if usual.strip() and text.endswith(usual.rstrip()):
            before, found, _ = usual.partition(marker)
            return Turn(prompt, text.removesuffix(usual.rstrip()) + before * bool(found), ending)
        if text.endswith(marker):
            return Turn(prompt, text.removesuffix(marker), ending)
        if text.endswith(END_MARKERS):  # some have one of their own for a tool call
            return Turn(prompt, reply)
        return Turn(prompt, reply.removesuffix(usual), ending)

    def _as_written(self, conversation: Conversation) -> Turn:
        """The reply as the template writes it, after as much of the prompt as it goes on from."""
        messages, options = conversation.messages, conversation.options
        prompt = self._render(messages, options, asking=True)
        whole = self._render([*messages, conversation.reply or _STAND_IN], options)
        reply = whole[len(prompt) :]
        if not whole.startswith(prompt):
            before = self._before_reply(conversation, whole)
            shared = _common_start(prompt, before)
            if len(shared) >= len(_common_start(prompt, self._render(messages, options))):
                prompt, reply = shared, whole[len(shared) :]
            else:
                space = trailing_space(before).removeprefix(trailing_space(prompt))
                reply = space + whole[len(before) :]
        reply = reply if self.task.rules.keeps_whitespace else reply.rstrip()
        return Turn(prompt, reply if conversation.reply else "")

    def turns(self, conversation: Conversation) -> Iterator[Turn]:
        """One for each reply that is learned."""
        if found := self._one_after_another(conversation):
            yield from found
            return
        so_far = None
        for turn in map(self.turn, map(conversation.up_to, conversation.learned)):
            yield _after(so_far, turn)
            so_far = turn.prompt + turn.reply

    def _one_after_another(self, conversation: Conversation) -> list[Turn] | None:
        """In time that grows with the conversation's length, and not with its square: each turn is
        written as if it were the second. None if that is not what the template makes of the whole.
        """
        places, messages = conversation.learned, conversation.messages
        start, first = messages[: places[0] + 1], self.turn(conversation.up_to(places[0]))
        turns = [first]
        for last, place in pairwise(places):
            reply = messages[place] if place < len(messages) else conversation.reply
            second = Conversation(
                [*start, *messages[last + 1 : place]], reply, conversation.options
            )
            try:
                turns.append(_after(first.prompt + first.reply, self.turn(second)))
            except RowError:  # it has seen a tool's answer without the call
                return None
            if not turns[-1].continues:
                return None
        whole = self.turn(conversation)
        is_same = "".join(t.prompt + t.reply for t in turns) == whole.prompt + whole.reply
        return turns if is_same else None

    def check(self, conversation: Conversation) -> None:
        """A template silently leaves out what it does not know."""
        messages, options = [*conversation.messages], conversation.options or {}
        messages += [conversation.reply] if conversation.reply else []
        whole = self._render(messages, options)

        def is_dropped(key: str, start: int) -> bool:
            bare = [{k: v for k, v in m.items() if k != key} for m in messages[start:]]
            return (
                bare != messages[start:]
                and self._render([*messages[:start], *bare], options) == whole
            )

        way_out = "Give a --chat-template that does, or take that out of the rows."
        if is_dropped("tool_calls", 0):
            raise RowError(f"the model's chat template does not show tool_calls. {way_out}")
        if self.task.rules.knows_dialects and (
            part := self._dropped_part(messages, options, whole)
        ):
            raise RowError(f"the model's chat template does not show {part}. {way_out}")
        key = reasoning_field(messages[-1])  # that of earlier turns is dropped on purpose
        if key and not self._reasoning_field and is_dropped(key, -1):
            fate = f"learned in {self.tags.opening}" if self.task.rules.as_served else "unused"
            self._warn(f"The model's chat template does not show {key}, so that is {fate}.")
        if "tools" in options and self._render(messages, {**options, "tools": None}) == whole:
            self._warn("The model's chat template does not show tools, so that is unused.")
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

    def _dropped_part(
        self, messages: Sequence[Message], options: Mapping[str, Any], whole: str
    ) -> str | None:
        """Name a part of the last reply that changes nothing in the text, if it has calls."""
        *before, reply = messages
        calls = reply.get("tool_calls", [])
        for at, call in enumerate(calls):
            other = [*calls[:at], call | {"function": _CALL}, *calls[at + 1 :]]
            if self._render([*before, reply | {"tool_calls": other}], options) == whole:
                return f"call {at + 1} of a reply's {len(calls)}, to {call['function']['name']}"
        if calls and not shows(whole, self.tags.split(reply)[1]):
            return "the text of a reply that also has calls"
        return None

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            logger.warning("%s", text)


def _after(text: str | None, turn: Turn) -> Turn:
    """Drop `text` from the start of the turn's prompt, if the prompt continues it."""
    if text is None or not turn.prompt.startswith(text):
        return turn
    return replace(turn, prompt=turn.prompt[len(text) :], continues=True)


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

"""`adazeta chat` in a terminal, or on lines from a pipe."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from adazeta.errors import InputError

if TYPE_CHECKING:
    from adazeta.workflows.chat import Chat

_SWITCH, _CLEAR, _QUIT = "/switch", "/clear", "/quit"


def _typed_lines() -> Iterator[str]:
    from prompt_toolkit import PromptSession
    from prompt_toolkit.key_binding import KeyBindings

    keys, draft = KeyBindings(), ""

    def switch(event: Any) -> None:
        nonlocal draft
        draft = event.current_buffer.text
        event.app.exit(result=_SWITCH)

    keys.add("tab")(switch)
    session = PromptSession[str]("you> ", key_bindings=keys)
    while True:
        try:
            typed, draft = draft, ""
            yield session.prompt(default=typed)
        except EOFError:
            return


def _answer(chat: Chat, text: str) -> None:
    print("tuned> " if chat.is_tuned else "base> " if chat.has_adapters else "model> ", end="")
    try:
        chat.answer(text, partial(print, end="", flush=True))
    except InputError as error:
        print(str(error).removeprefix("row 0: "), end="")
    print(flush=True)


def _switch(chat: Chat) -> None:
    if not chat.has_adapters:
        print("There are no adapters to switch.")
        return
    chat.is_tuned = not chat.is_tuned
    print(f"[adapters {'on' if chat.is_tuned else 'off'}]")
    if asked := chat.take_back():
        _answer(chat, asked)


def talk(chat: Chat) -> None:
    switching = f"Tab or {_SWITCH} switches the adapters off and on, and answers again. "
    print(f"{switching * chat.has_adapters}{_CLEAR} starts anew. Ctrl-D ends.", file=sys.stderr)
    for line in map(str.strip, _typed_lines() if sys.stdin.isatty() else sys.stdin):
        if line == _QUIT:
            return
        if line == _SWITCH:
            _switch(chat)
        elif line == _CLEAR:
            chat.clear()
        elif line:
            _answer(chat, line)

"""Running a Go template, as far as Ollama's chat templates need for plain messages."""

from __future__ import annotations

import datetime
import json
import operator
import re
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

_STRING = r'"(?:\\.|[^"\\])*"|`[^`]*`'
_ACTION = re.compile(rf"\{{\{{(-\s)?\s*(?:/\*.*?\*/|((?:{_STRING}|[^\"`])*?))\s*(\s-)?\}}\}}", re.S)
_WORD = re.compile(rf"{_STRING}|:=|[(|,=]|\)[.\w]*|[^\s()|,=:]+")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("ne", "lt", "le", "gt", "ge")},
    "eq": lambda first, *others: first in others,
    "not": operator.not_,
    "len": lambda value: len(value or ()),
    "index": operator.getitem,
    "slice": lambda value, start=0, stop=None: value[start:stop],
    "json": lambda value: json.dumps(value, ensure_ascii=False, separators=(",", ":")),
    "print": lambda *values: "".join(map(str, values)),
    "currentDate": lambda *_: datetime.date.today().isoformat(),
    "yesterdayDate": lambda *_: (datetime.date.today() - datetime.timedelta(1)).isoformat(),
}
_CONSTANTS = {"true": True, "false": False, "nil": None}

Words = list[Any]  # a list within stands for parentheses, and ends in the fields that follow them
Variables = ChainMap[str, Any]  # the dot is among them


@dataclass
class _Action:
    words: Words
    body: list[str | _Action] = field(default_factory=list)
    otherwise: list[str | _Action] = field(default_factory=list)


def _nested(words: Iterator[str]) -> Words:
    found: Words = []
    for word in words:
        found.append(_nested(words) if word == "(" else word)
        if word.startswith(")"):
            break
    return found


def _pieces(template: str) -> Iterator[str | Words]:
    at, trims = 0, False
    for action in _ACTION.finditer(template):
        text = template[at : action.start()].lstrip(None if trims else "")
        yield text.rstrip(None if action[1] else "")
        if action[2]:
            yield _nested(iter(_WORD.findall(action[2])))
        at, trims = action.end(), bool(action[3])
    yield template[at:].lstrip(None if trims else "")


def _parse(pieces: Iterator[str | Words], action: _Action) -> _Action:
    """Fill an action's two branches, up to its `end`."""
    nodes = action.body
    for piece in pieces:
        if isinstance(piece, str):
            nodes.append(piece)
        elif piece == ["else"]:
            nodes = action.otherwise
        elif piece[0] in ("else", "end"):
            action.otherwise += [_parse(pieces, _Action(piece[1:]))] if piece[1:] else []
            break
        else:
            has_body = piece[0] in ("if", "range", "with")
            nodes.append(_parse(pieces, _Action(piece)) if has_body else _Action(piece))
    return action


def _operand(word: Any, variables: Variables) -> Any:
    if isinstance(word, list):
        value, path = _pipeline(word[:-1], variables), word[-1]
    elif word[0] in ".$":
        value, path = variables[word.partition(".")[0] or "."], word
    elif word in _FUNCTIONS:
        return _FUNCTIONS[word]()
    elif word in _CONSTANTS:
        return _CONSTANTS[word]
    elif word[0].isalpha():
        raise ValueError(f"it uses {word}")
    else:
        return word[1:-1] if word[0] == "`" else json.loads(word)
    for name in filter(None, path.split(".")[1:]):
        value = value.get(name) if isinstance(value, dict) else None
    return value


def _pipeline(words: Words, variables: Variables) -> Any:
    piped = []
    if "|" in words:
        last = len(words) - 1 - words[::-1].index("|")
        piped, words = [_pipeline(words[:last], variables)], words[last + 1 :]
    name, value = words[0], None
    if len(words) == 1 and not piped:
        return _operand(name, variables)
    if name in ("and", "or"):
        for word in words[1:]:
            if bool(value := _operand(word, variables)) == (name == "or"):
                break
        return value
    if name not in _FUNCTIONS:
        raise ValueError(f"it uses {name}")
    return _FUNCTIONS[name](*(_operand(word, variables) for word in words[1:]), *piped)


def _run(nodes: list[str | _Action], variables: Variables, out: list[str]) -> str | None:
    """Returns "break" or "continue", if one has ended it."""
    for node in nodes:
        if isinstance(node, str):
            out.append(node)
            continue
        keyword = node.words[0] if node.words[0] in ("if", "range", "with") else None
        words = node.words[bool(keyword) :]
        if words in (["break"], ["continue"]):
            return str(words[0])
        sign = next((at for at, word in enumerate(words) if word in (":=", "=")), -1)
        names, value = words[: max(sign, 0) : 2], _pipeline(words[sign + 1 :], variables)
        if keyword == "range" and value:
            for number, item in enumerate(value):
                own = {".": item, **dict(zip(reversed(names), (item, number), strict=False))}
                if _run(node.body, variables.new_child(own), out) == "break":
                    break
        elif keyword:
            own = dict.fromkeys([*names, *["."] * bool(keyword == "with" and value)], value)
            if ended := _run(node.body if value else node.otherwise, variables.new_child(own), out):
                return ended
        elif names:
            holders = [
                scope for scope in variables.maps if names[0] in scope and words[sign] == "="
            ]
            (holders or variables.maps)[0][names[0]] = value
        else:
            out.append("" if value is None else str(value))
    return None


def render(template: str, values: dict[str, Any]) -> str:
    """Raises ValueError for what it cannot run."""
    out: list[str] = []
    try:
        nodes = _parse(_pieces(template), _Action([])).body
        _run(nodes, ChainMap({".": values, "$": values}), out)
    except (LookupError, TypeError) as error:
        raise ValueError(f"{type(error).__name__}: {error}") from None
    return "".join(out)

"""Scores of answers that a program will read: JSON, and tool calls."""

from __future__ import annotations

import contextlib
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

_MAX_FIELDS = 20  # the commonest are reported
_BEFORE_A_NAME = 8  # characters, which tell a call from prose that mentions the tool


def _number(text: str) -> float | int:
    return int(value) if (value := float(text)).is_integer() else value


_DECODER = json.JSONDecoder(parse_float=_number)


def json_in(text: str) -> Any:
    """Parse a text that is an object or a list, and nothing else. Any other gives None."""
    with contextlib.suppress(ValueError, RecursionError):
        return _DECODER.decode(text) if text.lstrip().startswith(("{", "[")) else None
    return None


def _canonical(value: Any) -> str:
    """The keys' order and the spacing do not count, and the types do."""
    return json.dumps(value, sort_keys=True)


def fields_of(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """Yield each field's path and value. A list is one field, unless it is the whole answer."""
    if isinstance(value, dict) and value:
        for key, item in value.items():
            yield from fields_of(item, f"{path}.{key}" if path else key)
    elif isinstance(value, list) and not path:
        yield from (("", _canonical(item)) for item in value)
    else:
        yield path, _canonical(value)


def is_same_json(text: str, right: Any) -> bool:
    return _canonical(json_in(text)) == _canonical(right)


def json_scores(pairs: Sequence[tuple[str, Any]]) -> dict[str, float]:
    """Score (text, right value) pairs. A field is scored in the rows whose right value has it."""
    rows, right = Counter[str](), Counter[str]()
    for text, expected in pairs:
        written = set(fields_of(json_in(text)))
        for name, value in fields_of(expected) if isinstance(expected, dict) else ():
            rows[name] += 1
            right[name] += (name, value) in written
    fields = {f"field/{n}": right[n] / count for n, count in rows.most_common(_MAX_FIELDS) if n}
    return {"valid_json": fmean(json_in(text) is not None for text, _ in pairs), **fields}


def _objects_in(text: str) -> list[str]:
    """Find the JSON in a text, without calls' ids, which no model can know."""
    found, at = [], 0
    while (at := text.find("{", at)) >= 0:
        try:
            value, at = _DECODER.raw_decode(text, at)
        except (ValueError, RecursionError):
            at += 1
        else:
            is_call = "name" in value and "arguments" in value
            found.append(_canonical(value | {"id": None} if is_call else value))
    return found


def call_verdict(text: str, reference: str, names: Sequence[str]) -> tuple[bool, bool]:
    """Say whether a text calls the right tools, and whether with the right arguments too.

    Each template writes a call in its own way, so that way is taken from the reference.
    """
    ours, theirs = "".join(text.split()), "".join(reference.split())
    places = [found.start() for found in re.finditer(re.escape(names[0]), theirs)] or [0]
    place = next((at for at in places if not theirs[:at][-1:].isalnum()), places[0])
    before = re.escape(theirs[:place][-_BEFORE_A_NAME:]) or "^"
    called, wanted = (re.findall(rf"{before}([\w.-]+)", each) for each in (ours, theirs))
    if called != wanted:
        return False, False
    objects = _objects_in(reference)
    return True, _objects_in(text) == objects if objects else ours == theirs

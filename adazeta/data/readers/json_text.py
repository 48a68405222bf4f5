"""JSON Lines, and the usual layouts of a table in one JSON document."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from adazeta.data.readers.table import Table, from_records
from adazeta.errors import InputError, first_line

_STRING = r'(?P<string>"(?:[^"\\\n]|\\.)*+"?)'  # one that is cut short ends with its line
_ASIDE = re.compile(rf"{_STRING}|(?:```|~~~|//|#).*|(?s:/\*.*?\*/)")
_TRAILING_COMMA = re.compile(rf"{_STRING}|,(?=\s*(?:[\]}}]|\Z))")


def _json_values(name: str, text: str) -> Iterator[tuple[int, Any]]:
    """Each value in the text, with its line. JSON Lines has many, perhaps with commas between.

    A row is known by its number, so values on one line are counted as if each had its own.
    """
    decoder, space = json.JSONDecoder(), re.compile(r"[\s\ufeff,]*")
    at, counted, line, number = 0, 0, 1, 0
    while (gap := space.match(text, at)) and gap.end() < len(text):
        line, counted = line + text.count("\n", counted, gap.end()), gap.end()
        try:
            value, at = decoder.raw_decode(text, gap.end())
        except (ValueError, RecursionError) as error:
            one_per_line = text[counted] == "{" and text[counted + 1 : counted + 2] not in "\r\n"
            row = line if one_per_line else getattr(error, "lineno", line)
            cause = getattr(error, "msg", first_line(error))
            raise InputError(f"{name}, row {row}: this is not valid JSON ({cause}).") from None
        number = max(line, number + 1)
        yield number, value


def _strict(text: str) -> str:
    """Without the Markdown fences, comments and trailing commas that people and chat models write.
    Every line stays where it was.
    """
    for pattern in _ASIDE, _TRAILING_COMMA:
        text = pattern.sub(lambda found: found["string"] or "\n" * found[0].count("\n"), text)
    return text


def read_json(name: str, text: str) -> Table:
    try:
        return _read(name, text)
    except InputError:
        if (strict := _strict(text)) == text:
            raise
        return _read(name, strict)


def _read(name: str, text: str) -> Table:
    first = list(islice(_json_values(name, text), 2))
    if len(first) != 1:
        return from_records(name, _json_values(name, text))
    document = first[0][1]
    if isinstance(document, dict) and document:
        values = list(document.values())
        lists = [key for key in ("data", "rows", "records") if isinstance(document.get(key), list)]
        if lists:
            document = document[lists[0]]
        elif all(isinstance(v, list) and len(v) == len(values[0]) for v in values) and (
            len(values) > 1 or not any(isinstance(item, dict) for item in values[0])
        ):
            document = [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
        elif all(isinstance(value, dict) for value in values):
            if all(key.isdigit() for value in values for key in value):  # pandas' default
                document = [{c: cells.get(i) for c, cells in document.items()} for i in values[0]]
            else:
                document = values
    return from_records(name, enumerate(document if isinstance(document, list) else [document], 1))

"""What a cell holds: a number, a list or an object, also where a CSV file writes it as text."""

from __future__ import annotations

import ast
import json
import math
import re
from typing import Any

from adazeta.data.sources.table import Record, RowError

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_DECIMAL = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?")


def number_in(value: object) -> float | None:
    """1,250 is a thousand and more, and 1,25 has a decimal comma."""
    if isinstance(value, bool) or not _DECIMAL.fullmatch(text := str(value).strip()):
        return float(text.replace(",", "")) if _GROUPED.fullmatch(text := str(value)) else None
    number = float(text.replace(",", "" if _GROUPED.fullmatch(text) else "."))
    return number if math.isfinite(number) else None


def parsed(value: object) -> Any:
    """A list or an object from its text, in JSON or as pandas writes it. Else the value itself."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    for parse in (json.loads, ast.literal_eval):
        try:
            return parse(value.strip())
        except (ValueError, SyntaxError, TypeError, RecursionError):
            continue
    return value


def list_in(record: Record, column: str) -> list[Any]:
    value = parsed(record.get(column))
    if not isinstance(value, list):
        raise RowError(f'{column} must be a list, written in JSON as ["...", "..."].')
    return value


def without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_nulls(item) for key, item in value.items() if item is not None}
    return [without_nulls(item) for item in value] if isinstance(value, list) else value

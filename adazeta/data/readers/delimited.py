"""CSV and its relatives: finding the separator and the quoting from the text itself."""

from __future__ import annotations

import contextlib
import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

from adazeta.data.readers.table import Table, check_row_count, from_grid, header_index, is_blank
from adazeta.errors import InputError

_SEPARATORS = ",\t;|"
_SAMPLE = 1 << 18  # characters that the separator is chosen from


@contextlib.contextmanager
def cells_of_any_size() -> Iterator[None]:
    previous = csv.field_size_limit(2**31 - 1)  # the module has no limit per reader
    try:
        yield
    finally:
        csv.field_size_limit(previous)


def delimited_rows(
    name: str, text: str | Iterable[str], separator: str, strict: bool
) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline="") if isinstance(text, str) else text
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, row {line}: a double quote opens a cell and does not close it properly. "
            'Inside a quoted cell, write each " as "".'
        ) from None


def _first_rows(text: str, separator: str) -> list[list[str]]:
    rows = (row for _, row in delimited_rows("", text[:_SAMPLE], separator, strict=False))
    return list(islice((row for row in rows if not all(map(is_blank, row))), 50)) or [[]]


@cells_of_any_size()
def is_table(text: str, hints: Collection[str]) -> bool:
    """Whether a .txt file has columns, and is not lines of prose."""
    for separator in _SEPARATORS:
        top = _first_rows(text, separator)
        index, known = header_index(top, hints)
        header, below = top[index], top[index + 1 :]
        if len(header) == 1:
            fits = known > 0 and index == 0
        else:
            regular = sum(len(row) == len(header) for row in below) >= 0.8 * len(below)
            names = known > 0 and all(len(cell.split()) <= 4 for cell in header)
            fits = regular and (names or (separator == "\t" and all(header)))
        if fits:
            return True
    return False


def choose_separator(text: str, hints: Collection[str]) -> tuple[str, int]:
    """The one that finds most known names in a header, then most columns; and that width."""
    merits = {}
    for separator in _SEPARATORS:
        top = _first_rows(text, separator)
        index, known = header_index(top, hints)
        width = len(top[index])
        merits[separator] = known, width > 1 and sum(len(row) == width for row in top), width
    best = max(merits, key=merits.__getitem__)
    return best, merits[best][2]


def _unquoted_rows(text: str, separator: str | None) -> list[tuple[int, list[str]]]:
    lines = re.split("\r\n|\r|\n", text)
    return [(i, line.split(separator) if separator else [line]) for i, line in enumerate(lines, 1)]


@cells_of_any_size()
def read_delimited(name: str, text: str, hints: Collection[str]) -> Table:
    if (fence := re.match(r"\s*```\w*", text)) and text.rstrip().endswith("\n```"):  # from a chat
        text = "\n" * fence[0].count("\n") + text.rstrip()[fence.end() : -3]
    separator, width = choose_separator(text, hints)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own first line
        separator, text = declared[1], text[declared.end() :]
    if not any(mark in text for mark in ('"', "\n\n", "\n\r")):  # a line is a row: refuse at once
        check_row_count(name, text.count("\n") - 1)
    if separator != "\t" and width > 1:
        return from_grid(name, delimited_rows(name, text, separator, strict=True), hints)
    # Tab-separated files and plain lists often have no quoting: a quote there is part of the text.
    unquoted = _unquoted_rows(text, separator if width > 1 else None)
    try:
        table = from_grid(name, delimited_rows(name, text, separator, strict=True), hints)
    except InputError:
        return from_grid(name, unquoted, hints)
    lines = [row for number, row in unquoted if number >= table.numbers[0] and "".join(row).strip()]
    swallowed = len(lines) > len(table.records) and all(len(row) == width > 1 for row in lines)
    return from_grid(name, unquoted, hints) if swallowed else table

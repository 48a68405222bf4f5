"""Rows as they were read, whatever the file's format, and the limits on them."""

from __future__ import annotations

import contextlib
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

from adazeta.errors import InputError, first_line

MAX_FILE_BYTES = 2 << 30
MAX_ROWS = 5_000_000
MAX_LABELS = 1_000
MAX_TEXT = 1_000_000  # characters of a cell or a message, unless it is a document of plain text

Record = dict[str, Any]
_INVISIBLE = re.compile("[\ufeff\u200b\u2060]")
_HEADER_SEARCH = 50  # rows
_SAMPLE = 4_000  # rows


def fold(name: object) -> str:
    """A header or a label, without what people do not see as a difference."""
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", str(name)))
    return " ".join(text.split()).lower()


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value or value.isspace()
    return value is None or (isinstance(value, float) and math.isnan(value))


def quoted(value: object) -> str:
    text = " ".join(str(value).split())
    return f'"{text[:57]}..."' if len(text) > 60 else f'"{text}"'


def listed(names: Collection[str]) -> str:
    shown = ", ".join(name[:40] for name in islice(names, 12))
    return shown + (f" and {len(names) - 12} more" if len(names) > 12 else "")


class RowError(Exception):
    """What is wrong with one row. Table.fail adds where it is."""


class EmptyCell(RowError):
    def __init__(self, column: str) -> None:
        super().__init__(f"{column} is empty")


def cell_text(record: Record, column: str, limit: int = MAX_TEXT) -> str:
    """A cell as text; a blank one is empty."""
    value = record.get(column)
    if is_blank(value):
        return ""
    if isinstance(value, list | dict | bytes):
        raise RowError(f"{column} holds {type(value).__name__} data, where text is needed.")
    if len(text := str(value)) > limit:
        raise RowError(
            f"{column} has {len(text):,} characters, and the limit is {limit:,}. Shorten it."
        )
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        if re.search("[\ud800-\udfff]", text):
            raise RowError(f"{column} holds half of a Unicode character. Fix or remove it.")
        text = unicodedata.normalize("NFC", text)
    return text


@dataclass
class Table:
    name: str
    columns: list[str]  # folded
    numbers: list[int]  # each record's row, as an editor or a spreadsheet counts it
    records: list[Record]
    label_names: dict[str, list[str]] = field(default_factory=dict)  # of columns of class numbers
    # Of a folder of shards: each file's name, and what was added to the numbers of its rows.
    shards: list[tuple[str, int]] = field(default_factory=list)
    spellings: dict[str, str] = field(default_factory=dict)  # the columns' names in the file
    padded: bool = False  # whether nested objects have a null for each key that any other has
    is_part: bool = False  # whether its file has more rows, which are read later
    size: int = 0  # what its file unpacks to, in bytes

    def __iter__(self) -> Iterator[tuple[int, Record]]:
        return zip(self.numbers, self.records, strict=True)

    def fail(self, number: int, cause: object) -> InputError:
        name, before = next((s for s in reversed(self.shards) if s[1] < number), (self.name, 0))
        return InputError(f"{name}, row {number - before}: {cause}")

    def sample(self, column: str) -> list[Any]:
        """A column's cells in rows from all over the table: enough to tell what it holds."""
        return [record.get(column) for record in self.records[:: len(self.records) // _SAMPLE + 1]]

    def require(self, columns: Iterable[str], way_out: str) -> None:
        for column in columns:
            if column not in self.columns:
                raise InputError(
                    f'{self.name} has no column "{column}", only {listed(self.columns)}. {way_out}'
                )


def check_size(name: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        limit = MAX_FILE_BYTES >> 30
        raise InputError(f"{name} holds more than {limit} GiB, the limit. Use a sample of it.")


@contextlib.contextmanager
def explaining_damage(name: str, kind: str) -> Iterator[None]:
    """The format libraries raise errors of many types for a bad file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{name} is cut short, or is not {kind}: {first_line(error)}") from None


def check_row_count(name: str, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{name} has more than {MAX_ROWS:,} rows, the limit. Use a sample of it.")


def from_records(name: str, numbered: Iterable[tuple[int, object]]) -> Table:
    table, folded = Table(name, [], [], []), dict[object, str]()
    for number, record in numbered:
        if not isinstance(record, dict):
            raise table.fail(number, f"expected an object with named fields, not {quoted(record)}.")
        if all(map(is_blank, record.values())):
            continue
        if not record.keys() <= folded.keys():
            folded |= {key: fold(key) for key in record}
        cells = {folded[key]: value for key, value in record.items()}
        if len(cells) < len(record):
            raise table.fail(number, f"two of the fields {listed(record)} have the same name.")
        table.numbers.append(number)
        table.records.append(cells)
        # A format may store a text once, and have any number of cells refer to it.
        table.size += sum([len(value) for value in cells.values() if type(value) is str])
        check_size(name, table.size)
        check_row_count(name, len(table.records))
    if not table.records:
        raise InputError(f"{name} has no rows.")
    table.spellings = {name: str(key) for key, name in folded.items()}
    table.columns = list(table.spellings)
    return table


def header_index(rows: Sequence[Sequence[Any]], hints: Collection[str]) -> tuple[int, int]:
    """Which of the first rows is the header, below any title; and how many `hints` it holds."""
    names = [[fold(cell) for cell in row if not is_blank(cell)] for row in rows[:_HEADER_SEARCH]]
    usual = Counter(map(len, names)).most_common(1)[0][0]
    matches = [sum(name in hints for name in row) for row in names]
    wide = [i for i, row in enumerate(names) if len(row) >= usual]
    named = [i for i, count in enumerate(matches) if count]
    index = next((i for i in named if i in wide), (named or wide)[0])
    return index, matches[index]


def from_grid(
    name: str, numbered: Iterable[tuple[int, Sequence[Any]]], hints: Collection[str]
) -> Table:
    """A table from the rows of a sheet or a delimited file."""
    spellings, records = grid_records(name, numbered, hints)
    return replace(from_records(name, records), spellings=spellings)


def grid_records(
    name: str, numbered: Iterable[tuple[int, Sequence[Any]]], hints: Collection[str]
) -> tuple[dict[str, str], Iterator[tuple[int, Record]]]:
    """Find the header. Returns each column's name as it has it, and the records below it."""
    filled = ((number, row) for number, row in numbered if not all(map(is_blank, row)))
    top = list(islice(filled, _HEADER_SEARCH))
    if not top:
        raise InputError(f"{name} has no rows.")
    index, _ = header_index([row for _, row in top], hints)
    header_number, header = top[index]
    columns = ["" if is_blank(cell) else fold(cell) for cell in header]
    for column, count in Counter(filter(None, columns)).items():
        if count > 1:
            raise InputError(f'{name}, row {header_number}: two columns are named "{column}".')

    def records() -> Iterator[tuple[int, Record]]:
        for number, row in chain(top[index + 1 :], filled):
            if not all(map(is_blank, row[len(columns) :])):
                raise InputError(
                    f"{name}, row {number}: {len(row)} cells, but the header has {len(columns)}. "
                    "Put text that holds the separator in double quotes."
                )
            if row != header or len(columns) == 1:  # files that were joined repeat their header
                cells = chain(row, [None] * (len(columns) - len(row)))
                yield number, {c: value for c, value in zip(columns, cells, strict=False) if c}

    pairs = zip(columns, header, strict=True)
    return {column: str(cell).strip() for column, cell in pairs if column}, records()

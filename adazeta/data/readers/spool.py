"""A large file in parts, which wait in a temporary file, so that memory does not grow with it."""

from __future__ import annotations

import gzip
import hashlib
import json
import pickle
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import IO

from adazeta.data.readers.arrow import from_batches
from adazeta.data.readers.delimited import cells_of_any_size, choose_separator, delimited_rows
from adazeta.data.readers.layouts import flattened
from adazeta.data.readers.table import Table, check_row_count, from_records, grid_records
from adazeta.runtime.files import starts_with

LARGE_FILE = 1 << 20  # bytes. A smaller one is read whole.
PART = 4096  # rows
_HEAD = 1 << 18  # characters


def _cut(name: str, numbered: Iterable[tuple[int, object]]) -> Iterator[Table]:
    rest = iter(numbered)
    while part := list(islice(rest, PART)):
        yield from_records(name, part)


def _plain_lines(lines: Iterable[str], refused: str) -> Iterator[str]:
    for line in lines:
        if any(mark in line for mark in refused) or line.startswith(("```", "sep=", '"sep=')):
            raise ValueError("only the reader of whole files knows what this means")
        yield line


def _parquet_parts(path: Path) -> Iterator[Table]:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_row_count(str(path), file.metadata.num_rows)
        first = 1
        for batch in file.iter_batches(PART, use_threads=False):
            yield from_batches(str(path), [batch], file.schema_arrow, first)
            first += batch.num_rows


def file_parts(path: Path, hints: Collection[str], encoding: str | None) -> Iterator[Table]:
    """Read regular Parquet, JSON Lines, CSV or TSV as a stream. Anything else is a ValueError."""
    if starts_with(path, b"PAR1"):
        yield from _parquet_parts(path)
        return
    name, suffixes = str(path), set(map(str.lower, path.suffixes[-2:]))
    opened = gzip.open if starts_with(path, rb"\x1f\x8b") else open
    with opened(path, "rt", encoding=encoding or "utf-8", newline="") as file, cells_of_any_size():
        head = (file.read(_HEAD) + file.readline()).lstrip("\ufeff")
        file.seek(0)
        lines: Iterator[str] = chain([file.readline().lstrip("\ufeff")], file)
        if head.startswith('{"'):
            numbered = enumerate(lines, 1)
            yield from _cut(name, ((n, json.loads(line)) for n, line in numbered if line.strip()))
        elif suffixes & {".csv", ".tsv"} and not head.lstrip().startswith(("[", "{")):
            separator, width = choose_separator(head, hints)
            may_be_unquoted = separator == "\t" or width == 1
            lines = _plain_lines(lines, "\0\x1a" + '"' * may_be_unquoted)
            rows = delimited_rows(name, lines, separator, strict=True)
            spellings, records = grid_records(name, rows, hints)
            yield from (replace(part, spellings=spellings) for part in _cut(name, records))
        else:
            raise ValueError("this format is read whole")


def digest_of(parts: Iterable[Table]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        for record in part.records:
            digest.update(ascii(record).encode())
    return digest.hexdigest()


class Spool:
    """A table's parts, which can be gone through again and again. Each has all the columns."""

    def __init__(self, parts: Iterable[Table], file: IO[bytes]) -> None:
        """`file` is private and empty."""
        self._file, self._places, self._spellings = file, list[int](), dict[str, str]()
        count = 0
        for part in map(flattened, parts):
            check_row_count(part.name, count := count + len(part.records))
            self._places.append(file.tell())
            self._spellings |= {column: part.spellings[column] for column in part.columns}
            pickle.dump(part, file)
        if not count:
            raise ValueError("it has no rows")

    def __iter__(self) -> Iterator[Table]:
        whole = {"columns": list(self._spellings), "spellings": self._spellings}
        for place in self._places:
            self._file.seek(place)
            yield replace(pickle.load(self._file), is_part=len(self._places) > 1, **whole)

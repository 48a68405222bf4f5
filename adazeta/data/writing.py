"""Writing records so that text stays text."""

from __future__ import annotations

import contextlib
import csv
import json
import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from adazeta.data.readers.table import Record, is_blank
from adazeta.errors import InputError
from adazeta.runtime.files import replacing

_SUFFIXES = (".csv", ".tsv", ".jsonl", ".json")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[+-]?(\d+([.,]\d+)*\.?|\.\d+)([eE][+-]?\d+)?%?\s*")


def check_writable(path: Path, source: object = None) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--output {path} must end in one of {', '.join(_SUFFIXES)}.")
    if os.path.isdir(path):
        raise InputError(f"--output {path} is a folder. Name a file.")
    if (
        isinstance(source, str)
        and os.path.exists(path)
        and Path(source).exists()
        and path.samefile(source)
    ):
        raise InputError(f"--output {path} is the input file. Choose another name.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--output {path} cannot be written: {error.strerror}.") from None


def holds_predictions(path: Path) -> bool:
    """Whether it is as `predict` writes one, with its columns last."""
    with contextlib.suppress(ValueError, OSError, csv.Error), path.open(encoding="utf-8") as file:
        if (suffix := path.suffix.lower()) in (".csv", ".tsv"):
            columns = next(csv.reader(file, delimiter="," if suffix == ".csv" else "\t"), [])
        else:
            line = file.readline()
            line = file.readline() if line == "[\n" else line
            record = json.loads(line.rstrip().removesuffix(","))
            columns = list(record) if isinstance(record, dict) else []
        columns = columns[:-1] if columns[-1:] == ["cut"] else columns
        return columns[-1:] == ["prediction"] or columns[-2:] == ["prediction", "probability"]
    return False


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)


def _cell(value: Any) -> str:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    text = (
        _as_json(value) if isinstance(value, list | dict) else "" if value is None else str(value)
    )
    formula = isinstance(value, str) and _FORMULA.match(text) and not _NUMBER.fullmatch(text)
    return f"'{text}" if formula else text


def write_records(path: Path, records: Iterable[Record], last: Collection[str] = ()) -> None:
    """In a table, the `last` columns follow those that only later records have. The records are
    gone through twice.
    """
    suffix = path.suffix.lower()
    with (
        replacing(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        if suffix in (".csv", ".tsv"):
            columns = list(dict.fromkeys(column for record in records for column in record))
            columns.sort(key=lambda column: column in last)
            writer = csv.writer(file, delimiter="," if suffix == ".csv" else "\t")
            writer.writerow(map(_cell, columns))
            writer.writerows([_cell(record.get(c)) for c in columns] for record in records)
            return
        lines = (
            _as_json({c: None if isinstance(v, float) and is_blank(v) else v for c, v in r.items()})
            for r in records
        )
        if suffix == ".json":
            file.write("[\n")
            file.writelines(",\n" * bool(at) + line for at, line in enumerate(lines))
            file.write("\n]\n")
        else:
            file.writelines(f"{line}\n" for line in lines)

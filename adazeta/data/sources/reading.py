"""The one place that reads data: files of every format, hub datasets and objects in memory."""

from __future__ import annotations

import contextlib
import gzip
import io
import json
import logging
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from adazeta.data.sources.decoding import decode
from adazeta.data.sources.delimited import read_delimited
from adazeta.data.sources.table import (
    MAX_FILE_BYTES,
    Table,
    check_row_count,
    from_grid,
    from_records,
    header_index,
    is_blank,
    listed,
)
from adazeta.errors import InputError, first_line, libraries_quiet

logger = logging.getLogger(__name__)

_FILE_NAME = re.compile(r".*\.(csv|tsv|txt|jsonl?|ndjson|parquet|xlsx?|gz)|[./~].*", re.IGNORECASE)
_HUB_NAME = re.compile(r"([\w.-]+(?:/[\w.-]+)?)(?::([\w.-]+))?(?:@(\w+))?")


def _check_size(name: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        limit = MAX_FILE_BYTES >> 30
        raise InputError(f"{name} holds more than {limit} GiB, the limit. Use a sample of it.")


@contextlib.contextmanager
def _damage_named(name: str, kind: str) -> Iterator[None]:
    """The format libraries raise errors of many types for a bad file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{name} is cut short, or is not {kind}: {first_line(error)}") from None


def _json_values(name: str, text: str) -> Iterator[tuple[int, Any]]:
    """Each value in the text, with its line. JSON Lines has many, and a JSON document one."""
    decoder, space = json.JSONDecoder(), re.compile(r"[\s\ufeff]*")
    at, counted, line = 0, 0, 1
    while (gap := space.match(text, at)) and gap.end() < len(text):
        line, counted = line + text.count("\n", counted, gap.end()), gap.end()
        try:
            value, at = decoder.raw_decode(text, gap.end())
        except (ValueError, RecursionError) as error:
            one_per_line = text[counted] == "{" and text[counted + 1 : counted + 2] not in "\r\n"
            row = line if one_per_line else getattr(error, "lineno", line)
            cause = getattr(error, "msg", first_line(error))
            raise InputError(f"{name}, row {row}: this is not valid JSON ({cause}).") from None
        yield line, value


def _read_json(name: str, text: str) -> Table:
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


def _read_parquet(name: str, data: bytes) -> Table:
    from pyarrow import parquet

    with _damage_named(name, "a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(data))
        check_row_count(name, file.metadata.num_rows)
        rows = (row for batch in file.iter_batches() for row in batch.to_pylist())
        return from_records(name, enumerate(rows, 1))


def _read_workbook(name: str, data: bytes, hints: Collection[str]) -> Table:
    import openpyxl
    from openpyxl.utils.escape import unescape

    def rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
        sheet.reset_dimensions()  # some writers state them wrongly
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            if not all(map(is_blank, row)):
                yield number, [unescape(cell) if isinstance(cell, str) else cell for cell in row]

    with _damage_named(name, "an xlsx workbook"), warnings.catch_warnings(action="ignore"):
        _check_size(name, sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        tops = {sheet: [row for _, row in islice(rows(sheet), 50)] for sheet in visible}
        known = {sheet: header_index(top, hints)[1] for sheet, top in tops.items() if top}
        best = [sheet for sheet, count in known.items() if count == max(known.values())]
        if len(best) > 1:
            raise InputError(
                f"{name} has several sheets that could hold the rows: "
                f"{listed([sheet.title for sheet in best])}. Save the one you mean on its own."
            )
        return from_grid(name, rows(best[0]) if best else (), hints)


def _read_file(path: Path, hints: Collection[str], encoding: str | None) -> Table:
    name = str(path)
    try:
        _check_size(name, path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}.") from None
    if data.startswith(b"\x1f\x8b"):
        with _damage_named(name, "a gzip file"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
        _check_size(name, len(data))
    if data.startswith(b"PAR1"):
        return _read_parquet(name, data)
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(name, data, hints)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    text = decode(name, data, encoding)
    del data
    if {".json", ".jsonl", ".ndjson"} & set(map(str.lower, path.suffixes[-2:])) or re.match(
        r'\s*(\[\s*)?\{\s*"', text
    ):
        return _read_json(name, text)
    return read_delimited(name, text, hints)


def _from_dataset(name: str, dataset: Any) -> Table:
    if hasattr(dataset, "__len__"):
        check_row_count(name, len(dataset))
    if hasattr(dataset, "with_format"):
        dataset = dataset.with_format(None)
    table = from_records(name, enumerate(dataset, 1))
    for column, feature in (getattr(dataset, "features", None) or {}).items():
        if names := getattr(feature, "names", None):  # a ClassLabel: the words beat the numbers
            table.label_names[column.lower()] = list(names)
    return table


def _hides_labels(table: Table) -> bool:
    """Many a test split has -1, or nothing, in place of every label."""
    columns = {"label", "answer", "answers", *table.label_names} & set(table.columns)
    hidden: tuple[object, ...] = (-1, "", None, [])
    return any(all(record.get(c) in hidden for record in table.records) for c in columns)


def _read_hub(source: str, splits: Sequence[str]) -> Table:
    match = _HUB_NAME.fullmatch(source)
    if match is None or _FILE_NAME.fullmatch(source):
        raise InputError(f"{source} does not exist.")
    import datasets

    splits = [match[3]] if match[3] else splits
    failures, unlabelled = list[str](), list[Table]()
    for split in splits:
        try:
            with libraries_quiet():
                dataset = datasets.load_dataset(match[1], match[2], split=split)
        except Exception as error:
            failures.append(first_line(error))
            if isinstance(error, ValueError) and "split" in str(error).lower():
                continue
            unlabelled.clear()  # a fault of the network must not choose the split
            break
        table = _from_dataset(source, dataset)
        if not _hides_labels(table):
            logger.info("%s: reading its %s split.", source, split)
            return table
        unlabelled.append(table)
    if unlabelled:
        return unlabelled[0]
    raise InputError(
        f"{source} is not a file here, and did not load from the hub: {failures[-1]} "
        "Check the name and the network, or give a file."
    )


def read_table(
    source: Any,
    hints: Collection[str] = (),
    encoding: str | None = None,
    splits: Sequence[str] = ("train",),
) -> Table:
    """Read a path, a hub name as `id[:config][@split]`, a `datasets.Dataset` or a list of dicts.

    `hints` are column names that tell a header from a title above it. Of a hub dataset, the
    first of `splits` that it has, with labels, is read.
    """
    if isinstance(source, str):
        path = Path(source).expanduser()
        return _read_file(path, hints, encoding) if path.exists() else _read_hub(source, splits)
    if isinstance(source, dict):
        raise InputError(f"Give one split of the dataset, not all of {listed(source)}.")
    if not hasattr(source, "__iter__") and not hasattr(source, "__getitem__"):
        raise InputError(f"Data must be a path, a hub name or a Dataset, not {source!r}.")
    return _from_dataset("the dataset", source)

"""One file of any format. Its content says which, before its name does."""

from __future__ import annotations

import gzip
import re
from collections.abc import Collection
from pathlib import Path

from adazeta.data.sources.arrow import is_arrow, read_arrow, read_parquet
from adazeta.data.sources.decoding import decode
from adazeta.data.sources.delimited import is_table, read_delimited
from adazeta.data.sources.json_text import read_json
from adazeta.data.sources.table import (
    MAX_FILE_BYTES,
    Table,
    check_size,
    damage_named,
    from_records,
)
from adazeta.data.sources.workbook import read_workbook
from adazeta.errors import InputError
from adazeta.runtime.files import starts_with


def _read_lines(name: str, text: str) -> Table:
    lines = re.split("\r\n|\r|\n", text)
    return from_records(name, enumerate(({"text": line} for line in lines), 1))


def unpacked_size(path: Path) -> int:
    """Of a gzip file, as far as the limit, and with none of it held. Of any other, its own."""
    if not starts_with(path, rb"\x1f\x8b"):
        return path.stat().st_size
    with damage_named(str(path), "a gzip file"), gzip.open(path) as file:
        return file.seek(MAX_FILE_BYTES + 1)


def read_file(path: Path, hints: Collection[str], encoding: str | None) -> Table:
    name = str(path)
    try:
        check_size(name, path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}.") from None
    if data.startswith(b"\x1f\x8b"):
        check_size(name, unpacked_size(path))
        data = gzip.decompress(data)
    if data.startswith(b"PAR1"):
        return read_parquet(name, data)
    if is_arrow(data):
        return read_arrow(name, data)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(name, data, hints)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    text = decode(name, data, encoding)
    del data
    suffixes = set(map(str.lower, path.suffixes[-2:]))
    if suffixes & {".json", ".jsonl", ".ndjson"} or re.match(
        r'\s*(```\w*\s*)?(\[\s*)?\{\s*"', text
    ):
        return read_json(name, text)
    if suffixes & {".txt", ".text"} and not is_table(text, hints):
        return _read_lines(name, text)
    return read_delimited(name, text, hints)

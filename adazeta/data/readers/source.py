"""Reading a source of data: a file, a folder of shards, a hub dataset or an object in memory. A
file's content decides its format before its name does.
"""

from __future__ import annotations

import gzip
import json
import logging
import re
from collections.abc import Collection, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

from adazeta.data.readers.arrow import from_dataset, is_arrow, read_arrow, read_parquet
from adazeta.data.readers.delimited import is_table, read_delimited
from adazeta.data.readers.json_text import read_json
from adazeta.data.readers.table import (
    MAX_FILE_BYTES,
    Table,
    check_row_count,
    check_size,
    explaining_damage,
    from_records,
    listed,
)
from adazeta.data.readers.workbook import read_workbook
from adazeta.errors import InputError, first_line, libraries_quiet
from adazeta.runtime.files import starts_with

logger = logging.getLogger(__name__)

_USUAL = (
    "cp1252 (Western Europe and the Americas), cp1250 (Central Europe), cp1251 (Cyrillic), cp1254 "
    "(Turkish), cp1257 (Baltic), mac_roman, cp932 (Japanese) or gb18030 (Chinese)"
)

_DATA_FILE = re.compile(r".*\.(csv|tsv|txt|jsonl?|ndjson|parquet|arrow|xlsx)(\.gz)?", re.IGNORECASE)
_NOT_DATA = re.compile(
    r"(state|dataset_(infos?|dict))\.json|cache-.*\.arrow|(readme|licen[sc]e)\.txt", re.IGNORECASE
)
_MARKDOWN = {".md", ".markdown", ".mdx", ".rst"}
_SPLIT = re.compile(r"(?<![a-z])(train(?:ing)?|validation|valid|val|dev|eval|test)(?![a-z])")

_FILE_NAME = re.compile(
    r".*\.(csv|tsv|txt|md|jsonl?|ndjson|parquet|arrow|xlsx?|gz)|[./~].*", re.IGNORECASE
)
_HUB_NAME = re.compile(r"([\w.-]+(?:/[\w.-]+)?)(?::([\w.-]+))?(?:@(\w+))?")


def decode(name: str, data: bytes, encoding: str | None) -> str:
    """`encoding` is for a file with no sign of being Unicode. A code page is never guessed."""
    detected = json.detect_encoding(data)
    chosen = encoding if encoding and detected == "utf-8" else detected
    if chosen == "utf-8" and b"\0" in data[:4096]:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(
            f"{name} is not text: line {line} has a NUL byte. Remove it, or give a CSV, TSV, JSON, "
            "Parquet or xlsx file."
        )
    try:
        return data.decode(chosen).lstrip("\ufeff").rstrip("\x1a\0")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, row {line}: byte 0x{data[error.start]:02x} is not valid {chosen.upper()}. "
            f"Save the file as UTF-8, or name its encoding with --encoding, such as "
            f"{_USUAL}."
        ) from None


def _read_lines(name: str, text: str) -> Table:
    lines = re.split("\r\n|\r|\n", text)
    return from_records(name, enumerate(({"text": line} for line in lines), 1))


def unpacked_size(path: Path) -> int:
    """Measure a gzip file's content up to the limit, without holding it. Of any other, its own."""
    if not starts_with(path, rb"\x1f\x8b"):
        return path.stat().st_size
    with explaining_damage(str(path), "a gzip file"), gzip.open(path) as file:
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
    if suffixes & _MARKDOWN:
        return from_records(name, [(1, {"text": text})])
    if suffixes & {".json", ".jsonl", ".ndjson"} or re.match(
        r'\s*(```\w*\s*)?(\[\s*)?\{\s*"', text
    ):
        return read_json(name, text)
    if suffixes & {".txt", ".text"} and not is_table(text, hints):
        return _read_lines(name, text)
    return read_delimited(name, text, hints)


def _split_of(path: Path) -> str | None:
    """The split that a file's name, or its folder's, gives it."""
    if not (names := _SPLIT.findall(path.as_posix().lower())):
        return None
    return {"tr": "train", "te": "test"}.get(names[0][:2], "validation")


def _visible_files(folder: Path) -> list[Path]:
    files = [path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file()]
    return [path for path in files if not any(p.startswith((".", "~$")) for p in path.parts)]


def _data_files(files: Sequence[Path]) -> list[Path]:
    return [p for p in files if _DATA_FILE.fullmatch(p.name) and not _NOT_DATA.fullmatch(p.name)]


def read_documents(folder: Path, hints: Collection[str], encoding: str | None) -> Table | None:
    """Make a row of each Markdown or text file. None if the folder holds tables, or splits."""
    data = _data_files(visible := _visible_files(folder))
    texts = [path for path in data if path.suffix.lower() == ".txt"]
    pages = [path for path in visible if path.suffix.lower() in _MARKDOWN]
    if all(path.stem.upper() in ("README", "LICENSE") for path in pages) and data:
        if texts != data or all(_SPLIT.match(path.name.lower()) for path in texts):
            return None
    elif len(data) - len(texts) >= len(pages):
        return None
    if not (files := sorted([*pages, *texts])):
        return None
    check_size(str(folder), sum((folder / path).stat().st_size for path in files))
    read = {p: decode(str(folder / p), (folder / p).read_bytes(), encoding) for p in files}
    if texts and all(is_table(read[path], hints) for path in texts):
        return None
    if others := [str(path) for path in data if path not in texts]:
        logger.warning("%s: reading its documents, and not %s.", folder, listed(others))
    filled = [path for path in files if read[path].strip()]
    records = ({"file": path.as_posix(), "text": read[path]} for path in filled)
    table = from_records(str(folder), enumerate(records, 1))
    table.shards = [(str(folder / path), before) for before, path in enumerate(filled)]
    return table


def _shards(folder: Path, splits: Sequence[str]) -> list[Path]:
    if not (files := _data_files(_visible_files(folder))):
        raise InputError(
            f"{folder} holds no CSV, TSV, text, Markdown, JSON, Parquet, Arrow or xlsx files."
        )
    found = {split or "unnamed" for split in map(_split_of, files)}
    if len(found) > 1:
        wanted = next((split for split in splits if split in found), None)
        if wanted is None:
            raise InputError(
                f"{folder} has no {splits[0]} split, only {listed(sorted(found))}. Name a file."
            )
        files = [path for path in files if _split_of(path) == wanted]
        logger.info("%s: reading its %s split.", folder, wanted)
    if len(parents := {str(path.parent) for path in files}) > 1 and len(found) > 1:
        raise InputError(f"{folder} has that split in each of {listed(sorted(parents))}. Name one.")
    return [folder / path for path in files]


def read_folder(
    folder: Path, hints: Collection[str], encoding: str | None, splits: Sequence[str]
) -> Table:
    """Read a folder's files, in the order of their names. If they are of several splits, the first
    of `splits` is read.
    """
    shards = _shards(folder, splits)
    for size in accumulate(map(unpacked_size, shards)):
        check_size(str(folder), size)
    table = Table(str(folder), [], [], [])
    for path in shards:
        part, before = read_file(path, hints, encoding), max(table.numbers[-1:], default=0)
        if table.records:
            _require_alike(table, part)
        table.shards.append((part.name, before))
        table.numbers += [before + number for number in part.numbers]
        table.records += part.records
        table.columns = list(dict.fromkeys([*table.columns, *part.columns]))
        table.label_names |= part.label_names
        table.spellings |= part.spellings
        table.padded |= part.padded
        table.size += part.size
        check_size(table.name, table.size)
        check_row_count(table.name, len(table.records))
    return table


def _require_alike(table: Table, shard: Table) -> None:
    """A shard may lack a column that few rows have."""
    first, ours, theirs = table.shards[0][0], set(table.columns), set(shard.columns)
    if not (ours <= theirs or theirs <= ours):
        raise InputError(
            f"{shard.name} has the columns {listed(shard.columns)}, and {first} has "
            f"{listed(table.columns)}. Keep only the shards of one table in the folder."
        )
    if shard.label_names != table.label_names:
        raise InputError(f"{shard.name} numbers its classes differently from {first}.")


def _hides_labels(table: Table) -> bool:
    """Many a test split has -1, or nothing, in place of every label."""
    columns = {"label", "answer", "answers", *table.label_names} & set(table.columns)
    hidden: tuple[object, ...] = (-1, "", None, [])
    return any(all(record.get(c) in hidden for record in table.records) for c in columns)


def hub_name(source: str) -> re.Match[str] | None:
    """None for a path that exists. Raises if it is neither that, nor could be on the hub."""
    if Path(source).expanduser().exists():
        return None
    match = _HUB_NAME.fullmatch(source)
    if match is None or _FILE_NAME.fullmatch(source):
        raise InputError(f"{source} does not exist.")
    return match


def _read_hub(match: re.Match[str], splits: Sequence[str]) -> Table:
    import datasets

    source = match[0]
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
        table = from_dataset(source, dataset)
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
    documents: bool = True,
) -> Table:
    """Read a path, a hub name as `id[:config][@split]`, a `datasets.Dataset` or a list of dicts.

    `hints` are column names that tell a header from a title above it. Of a hub dataset, the
    first of `splits` that it has, with labels, is read. Without `documents`, a folder's text
    files have a row for each line.
    """
    if isinstance(source, str):
        if named := hub_name(source):
            return _read_hub(named, splits)
        if (path := Path(source).expanduser()).is_dir():
            found = read_documents(path, hints, encoding) if documents else None
            return found or read_folder(path, hints, encoding, splits)
        return read_file(path, hints, encoding)
    if isinstance(source, dict):
        raise InputError(f"Give one split of the dataset, not all of {listed(source)}.")
    if not hasattr(source, "__iter__") and not hasattr(source, "__getitem__"):
        raise InputError(f"Data must be a path, a hub name or a Dataset, not {source!r}.")
    return from_dataset("the dataset", source)

"""A folder of shards, or one that `datasets` has saved."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection, Sequence
from itertools import accumulate
from pathlib import Path

from adazeta.data.sources.files import read_file, unpacked_size
from adazeta.data.sources.table import (
    Table,
    check_row_count,
    check_size,
    listed,
)
from adazeta.errors import InputError

logger = logging.getLogger(__name__)

_DATA_FILE = re.compile(r".*\.(csv|tsv|txt|jsonl?|ndjson|parquet|arrow|xlsx)(\.gz)?", re.IGNORECASE)
_NOT_DATA = re.compile(
    r"(state|dataset_(infos?|dict))\.json|cache-.*\.arrow|(readme|licen[sc]e)\.txt", re.IGNORECASE
)
_SPLIT = re.compile(r"(?<![a-z])(train(?:ing)?|validation|valid|val|dev|eval|test)(?![a-z])")


def _split_of(path: Path) -> str | None:
    """The split that a file's name, or its folder's, gives it."""
    if not (names := _SPLIT.findall(path.as_posix().lower())):
        return None
    return {"tr": "train", "te": "test"}.get(names[0][:2], "validation")


def _shards(folder: Path, splits: Sequence[str]) -> list[Path]:
    files = [
        path.relative_to(folder)
        for path in sorted(folder.rglob("*"))
        if path.is_file() and _DATA_FILE.fullmatch(path.name) and not _NOT_DATA.fullmatch(path.name)
    ]
    files = [path for path in files if not any(p.startswith((".", "~$")) for p in path.parts)]
    if not files:
        raise InputError(f"{folder} holds no CSV, TSV, text, JSON, Parquet, Arrow or xlsx files.")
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
    """Its files in name order. If they are of several splits, the first of `splits` is read."""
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

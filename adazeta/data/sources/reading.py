"""The one place that reads data: files, folders, hub datasets and objects in memory."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from adazeta.data.sources.arrow import from_dataset
from adazeta.data.sources.files import read_file
from adazeta.data.sources.folders import read_folder
from adazeta.data.sources.table import (
    Table,
    listed,
)
from adazeta.errors import InputError, first_line, libraries_quiet

logger = logging.getLogger(__name__)

_FILE_NAME = re.compile(
    r".*\.(csv|tsv|txt|jsonl?|ndjson|parquet|arrow|xlsx?|gz)|[./~].*", re.IGNORECASE
)
_HUB_NAME = re.compile(r"([\w.-]+(?:/[\w.-]+)?)(?::([\w.-]+))?(?:@(\w+))?")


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
) -> Table:
    """Read a path, a hub name as `id[:config][@split]`, a `datasets.Dataset` or a list of dicts.

    `hints` are column names that tell a header from a title above it. Of a hub dataset, the
    first of `splits` that it has, with labels, is read.
    """
    if isinstance(source, str):
        path = Path(source).expanduser()
        if path.is_dir():
            return read_folder(path, hints, encoding, splits)
        return read_file(path, hints, encoding) if path.exists() else _read_hub(source, splits)
    if isinstance(source, dict):
        raise InputError(f"Give one split of the dataset, not all of {listed(source)}.")
    if not hasattr(source, "__iter__") and not hasattr(source, "__getitem__"):
        raise InputError(f"Data must be a path, a hub name or a Dataset, not {source!r}.")
    return from_dataset("the dataset", source)

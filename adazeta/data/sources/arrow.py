"""Parquet and Arrow files, and `datasets` objects, with the names of their class numbers."""

from __future__ import annotations

import io
import json
from collections.abc import Iterable
from typing import Any

from adazeta.data.sources.table import (
    Table,
    check_row_count,
    damage_named,
    fold,
    from_records,
)


def _from_batches(name: str, batches: Iterable[Any], schema: Any) -> Table:
    table = from_records(name, enumerate((row for b in batches for row in b.to_pylist()), 1))
    table.padded = True
    described = json.loads((schema.metadata or {}).get(b"huggingface", "{}"))
    for column, feature in (described.get("info", {}).get("features") or {}).items():
        if isinstance(feature, dict) and feature.get("_type") == "ClassLabel":
            table.label_names[fold(column)] = list(feature["names"])
    return table


def read_parquet(name: str, data: bytes) -> Table:
    from pyarrow import parquet

    with damage_named(name, "a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(data))
        check_row_count(name, file.metadata.num_rows)
        return _from_batches(name, file.iter_batches(), file.schema_arrow)


def is_arrow(data: bytes) -> bool:
    return data.startswith((b"ARROW1", b"\xff\xff\xff\xff"))  # a file, or a stream


def read_arrow(name: str, data: bytes) -> Table:
    from pyarrow import ipc

    with damage_named(name, "an Arrow file"):
        whole = (ipc.open_file if data.startswith(b"ARROW1") else ipc.open_stream)(data).read_all()
        check_row_count(name, whole.num_rows)
        return _from_batches(name, whole.to_batches(), whole.schema)


def from_dataset(name: str, dataset: Any) -> Table:
    if hasattr(dataset, "__len__"):
        check_row_count(name, len(dataset))
    if hasattr(dataset, "with_format"):
        dataset = dataset.with_format(None)
    table = from_records(name, enumerate(dataset, 1))
    table.padded = hasattr(dataset, "features")
    for column, feature in (getattr(dataset, "features", None) or {}).items():
        if names := getattr(feature, "names", None):  # a ClassLabel: the words beat the numbers
            table.label_names[fold(column)] = list(names)
    return table

"""Parquet and Arrow files, and `datasets` objects, with the names of their class numbers."""

from __future__ import annotations

import io
import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from adazeta.data.readers.table import (
    Table,
    check_row_count,
    check_size,
    explaining_damage,
    fold,
    from_records,
)


def _has_json(kind: Any) -> bool:
    return "arrow.json" in str(kind)


def _decoded(value: Any, kind: Any) -> Any:
    """Arrow gives a value of its JSON type as text."""
    if value is None or not _has_json(kind):
        return value
    if isinstance(value, str):
        return json.loads(value)
    if isinstance(value, dict):
        return {key: _decoded(item, kind.field(key).type) for key, item in value.items()}
    return [_decoded(item, kind.value_type) for item in value]


def from_batches(name: str, batches: Iterable[Any], schema: Any, first: int = 1) -> Table:
    records = (row for batch in batches for row in batch.to_pylist())
    kinds = {column.name: column.type for column in schema if _has_json(column.type)}
    decoded = (row | {c: _decoded(row[c], kind) for c, kind in kinds.items()} for row in records)
    table = from_records(name, enumerate(decoded if kinds else records, first))
    table.padded = not kinds  # objects with different keys have that type, where it is in use
    described = json.loads((schema.metadata or {}).get(b"huggingface", "{}"))
    for column, feature in (described.get("info", {}).get("features") or {}).items():
        if isinstance(feature, dict) and feature.get("_type") == "ClassLabel":
            table.label_names[fold(column)] = list(feature["names"])
    return table


def _unpacked_size(values: Any) -> int:
    """Count an Arrow array's bytes, with each reference into a dictionary as a copy."""
    from pyarrow import compute, types

    kind = values.type
    if types.is_dictionary(kind):
        kinds = types.is_string, types.is_large_string, types.is_binary, types.is_large_binary
        if any(is_text(kind.value_type) for is_text in kinds):
            lengths = compute.binary_length(values.dictionary).take(values.indices)
            return int(compute.sum(lengths).as_py() or 0)
    elif types.is_struct(kind):
        return sum(map(_unpacked_size, values.flatten()))
    elif types.is_list(kind) or types.is_large_list(kind):
        return _unpacked_size(values.flatten())
    return int(values.nbytes)


def _check_unpacked(name: str, batches: Iterable[Any]) -> int:
    size = rows = 0
    for batch in batches:
        size, rows = size + sum(map(_unpacked_size, batch.columns)), rows + batch.num_rows
        check_size(name, size)
        check_row_count(name, rows)
    return size


def read_parquet(name: str, data: bytes) -> Table:
    from pyarrow import parquet

    with explaining_damage(name, "a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        check_row_count(name, about.num_rows)
        check_size(
            name, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        )
        texts = [column.path for column in file.schema if column.physical_type == "BYTE_ARRAY"]
        packed = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts)
        size = _check_unpacked(name, packed.iter_batches())
        return replace(from_batches(name, file.iter_batches(), file.schema_arrow), size=size)


def is_arrow(data: bytes) -> bool:
    return data.startswith((b"ARROW1", b"\xff\xff\xff\xff"))  # a file, or a stream


def read_arrow(name: str, data: bytes) -> Table:
    from pyarrow import ipc

    def batches() -> Iterator[Any]:
        if data.startswith(b"ARROW1"):
            file = ipc.open_file(data)
            yield from map(file.get_batch, range(file.num_record_batches))
        else:
            yield from ipc.open_stream(data)

    with explaining_damage(name, "an Arrow file"):
        schema = (ipc.open_file if data.startswith(b"ARROW1") else ipc.open_stream)(data).schema
        size = _check_unpacked(name, batches())
        return replace(from_batches(name, batches(), schema), size=size)


def from_dataset(name: str, dataset: Any) -> Table:
    if hasattr(dataset, "__len__"):
        check_row_count(name, len(dataset))
    if hasattr(dataset, "with_format"):
        dataset = dataset.with_format(None)
    table = from_records(name, enumerate(dataset, 1))
    table.padded = hasattr(dataset, "features") and "Json(" not in str(dataset.features)
    for column, feature in (getattr(dataset, "features", None) or {}).items():
        if names := getattr(feature, "names", None):  # a ClassLabel: the words beat the numbers
            table.label_names[fold(column)] = list(names)
    return table

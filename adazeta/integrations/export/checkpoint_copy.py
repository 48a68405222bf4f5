"""A copy of a checkpoint's safetensors files in which some tensors differ, a tensor at a time.

Its names, shards and other tensors stay as they are, also those that the loaded model has not read.
"""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor

from adazeta.models.conversion import FLOAT_TYPES
from adazeta.runtime.memory import release_pages

Change = Callable[[Tensor], Tensor]


def _header(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        header: dict[str, Any] = json.loads(file.read(int.from_bytes(file.read(8), "little")))
    return header


class Checkpoint:
    def __init__(self, files: Sequence[Path]) -> None:
        self._headers = {path: _header(path) for path in files}
        self._by_shape: dict[tuple[int, ...], list[tuple[Path, str]]] = defaultdict(list)
        for path, header in self._headers.items():
            for key in header.keys() - {"__metadata__"}:
                self._by_shape[tuple(header[key]["shape"])].append((path, key))

    def key_of(self, name: str, tensor: Tensor, is_unchanged: bool) -> str | None:
        """transformers renames tensors as it loads them. So this is the one whose name ends most
        like `name`, among those that could be it. None if there is no such one, or several.
        """

        def likeness(key: str) -> int:
            pairs = zip(key.split(".")[::-1], name.split(".")[::-1], strict=False)
            return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))

        def could_be(path: Path, key: str) -> bool:
            if not is_unchanged:
                return likeness(key) >= min(key.count("."), name.count("."), 3) + 1
            with safetensors.safe_open(path, "pt") as file:
                return bool(file.get_slice(key)[-1:].to(tensor).equal(tensor[-1:]))

        by_likeness: dict[int, list[tuple[Path, str]]] = defaultdict(list)
        for path, key in self._by_shape[tuple(tensor.shape)]:
            by_likeness[likeness(key)].append((path, key))
        for level in sorted(by_likeness, reverse=True):
            if keys := [key for path, key in by_likeness[level] if could_be(path, key)]:
                return keys[0] if len(keys) == 1 else None
        return None

    def write(
        self, folder: Path, changes: Mapping[str, Change], usual: torch.dtype, dtype: torch.dtype
    ) -> int:
        """Tensors of the `usual` type get `dtype`. Returns the tensors' bytes."""
        return sum(
            _write(path, header, folder, changes, usual, dtype)
            for path, header in self._headers.items()
        )


def _write(
    source: Path,
    header: Mapping[str, Any],
    folder: Path,
    changes: Mapping[str, Change],
    usual: torch.dtype,
    dtype: torch.dtype,
) -> int:
    names = {kind: name for name, kind in FLOAT_TYPES.items()}
    keys = sorted(header.keys() - {"__metadata__"}, key=lambda key: header[key]["data_offsets"])
    entries, end = dict(header), 0
    for key in keys:
        entry, (start, stop) = dict(header[key]), header[key]["data_offsets"]
        size = stop - start
        if entry["dtype"] == names[usual]:
            entry["dtype"], size = names[dtype], math.prod(entry["shape"]) * dtype.itemsize
        entries[key], end = entry | {"data_offsets": [end, end + size]}, end + size
    text = json.dumps(entries, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    with safetensors.safe_open(source, "pt") as stored, (folder / source.name).open("wb") as out:
        out.write(len(text).to_bytes(8, "little") + text)
        for key in keys:
            old = stored.get_tensor(key)
            new = changes[key](old) if key in changes else old
            new = new.to("cpu", dtype if old.dtype == usual else old.dtype).contiguous()
            out.write(new.view(-1).view(torch.uint8).numpy().data)
            release_pages(old)
    return end

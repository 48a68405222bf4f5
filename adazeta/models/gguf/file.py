"""A GGUF file, whole or split: its settings, and its tensors mapped where they lie.

The gguf package's reader makes an array for each token, which takes many seconds and hundreds of
megabytes. This one steps over the vocabulary.
"""

from __future__ import annotations

import math
import mmap
import re
import struct
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adazeta.errors import InputError
from adazeta.kernels.layout import FLOAT_TYPES, GGUF_TYPES
from adazeta.models.gguf import dialect
from adazeta.models.quantized import Blocks

MAGIC, STRING, ALIGNMENT = b"GGUF", 8, 32
PART = re.compile(r"(.*)-\d{5}-of-(\d{5})(\.gguf)", re.IGNORECASE)
MERGED_KEY = "adazeta.merged_adapters"  # in a file that an export has written: their digest

_NUMBERS = dict(zip((0, 1, 2, 3, 4, 5, 6, 7, 10, 11, 12), "BbHhIif?Qqd", strict=True))  # by type
_ARRAY = 9
_KINDS = {kind.number: name for name, kind in GGUF_TYPES.items()}


@dataclass(frozen=True)
class StoredTensor:
    name: str  # as its file spells it
    kind: str
    shape: tuple[int, ...]  # in torch's order
    data: Tensor  # its bytes, which cannot be written to

    @property
    def is_quantized(self) -> bool:
        return self.kind not in FLOAT_TYPES

    def rows(self, start: int, stop: int) -> StoredTensor:
        """Take a part along the first axis."""
        data = self.data.view(self.shape[0], -1)[start:stop]
        return replace(self, shape=(len(data), *self.shape[1:]), data=data.flatten())

    def blocks(self) -> Blocks:
        return Blocks(self.kind, self.shape[-1], self.data.view(*self.shape[:-1] or (1,), -1))

    def floats(self, dtype: torch.dtype | None = None) -> Tensor:
        """A copy in `dtype`, or with None the file's own, if those are floats."""
        if self.is_quantized:
            return self.blocks().weight().rows(slice(None), dtype or torch.float32).view(self.shape)
        own = self.data.view(FLOAT_TYPES[self.kind]).view(self.shape)
        return own.to(dtype, copy=True) if dtype else own


@dataclass(frozen=True)
class Strings:
    """A list of strings, which is read only when it is asked for."""

    mapped: mmap.mmap
    start: int
    count: int

    def read(self) -> list[str]:
        cursor = _Cursor(self.mapped, self.start)
        return [cursor.text() for _ in range(self.count)]


class _Cursor:
    """Raises struct.error at the end of the file."""

    def __init__(self, mapped: mmap.mmap, at: int = 0) -> None:
        self.mapped, self.at = mapped, at

    def numbers(self, layout: str) -> tuple[Any, ...]:
        found = struct.unpack_from(f"<{layout}", self.mapped, self.at)
        self.at += struct.calcsize(f"<{layout}")
        return found

    def text(self) -> str:
        start = self.at + 8
        self.at = start + struct.unpack_from("<Q", self.mapped, self.at)[0]
        if self.at > len(self.mapped):
            raise struct.error
        return self.mapped[start : self.at].decode(errors="replace")

    def value(self, kind: int) -> Any:
        if kind == STRING:
            return self.text()
        if kind != _ARRAY:
            return self.numbers(_NUMBERS[kind])[0]
        kind, count = self.numbers("IQ")
        if kind == _ARRAY:
            return [self.value(kind) for _ in range(count)]
        if kind != STRING:
            return list(self.numbers(f"{count}{_NUMBERS[kind]}"))
        strings = Strings(self.mapped, self.at, count)
        for _ in range(count):
            self.at += 8 + struct.unpack_from("<Q", self.mapped, self.at)[0]
        return strings

    def tensor(self) -> tuple[str, tuple[int, ...], int, int]:
        """Read a tensor's name, shape, type and offset."""
        name, (axes,) = self.text(), self.numbers("I")
        *sizes, kind, offset = self.numbers(f"{axes}QIQ")
        return name, tuple(reversed(sizes)), kind, offset


def _type_name(number: int) -> str:
    import gguf

    return next((kind.name for kind in gguf.GGMLQuantizationType if kind == number), str(number))


def _stored(
    path: Path, name: str, shape: tuple[int, ...], number: int, rest: Tensor
) -> StoredTensor:
    """`rest` is the file from where the tensor starts."""
    if (kind := _KINDS.get(number)) is None:
        raise InputError(
            f"{path}: the tensor {name} has the type {_type_name(number)}, which cannot be read. "
            "Take the model in a type such as Q4_K_M."
        )
    _, weights, block_bytes = GGUF_TYPES[kind]
    if not shape or shape[-1] % weights or 0 in shape:
        raise InputError(f"{path} is damaged: the {kind} tensor {name} has the shape {shape}.")
    size = math.prod(shape) // weights * block_bytes
    if len(rest) < size:
        raise InputError(
            f"{path} is cut short: the tensor {name} needs {size:,} bytes, and only {len(rest):,} "
            "are there. Download or copy it again."
        )
    return StoredTensor(name, kind, shape, rest[:size])


@dataclass(frozen=True)
class Contents:
    """What one file holds, as it holds it."""

    keys: dict[str, Any]
    entries: dict[str, memoryview]  # the bytes of each key with its value
    tensors: list[StoredTensor]

    @classmethod
    def read(cls, path: Path) -> Contents:
        with path.open("rb") as file:
            if file.read(4) != MAGIC:
                raise InputError(f"{path} is not a GGUF file.")
            cursor = _Cursor(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        keys, entries = {}, {}
        try:
            _, version, tensor_count, key_count = cursor.numbers("4sIQQ")
            if version not in (2, 3):
                raise InputError(f"{path} is not in version 2 or 3 of GGUF, or is big-endian.")
            for _ in range(key_count):
                start, key = cursor.at, cursor.text()
                keys[key] = cursor.value(*cursor.numbers("I"))
                entries[key] = memoryview(cursor.mapped)[start : cursor.at]
            listed = [cursor.tensor() for _ in range(tensor_count)]
        except (struct.error, KeyError, OverflowError):
            raise InputError(
                f"{path} is cut short or damaged, before its first tensor. Download or copy it "
                "again."
            ) from None
        with warnings.catch_warnings(action="ignore"):  # that it is read-only
            whole = torch.frombuffer(cursor.mapped, dtype=torch.int8)
        data = whole[cursor.at + -cursor.at % keys.get("general.alignment", ALIGNMENT) :]
        tensors = [_stored(path, name, shape, kind, data[at:]) for name, shape, kind, at in listed]
        return cls(keys, entries, tensors)


def _parts(path: Path) -> list[Path]:
    """List all parts of a split file, given any one of them."""
    if not path.is_file():
        raise InputError(f"The model {path} does not exist.")
    if not (named := PART.fullmatch(path.name)):
        return [path]
    stem, count, suffix = named.groups()
    parts = [path.with_name(f"{stem}-{i + 1:05}-of-{count}{suffix}") for i in range(int(count))]
    if missing := [part for part in parts if not part.is_file()]:
        raise InputError(f"The model {path} is split, and its part {missing[0]} does not exist.")
    return parts or [path]


class GGUFFile:
    """`keys` and `tensors` are those of the text model, in the terms of llama.cpp's converter.
    `contents` has all that the parts hold.
    """

    def __init__(self, name: str | Path) -> None:
        self.parts = _parts(Path(name).expanduser())
        self.path, read = self.parts[0], [Contents.read(part) for part in self.parts]
        self.contents = replace(read[0], tensors=[t for each in read for t in each.tensors])
        self.keys = dialect.usual_keys(read[0].keys, {t.name for t in self.contents.tensors})
        if self.keys.get("split.count", 0) > len(self.parts):
            raise InputError(
                f"{self.path} is one of {self.keys['split.count']} parts. Give them their own "
                "names again, such as model-00001-of-00002.gguf."
            )
        if self.keys.get("general.type", "model") != "model":
            raise InputError(f"{self.path} is a GGUF {self.keys['general.type']}, not a model.")
        self.architecture = str(self.keys.get("general.architecture"))
        prefix = f"{self.architecture}."
        # Those of its architecture, by the rest of their names.
        self.values = {
            k.removeprefix(prefix): v for k, v in self.keys.items() if k.startswith(prefix)
        }
        names = ((dialect.usual_name(self.architecture, t.name), t) for t in self.contents.tensors)
        self.tensors = {name: tensor for name, tensor in names if name}

    @property
    def is_quantized(self) -> bool:
        return any(tensor.is_quantized for tensor in self.tensors.values())

    @property
    def dtype(self) -> torch.dtype | None:
        """The type of its largest tensor, if none is quantized."""
        largest = max(self.tensors.values(), key=lambda tensor: len(tensor.data), default=None)
        return None if self.is_quantized or largest is None else FLOAT_TYPES[largest.kind]

    def value(self, key: str) -> Any:
        if key not in self.values:
            raise InputError(f"The model {self.path} lacks the key {self.architecture}.{key}.")
        return self.values[key]

    def by_block(self, key: str) -> list[Any]:
        """Read a key that has a value for each block, or one for all."""
        value = self.value(key)
        return value if isinstance(value, list) else [value] * int(self.value("block_count"))

    def tensor(self, name: str) -> StoredTensor:
        if name not in self.tensors:
            raise InputError(f"The model {self.path} lacks the tensor {name}.")
        return self.tensors[name]

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"The model {self.path} has {cause}, which changes its result and cannot be applied. "
            "Give the model's safetensors folder instead."
        )

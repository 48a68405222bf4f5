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
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gguf
import torch
from torch import Tensor

from adazeta.errors import InputError
from adazeta.models.quantized import Blocks

_NUMBERS = dict(zip((0, 1, 2, 3, 4, 5, 6, 7, 10, 11, 12), "BbHhIif?Qqd", strict=True))  # by type
_STRING, _ARRAY = 8, 9
_FLOATS = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}
_PART = re.compile(r"(.*)-\d{5}-of-(\d{5})(\.gguf)", re.IGNORECASE)


def is_gguf(name: str) -> bool:
    return name.lower().endswith(".gguf") and not Path(name).expanduser().is_dir()


@dataclass(frozen=True)
class StoredTensor:
    kind: str
    shape: tuple[int, ...]  # in torch's order
    data: Tensor  # its bytes, which cannot be written to

    @property
    def is_quantized(self) -> bool:
        return self.kind not in _FLOATS

    def blocks(self) -> Blocks:
        return Blocks(self.kind, self.shape[-1], self.data.view(*self.shape[:-1], -1))

    def floats(self, dtype: torch.dtype | None = None) -> Tensor:
        """A copy in `dtype`, or with None the file's own, if those are floats."""
        if self.is_quantized:
            return self.blocks().weight().rows(slice(None), dtype or torch.float32).view(self.shape)
        own = self.data.view(_FLOATS[self.kind]).view(self.shape)
        return own.to(dtype, copy=True) if dtype else own


class _Cursor:
    """Raises struct.error at the end of the file."""

    def __init__(self, mapped: mmap.mmap) -> None:
        self.mapped, self.at = mapped, 0

    def numbers(self, layout: str) -> tuple[Any, ...]:
        found = struct.unpack_from(f"<{layout}", self.mapped, self.at)
        self.at += struct.calcsize(f"<{layout}")
        return found

    def text(self) -> str:
        (length,) = self.numbers("Q")
        return str(self.numbers(f"{length}s")[0].decode(errors="replace"))

    def value(self, kind: int) -> Any:
        """Read a value. For a list of strings, return only its length."""
        if kind == _STRING:
            return self.text()
        if kind != _ARRAY:
            return self.numbers(_NUMBERS[kind])[0]
        kind, count = self.numbers("IQ")
        if kind == _ARRAY:
            return [self.value(kind) for _ in range(count)]
        if kind != _STRING:
            return list(self.numbers(f"{count}{_NUMBERS[kind]}"))
        for _ in range(count):
            self.at += 8 + struct.unpack_from("<Q", self.mapped, self.at)[0]
        return count

    def tensor(self) -> tuple[str, tuple[int, ...], int, int]:
        """Read a tensor's name, shape, type and offset."""
        name, (axes,) = self.text(), self.numbers("I")
        *sizes, kind, offset = self.numbers(f"{axes}QIQ")
        return name, tuple(reversed(sizes)), kind, offset


def _is_readable(kind: gguf.GGMLQuantizationType) -> bool:
    one_block = torch.zeros(gguf.GGML_QUANT_SIZES[kind][1], dtype=torch.uint8).numpy()
    try:
        gguf.dequantize(one_block, kind)
    except NotImplementedError:
        return False
    return True


def _stored(
    path: Path, name: str, shape: tuple[int, ...], number: int, rest: Tensor
) -> StoredTensor:
    """`rest` is the file from where the tensor starts."""
    known = {int(kind): kind for kind in gguf.GGML_QUANT_SIZES}
    if (kind := known.get(number)) is None or not _is_readable(kind):
        raise InputError(
            f"{path}: the tensor {name} has the type {kind.name if kind else number}, which the "
            "gguf package cannot read. Upgrade that, or take the model in a type such as Q4_K_M."
        )
    weights, block_bytes = gguf.GGML_QUANT_SIZES[kind]
    if not shape or shape[-1] % weights or 0 in shape:
        raise InputError(f"{path} is damaged: the {kind.name} tensor {name} has the shape {shape}.")
    size = math.prod(shape) // weights * block_bytes
    if len(rest) < size:
        raise InputError(
            f"{path} is cut short: the tensor {name} needs {size:,} bytes, and only {len(rest):,} "
            "are there. AsyncCopy it again."
        )
    return StoredTensor(kind.name, shape, rest[:size])


def _read(path: Path) -> tuple[dict[str, Any], dict[str, StoredTensor]]:
    with path.open("rb") as file:
        if file.read(4) != b"GGUF":
            raise InputError(f"{path} is not a GGUF file.")
        cursor = _Cursor(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    try:
        _, version, tensor_count, key_count = cursor.numbers("4sIQQ")
        if version not in (2, 3):
            raise InputError(f"{path} is not in version 2 or 3 of GGUF, or is big-endian.")
        keys = {cursor.text(): cursor.value(*cursor.numbers("I")) for _ in range(key_count)}
        listed = [cursor.tensor() for _ in range(tensor_count)]
    except (struct.error, KeyError, OverflowError):
        raise InputError(
            f"{path} is cut short or damaged, before its first tensor. AsyncCopy it again."
        ) from None
    with warnings.catch_warnings(action="ignore"):  # that it is read-only
        whole = torch.frombuffer(cursor.mapped, dtype=torch.int8)
    data = whole[cursor.at + -cursor.at % keys.get("general.alignment", 32) :]
    return keys, {
        name: _stored(path, name, shape, kind, data[offset:])
        for name, shape, kind, offset in listed
    }


def _parts(path: Path) -> list[Path]:
    """List all parts of a split file, given any one of them."""
    if not path.is_file():
        raise InputError(f"The model {path} does not exist.")
    if not (named := _PART.fullmatch(path.name)):
        return [path]
    stem, count, suffix = named.groups()
    parts = [path.with_name(f"{stem}-{i + 1:05}-of-{count}{suffix}") for i in range(int(count))]
    if missing := [part for part in parts if not part.is_file()]:
        raise InputError(f"The model {path} is split, and its part {missing[0]} does not exist.")
    return parts or [path]


class GGUFFile:
    def __init__(self, name: str | Path) -> None:
        self.parts = _parts(Path(name).expanduser())
        self.path = self.parts[0]
        self.keys, self.tensors = _read(self.path)
        for part in self.parts[1:]:
            self.tensors |= _read(part)[1]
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

    @property
    def is_quantized(self) -> bool:
        return any(tensor.is_quantized for tensor in self.tensors.values())

    @property
    def dtype(self) -> torch.dtype | None:
        """The type of its largest tensor, if none is quantized."""
        largest = max(self.tensors.values(), key=lambda tensor: len(tensor.data), default=None)
        return None if self.is_quantized or largest is None else _FLOATS[largest.kind]

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"The model {self.path} has {cause}, which changes its result and cannot be applied. "
            "Give the model's safetensors folder instead."
        )

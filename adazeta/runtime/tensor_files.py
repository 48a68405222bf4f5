"""Reading and writing safetensors files, and nested state with tensors in it."""

from __future__ import annotations

import ctypes
import errno
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from adazeta.errors import InputError, RunError, first_line
from adazeta.runtime.files import replacing


def as_os_error(error: safetensors.SafetensorError) -> OSError:
    """Convert a safetensors error, which tells of a full disk only by a number in its text."""
    number = int(found[1]) if (found := re.search(r"os error (\d+)", str(error))) else errno.EIO
    if found and sys.platform == "win32":  # which numbers its errors otherwise
        return ctypes.WinError(number)
    return OSError(number, os.strerror(number) if found else first_line(error))


def write_tensors(
    path: Path, tensors: Mapping[str, Tensor], metadata: dict[str, str] | None = None
) -> None:
    with replacing(path) as partial:
        try:
            dense = {name: tensor.detach().contiguous() for name, tensor in tensors.items()}
            safetensors.torch.save_file(dense, partial, metadata)
        except safetensors.SafetensorError as error:
            raise as_os_error(error) from error


def read_tensors(path: Path, mapped: bool = False) -> tuple[dict[str, Tensor], dict[str, str]]:
    """A safetensors file's tensors and metadata. Windows cannot replace a file that is mapped, so
    there the tensors are copies, unless they are to be `mapped`.
    """
    copies = os.name == "nt" and not mapped
    if not path.is_file():
        raise InputError(f"{path} is missing.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            tensors = {name: file.get_tensor(name).to("cpu", copy=copies) for name in file.keys()}  # noqa: SIM118
            return tensors, file.metadata() or {}
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(
            f"{path} is cut short, or is not a safetensors file ({first_line(error)}). "
            "Copy it again from its source."
        ) from None


def require_stored(path: Path, tensors: Mapping[str, Tensor]) -> None:
    """Read a file back that has just been written."""
    found = read_tensors(path)[0]
    if found.keys() != tensors.keys() or not all(
        found[n].equal(t.cpu()) for n, t in tensors.items()
    ):
        raise RunError(
            f"{path.name} does not read back as it was written, so nothing was replaced."
        )


def split_tensors(tree: Any, path: str = "") -> tuple[Any, dict[str, Tensor]]:
    """Nested dicts and lists as JSON with a name in each tensor's place, and the tensors."""
    if isinstance(tree, Tensor):
        return {"tensor": path}, {path: tree}
    if not isinstance(tree, dict | list):
        return tree, {}
    items = tree.items() if isinstance(tree, dict) else enumerate(tree)
    parts = {key: split_tensors(value, f"{path}/{key}".lstrip("/")) for key, value in items}
    tensors = {name: tensor for _, own in parts.values() for name, tensor in own.items()}
    rest = {key: part for key, (part, _) in parts.items()}
    return rest if isinstance(tree, dict) else list(rest.values()), tensors


def join_tensors(tree: Any, tensors: Mapping[str, Tensor]) -> Any:
    """The inverse of `split_tensors`. Keys that JSON has made text of become numbers again."""
    if isinstance(tree, list):
        return [join_tensors(item, tensors) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if tree.keys() == {"tensor"}:
        return tensors[tree["tensor"]].clone()
    keys = [int(key) if str(key).isdigit() else key for key in tree]
    return dict(zip(keys, (join_tensors(item, tensors) for item in tree.values()), strict=True))

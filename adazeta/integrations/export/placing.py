"""Putting an export in its place whole, or not at all."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from adazeta.errors import InputError
from adazeta.nn.record import RECORD_FILE

_EARLIER_WEIGHTS = ("model*.safetensors", "model.safetensors.index.json", "adapter_*")


def check_place(path: Path, is_file: bool, overwrite: bool, inputs: Sequence[Path]) -> None:
    if is_file and path.suffix.lower() != ".gguf":
        raise InputError(f"--output {path} must end in .gguf.")
    if not path.exists():
        return
    if (path / RECORD_FILE).exists() or any(i.exists() and path.samefile(i) for i in inputs):
        raise InputError(f"--output {path} holds the base model or a run. Choose another.")
    if path.is_dir() == is_file:
        raise InputError(f"--output {path} is a {'folder' if is_file else 'file'}. Choose another.")
    if not overwrite and (is_file or any(path.iterdir())):
        raise InputError(f"--output {path} exists. Replace it with --overwrite, or choose another.")


@contextlib.contextmanager
def placed(path: Path) -> Iterator[Path]:
    """Yields where to write. In a folder that exists, files that are not a model's stay."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(".partial", ".", path.parent)
    except OSError as error:
        raise InputError(f"--output {path} cannot be written: {error.strerror}.") from None
    with scratch as folder:
        yield (partial := Path(folder, path.name))
        if not path.is_dir():
            partial.replace(path)
            return
        for old in [file for pattern in _EARLIER_WEIGHTS for file in path.glob(pattern)]:
            old.unlink()
        for file in partial.iterdir():
            file.replace(path / file.name)

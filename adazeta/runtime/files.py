"""Where caches live, and writes that a crash or a full disk cannot leave half done."""

import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

_SCRATCH, _LOCK = ".partial", ".adazeta-lock"


def cache_dir() -> Path:
    """$ADAZETA_CACHE, or `adazeta` in the user's cache folder."""
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("ADAZETA_CACHE") or root / "adazeta")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write to. Afterwards `path` holds all of its old content, or all the new."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.unlink(missing_ok=True)
        partial.touch()
        mode = partial.stat().st_mode
        yield partial
        partial.chmod(mode)  # safetensors makes its files private, whatever the umask
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def starts_with(path: Path, pattern: bytes) -> bool:
    """Whether a file's first few thousand bytes match. That tells our own files from others."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return re.match(pattern, file.read(4096), re.DOTALL) is not None


def for_the_shell(word: object) -> str:
    """Quote a word of a command that the user is to type."""
    return subprocess.list2cmdline([str(word)]) if os.name == "nt" else shlex.quote(str(word))


def is_vacant(path: Path) -> bool:
    """Whether writing there can lose nothing."""
    return not path.exists() or (path.is_file() and not path.stat().st_size)


def clear_scratch_folders(parent: Path) -> None:
    """Remove the scratch folders that killed processes have left."""
    for lock_file in list(parent.glob(f".*{_SCRATCH}/{_LOCK}")):
        with contextlib.suppress(OSError):
            with filelock.FileLock(lock_file, blocking=False):
                pass  # its owner is gone. Windows removes no file that is locked.
            shutil.rmtree(lock_file.parent, ignore_errors=True)


@contextlib.contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    clear_scratch_folders(parent)
    with (
        tempfile.TemporaryDirectory(_SCRATCH, ".", parent, ignore_cleanup_errors=True) as folder,
        filelock.FileLock(Path(folder, _LOCK)),
    ):
        yield Path(folder)


def write_atomically(path: Path, content: str) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content.encode())


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, json.dumps(value, indent=2, allow_nan=False) + "\n")

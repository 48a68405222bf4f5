"""Noticing that a model's file has changed while its weights are mapped from it."""

from __future__ import annotations

import contextlib
import ctypes
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from adazeta.errors import RunError
from adazeta.ops import native


def _library() -> ctypes.CDLL | None:
    try:
        return native.open_library("portable")
    except native.Unavailable:
        return None


class WatchedFiles:
    """A file that is replaced by a rename is harmless, since the mapping keeps the old one."""

    def __init__(self, paths: Sequence[Path] = ()) -> None:
        self._stats = {path: path.stat() for path in paths}
        self._library = _library() if paths else None
        self._faults = self._library.az_bus_errors() if self._library else 0

    def _has_changed(self, path: Path) -> bool:
        with contextlib.suppress(OSError):
            then, now = self._stats[path], path.stat()
            is_the_same = os.path.samestat(then, now)
            return is_the_same and (then.st_size, then.st_mtime_ns) != (
                now.st_size,
                now.st_mtime_ns,
            )
        return False

    def check(self) -> None:
        changed = list(filter(self._has_changed, self._stats))
        if changed or (self._library and self._library.az_bus_errors() > self._faults):
            what = "has been written to" if changed else "could not be read"
            raise RunError(
                f"The model's file {next(iter(changed or self._stats))} {what} while it was in "
                "use. Nothing from after that was saved. Put the file back, and try again; a run "
                "goes on with --resume."
            )

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Ends with a check, also after an error, which a changed file would explain."""
        with contextlib.ExitStack() as stack:
            if self._library:
                self._library.az_catch_bus_errors(ctypes.c_int64(1))
                stack.callback(self._library.az_catch_bus_errors, ctypes.c_int64(0))
            stack.callback(self.check)
            yield

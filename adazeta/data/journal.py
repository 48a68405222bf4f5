"""The answers of an unfinished `predict`, as JSON Lines beside its output.

The first line says which command they belong to. Each batch is written whole, in one line, so a
command that was killed loses at most its last line.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from adazeta.data.readers.table import Record
from adazeta.errors import InputError
from adazeta.runtime.files import is_vacant, starts_with

_KEY = "adazeta predict"


class Journal:
    def __init__(self, output: Path) -> None:
        self.path = output.with_name(f"{output.name}.unfinished")

    def check_place(self) -> None:
        """Its name is the longest that the command writes."""
        try:
            if not (is_vacant(self.path) or starts_with(self.path, f'{{"{_KEY}"'.encode())):
                raise InputError(f"{self.path} is in the way, and is not predict's own. Move it.")
            self.path.touch()
            if is_vacant(self.path):
                self.path.unlink()
        except OSError as error:
            output = self.path.with_suffix("")
            raise InputError(f"--output {output} cannot be written: {error.strerror}.") from None

    def _lines(self) -> Iterator[tuple[Any, int]]:
        """Yield each whole line's value, and where it ends."""
        with contextlib.suppress(FileNotFoundError, ValueError), self.path.open("rb") as file:
            for line in file:
                if line.endswith(b"\n"):
                    yield json.loads(line), file.tell()

    def header(self) -> dict[str, Any]:
        return dict(next((line[_KEY] for line, _ in self._lines()), {}))

    def __iter__(self) -> Iterator[Record]:
        return (record for batch, _ in self._lines() if type(batch) is list for record in batch)

    def start(self, header: dict[str, Any]) -> int:
        """Keep the answers that were made under this header, and return how many they are."""
        count = end = 0
        for batch, end in self._lines() if self.header() == header else ():  # noqa: B007
            count += len(batch) if type(batch) is list else 0
        with self.path.open("ab") as file:
            file.truncate(end)
        if not end:
            self._write({_KEY: header})
        return count

    def add(self, records: Sequence[Record]) -> None:
        self._write(list(records))

    def _write(self, value: object) -> None:
        line = json.dumps(value, ensure_ascii=False, default=str) + "\n"
        with self.path.open("ab") as file:
            file.write(line.encode(errors="backslashreplace"))

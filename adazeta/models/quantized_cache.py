"""Quantized weights, kept on disk: on a CPU, quantizing a 7B model takes minutes."""

from __future__ import annotations

import contextlib
import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from adazeta.errors import InputError
from adazeta.nn.storage import read_tensors, write_tensors
from adazeta.runtime.files import cache_dir
from adazeta.runtime.launcher import launched

logger = logging.getLogger(__name__)

Quantized = tuple[Tensor, Tensor]  # the bytes and the scales


class QuantizedCache:
    """A file for each layer, so that none has to wait in memory for the others.

    A checkpoint is known by its files' paths, sizes and times. With none, nothing is kept.
    """

    def __init__(self, files: Sequence[Path], kind: str) -> None:
        facts = [(str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns) for f in files]
        name = f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}-{kind}"
        self.folder = cache_dir() / "quantized" / name
        self._is_read, self._is_written = bool(files), bool(files) and not launched()[0]

    def get(self, name: str) -> Quantized | None:
        """Mapped from its file."""
        if self._is_read:
            with contextlib.suppress(InputError):  # missing or cut short: it is made again
                stored = read_tensors(self.folder / f"{name}.safetensors")[0]
                return stored["data"], stored["scales"]
        return None

    def put(self, name: str, quantized: Quantized) -> Quantized:
        """Returns the copy in its file, if there is one now."""
        if not self._is_written:
            return quantized
        try:
            if not self.folder.exists():
                self.folder.mkdir(parents=True, exist_ok=True)
                logger.info("Keeping the quantized weights in %s, for the next load.", self.folder)
            tensors = {"data": quantized[0], "scales": quantized[1]}
            write_tensors(self.folder / f"{name}.safetensors", tensors)
        except OSError as error:
            logger.warning("The quantized weights were not kept for the next load: %s.", error)
            self._is_written = False
        return self.get(name) or quantized

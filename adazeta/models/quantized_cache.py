"""Quantized weights, kept on disk: on a CPU, quantizing a 7B model takes minutes."""

from __future__ import annotations

import contextlib
import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from adazeta.errors import InputError
from adazeta.nn.storage import read_tensors, write_tensors
from adazeta.runtime.files import cache_dir
from adazeta.runtime.launcher import launched

logger = logging.getLogger(__name__)

Quantized = tuple[Tensor, Tensor]  # the bytes and the scales


class QuantizedCache:
    """A checkpoint is known by its files' paths, sizes and times. With none, nothing is kept."""

    def __init__(self, files: Sequence[Path], kind: str) -> None:
        facts = [(str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns) for f in files]
        name = f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}-{kind}.safetensors"
        self.path = cache_dir() / "quantized" / name if files else None
        self._stored: dict[str, Tensor] = {}
        self._current: dict[str, Tensor] = {}
        if self.path:
            with contextlib.suppress(InputError):  # missing or cut short: it is made again
                self._stored = read_tensors(self.path)[0]

    def get(self, name: str, device: torch.device) -> Quantized | None:
        if name not in self._stored:
            return None
        return self._stored[name].to(device), self._stored[f"{name}.scales"].to(device)

    def put(self, name: str, quantized: Quantized) -> None:
        self._current[name], self._current[f"{name}.scales"] = quantized

    def save(self) -> None:
        if self.path is None or self._current.keys() <= self._stored.keys() or launched()[0]:
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_tensors(self.path, self._current)
            logger.info("Kept the quantized weights in %s, for the next load.", self.path)
        except OSError as error:
            logger.warning("The quantized weights were not kept for the next load: %s.", error)

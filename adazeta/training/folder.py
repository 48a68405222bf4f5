"""A run's output folder: who may write to it, its log, and its checkpoint (docs/formats.md)."""

from __future__ import annotations

import contextlib
import json
import math
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
from torch import Tensor

from adazeta.errors import InputError
from adazeta.nn import storage
from adazeta.training.results import LOG_FILE, RESULT_FILE

CHECKPOINT_VERSION = 1
CHECKPOINT_FILE = "checkpoint.safetensors"
REPORT_FILE, CARD_FILE, PEFT_FOLDER = "report.html", "README.md", "peft"
_RUN_FILES = (CHECKPOINT_FILE, RESULT_FILE, storage.RECORD_FILE, storage.WEIGHTS_FILE, LOG_FILE)


def json_safe(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class Checkpoint:
    weights: dict[str, Tensor]
    optimizer: dict[str, Any]
    state: dict[str, Any]


class RunFolder:
    def __init__(self, path: str, resume: bool, overwrite: bool) -> None:
        self.path, self.resume, self.overwrite = Path(path).expanduser(), resume, overwrite
        self._refuse_unasked()

    def _refuse_unasked(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--output {self.path} is a file. Name a folder.")
        held = [name for name in _RUN_FILES if (self.path / name).exists()]
        if held and not (self.resume or self.overwrite):
            raise InputError(
                f"{self.path} holds a run already. Continue it with --resume, replace it with "
                "--overwrite, or choose another --output."
            )
        if self.resume and CHECKPOINT_FILE not in held and set(held) - {LOG_FILE}:
            raise InputError(f"{self.path} has no {CHECKPOINT_FILE}, so its run cannot be resumed.")
        for name in (REPORT_FILE, CARD_FILE, PEFT_FOLDER):
            if not held and (self.path / name).exists():
                raise InputError(
                    f"A run would replace {self.path / name}. Choose another --output."
                )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.path / ".lock", blocking=False)
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"Another run is writing to {self.path}.") from None
        except OSError as error:
            raise InputError(f"--output {self.path} cannot be written: {error.strerror}.") from None
        try:
            self._refuse_unasked()  # another run may have come and gone meanwhile
            yield
        finally:
            lock.release()

    def start(self, checkpoint: Checkpoint | None) -> None:
        """Drop what lies beyond the checkpoint, or everything of an old run if there is none."""
        log = self.path / LOG_FILE
        if checkpoint is None:
            for name in (*_RUN_FILES, REPORT_FILE, CARD_FILE):
                (self.path / name).unlink(missing_ok=True)
            shutil.rmtree(self.path / PEFT_FOLDER, ignore_errors=True)
            log.touch()
        elif not log.exists() or log.stat().st_size < checkpoint.state["log_bytes"]:
            raise InputError(f"{log} is missing or cut short, so its run cannot be resumed.")
        else:
            (self.path / RESULT_FILE).unlink(missing_ok=True)
            os.truncate(log, checkpoint.state["log_bytes"])

    def log(self, line: dict[str, Any]) -> None:
        with (self.path / LOG_FILE).open("a") as file:
            file.write(json.dumps(json_safe(line)) + "\n")

    def save(
        self, weights: dict[str, Tensor], optimizer: dict[str, Any], state: dict[str, Any]
    ) -> None:
        with (self.path / LOG_FILE).open("ab") as log:
            os.fsync(log.fileno())
            log_bytes = log.tell()
        tensors = {f"weights/{name}": tensor for name, tensor in weights.items()}
        for index, moments in optimizer["state"].items():
            tensors |= {f"optimizer/{index}/{name}": tensor for name, tensor in moments.items()}
        own = {"format_version": CHECKPOINT_VERSION, "log_bytes": log_bytes}
        text = json.dumps(state | own | {"optimizer": optimizer | {"state": {}}})
        storage.write_tensors(self.path / CHECKPOINT_FILE, tensors, {"adazeta": text})

    def save_best(self, weights: dict[str, Tensor], record: dict[str, Any]) -> None:
        storage.write_folder(self.path, weights, record)

    def load(self) -> Checkpoint | None:
        path = self.path / CHECKPOINT_FILE
        if not self.resume or not path.exists():
            return None
        tensors, metadata = storage.read_tensors(path)
        try:
            state = json.loads(metadata.get("adazeta", "null"))
        except ValueError:
            state = None
        storage.check_format(path, state, CHECKPOINT_VERSION)
        checkpoint = Checkpoint({}, state.pop("optimizer"), state)
        for key, tensor in tensors.items():
            kind, _, name = key.partition("/")
            if kind == "weights":
                checkpoint.weights[name] = tensor
            else:
                index, _, moment = name.partition("/")
                checkpoint.optimizer["state"].setdefault(int(index), {})[moment] = tensor.clone()
        return checkpoint


class Bystander(RunFolder):
    """The folder as every rank but the first sees it. Those need not even reach it."""

    def __init__(self, path: str) -> None:
        self.path, self.resume = Path(path), False

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        yield

    def _nothing(self, *args: Any, **kwargs: Any) -> None:
        pass

    start = log = save = save_best = _nothing

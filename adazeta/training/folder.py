"""A run's output folder: who may write to it, and what a run writes there as it goes."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from adazeta.data.task import Task
from adazeta.errors import InputError
from adazeta.methods.learner import Learner, Saved, Weights
from adazeta.nn import storage
from adazeta.nn.record import RECORD_FILE, read_record
from adazeta.training.checkpoint import (
    CHECKPOINT_FILE,
    Checkpoint,
    read_checkpoint,
    write_checkpoint,
)
from adazeta.training.health import Health
from adazeta.training.identity import Identity
from adazeta.training.progress import Progress
from adazeta.training.results import LOG_FILE, RESULT_FILE, StepLine, ValidationLine, as_json

REPORT_FILE, CARD_FILE, PEFT_FOLDER = "report.html", "README.md", "peft"
_RUN_FILES = (CHECKPOINT_FILE, RESULT_FILE, RECORD_FILE, storage.WEIGHTS_FILE, LOG_FILE)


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
        elif not log.exists() or log.stat().st_size < checkpoint.log_bytes:
            raise InputError(f"{log} is missing or cut short, so its run cannot be resumed.")
        else:
            (self.path / RESULT_FILE).unlink(missing_ok=True)
            os.truncate(log, checkpoint.log_bytes)

    def log(self, line: StepLine | ValidationLine) -> None:
        with (self.path / LOG_FILE).open("a") as file:
            file.write(json.dumps(as_json(line)) + "\n")

    def save(
        self, learner: Learner, progress: Progress, health: Health, identity: Identity
    ) -> None:
        with (self.path / LOG_FILE).open("ab") as log:
            os.fsync(log.fileno())
            log_bytes = log.tell()
        saved = Saved(self.path / CHECKPOINT_FILE, learner.weights.tensors, learner.state())
        write_checkpoint(Checkpoint(saved, progress, health, identity, log_bytes))

    def save_best(self, weights: Weights) -> None:
        storage.write_folder(self.path, weights.tensors, weights.record)

    def recorded_task(self) -> Task | None:
        """Of the run that is being resumed."""
        if not (self.resume and (self.path / RECORD_FILE).exists()):
            return None
        fields = read_record(self.path).task
        return Task.recorded(fields, self.path / RECORD_FILE) if fields else None

    def load(self) -> Checkpoint | None:
        path = self.path / CHECKPOINT_FILE
        return read_checkpoint(path) if self.resume and path.exists() else None


class OtherRanksFolder(RunFolder):
    """The folder as every rank but the first sees it. Those need not even reach it."""

    def __init__(self, path: str) -> None:
        self.path, self.resume = Path(path), False

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        yield

    def _nothing(self, *args: Any, **kwargs: Any) -> None:
        pass

    start = log = save = save_best = _nothing

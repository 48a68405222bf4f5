"""A run's output folder: who may write to it, and what a run writes there as it goes."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock
from torch import Tensor

from adazeta.compat.readings import recorded_task
from adazeta.data.task import Task
from adazeta.errors import InputError
from adazeta.nn import storage
from adazeta.nn.record import RECORD_FILE, AdapterRecord, read_record, write_record
from adazeta.nn.storage import START_FILE
from adazeta.runtime.files import clear_scratch_folders, replacing, scratch_folder
from adazeta.runtime.tensor_files import read_tensors, write_tensors
from adazeta.training.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from adazeta.training.run_files import (
    CHECKPOINT_FILE,
    LOG_FILE,
    PEFT_FOLDER,
    REPORT_FILE,
    RESULT_FILE,
    SET_ASIDE_FILE,
    STATE_FILES,
    RunRecord,
    StepLine,
    ValidationLine,
    as_json,
    is_own,
    read_run,
    remove_run,
)


class RunFolder:
    """A run that replaces another writes to a scratch folder, until it has something to keep."""

    def __init__(self, path: str, resume: bool, overwrite: bool) -> None:
        self.path, self.resume, self.overwrite = Path(path).expanduser(), resume, overwrite
        self._writing = self.path
        self._refuse_unasked()

    def _held(self) -> list[str]:
        return [name for name in STATE_FILES if (self.path / name).exists()]

    def _refuse_unasked(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--output {self.path} is a file. Name a folder.")
        held = self._held()
        # Beside a run, a report that is not its own is left as it is.
        for name in held or (REPORT_FILE, PEFT_FOLDER):
            if not is_own(self.path / name):
                raise InputError(
                    f"A run would replace {self.path / name}, which no run wrote. Choose another "
                    "--output."
                )
        if held and not (self.resume or self.overwrite):
            raise InputError(
                f"{self.path} holds a run already. Continue it with --resume, replace it with "
                "--overwrite, or choose another --output."
            )
        if self.resume and CHECKPOINT_FILE not in held and set(held) - {LOG_FILE, START_FILE}:
            raise InputError(f"{self.path} has no {CHECKPOINT_FILE}, so its run cannot be resumed.")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        try:
            self.path.mkdir(0o700, parents=True, exist_ok=True)  # a report shows rows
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

    @contextlib.contextmanager
    def started(self, checkpoint: Checkpoint | None, start: Mapping[str, Tensor]) -> Iterator[None]:
        """Drops what lies beyond the checkpoint. A new run keeps a copy of the adapters that it
        began with, since whatever they came from may change or go.
        """
        log, set_aside = self.path / LOG_FILE, self.path / SET_ASIDE_FILE
        if checkpoint and (not log.exists() or log.stat().st_size < checkpoint.log_bytes):
            raise InputError(f"{log} is missing or cut short, so its run cannot be resumed.")
        clear_scratch_folders(self.path)
        with contextlib.ExitStack() as stack:
            if checkpoint:
                (self.path / RESULT_FILE).unlink(missing_ok=True)
                os.truncate(log, checkpoint.log_bytes)
                if set_aside.exists():
                    record = replace(read_record(self.path), step=checkpoint.progress.best_step)
                    write_record(self.path, record)
                    set_aside.replace(self.path / storage.WEIGHTS_FILE)
            else:
                if set(self._held()) - {LOG_FILE, START_FILE}:
                    self._writing = stack.enter_context(scratch_folder(self.path))
                (self._writing / LOG_FILE).write_bytes(b"")
                if start:
                    write_tensors(self._writing / START_FILE, start)
            yield

    @property
    def holds_an_old_run(self) -> bool:
        return self._writing != self.path

    def replace_the_old_run(self) -> None:
        if not self.holds_an_old_run:
            return
        remove_run(self.path)
        for name in (LOG_FILE, START_FILE, CHECKPOINT_FILE, storage.WEIGHTS_FILE, RECORD_FILE):
            if (self._writing / name).exists():
                (self._writing / name).replace(self.path / name)
        self._writing = self.path

    def log(self, line: StepLine | ValidationLine) -> None:
        with (self._writing / LOG_FILE).open("a", encoding="utf-8", newline="") as file:
            file.write(json.dumps(as_json(line)) + "\n")

    def read(self) -> RunRecord:
        return read_run(self._writing)

    def save(self, checkpoint: Checkpoint) -> None:
        with (self._writing / LOG_FILE).open("ab") as log:
            os.fsync(log.fileno())
            log_bytes = log.tell()
        write_checkpoint(self._writing / CHECKPOINT_FILE, replace(checkpoint, log_bytes=log_bytes))

    def save_best(self, tensors: Mapping[str, Tensor], record: AdapterRecord, step: int) -> None:
        storage.write_folder(self._writing, tensors, replace(record, step=step))
        if step:
            self.replace_the_old_run()

    def set_the_best_aside(self) -> None:
        """Set the best weights aside until a resume, which must go on as if the run had never
        stopped.
        """
        self.replace_the_old_run()
        with replacing(self.path / SET_ASIDE_FILE) as partial:
            shutil.copyfile(self.path / storage.WEIGHTS_FILE, partial)

    def stored_start(self) -> dict[str, Tensor]:
        path = self.path / START_FILE
        return read_tensors(path)[0] if path.exists() else {}

    def best_weights(self) -> dict[str, Tensor]:
        return read_tensors(self._writing / storage.WEIGHTS_FILE)[0]

    def recorded_task(self) -> Task | None:
        """Return the task of the run that is being resumed."""
        if not (self.resume and (self.path / RECORD_FILE).exists()):
            return None
        fields = read_record(self.path).task
        return recorded_task(fields, self.path / RECORD_FILE) if fields else None

    def load(self) -> Checkpoint | None:
        path = self.path / CHECKPOINT_FILE
        if not (self.resume and path.exists()):
            return None
        # A run that was killed before its first record has taken no step.
        has_begun = (self.path / RECORD_FILE).exists() or read_run(self.path).steps
        return read_checkpoint(path) if has_begun else None


class OtherRanksFolder(RunFolder):
    """The folder as every rank but the first sees it. Those need not even reach it."""

    def __init__(self, path: str) -> None:
        self.path = self._writing = Path(path)
        self.resume = False

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        yield

    @contextlib.contextmanager
    def started(self, checkpoint: Checkpoint | None, start: Mapping[str, Tensor]) -> Iterator[None]:
        yield

    def best_weights(self) -> dict[str, Tensor]:
        return {}

    def stored_start(self) -> dict[str, Tensor]:
        return {}

    def _nothing(self, *args: Any, **kwargs: Any) -> None:
        pass

    log = save = save_best = set_the_best_aside = _nothing

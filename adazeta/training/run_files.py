"""The files of a run's folder, and telling them from other files of the same names."""

from __future__ import annotations

import contextlib
import logging
from pathlib import Path

from adazeta.errors import InputError
from adazeta.nn import peft_format
from adazeta.nn.record import RECORD_FILE, AdapterRecord, read_record
from adazeta.nn.storage import START_FILE, WEIGHTS_FILE
from adazeta.runtime.files import is_vacant, starts_with

logger = logging.getLogger(__name__)

CHECKPOINT_FILE, LOG_FILE, RESULT_FILE = "checkpoint.safetensors", "log.jsonl", "result.json"
REPORT_FILE, CARD_FILE, PEFT_FOLDER = "report.html", "README.md", "peft"
PEFT_METHODS = "lora", "mezo-lora"  # whose runs write those
# While an interrupted run's latest weights stand in for its best, those wait here.
SET_ASIDE_FILE = ".best.safetensors"
# The order in which they are removed: a run that lacks its result is still a run.
STATE_FILES = (
    RESULT_FILE,
    SET_ASIDE_FILE,
    START_FILE,
    WEIGHTS_FILE,
    CHECKPOINT_FILE,
    RECORD_FILE,
    LOG_FILE,
)

_STARTS = {
    CHECKPOINT_FILE: rb'.{8}\{"__metadata__":\{"(adazeta|sha256)"',
    LOG_FILE: rb'\{"step": 0, "metrics"',
    RESULT_FILE: rb'\{\s*"status": "(finished|untrained|stopped|diverged)",\s*"steps"',
    REPORT_FILE: rb"<!doctype html>.{0,200}<title>(\d+ )?adazeta ",
    # Runs of formats 1 to 3 wrote a card, which goes with them.
    CARD_FILE: rb"---\r?\nlibrary_name: adazeta",
}


def is_report(path: Path) -> bool:
    return starts_with(path, _STARTS[REPORT_FILE])


def is_own(path: Path) -> bool:
    """Whether a run wrote this file, or it is empty or absent."""
    folder, name = path.parent, path.name
    if is_vacant(path) or (name in _STARTS and starts_with(path, _STARTS[name])):
        return True
    if name == PEFT_FOLDER:
        with contextlib.suppress(InputError):
            return read_record(folder).method in PEFT_METHODS
    # A file beside those of a run may be damaged, and is the run's all the same.
    has_run = (folder / RECORD_FILE).exists()
    has_run |= starts_with(folder / CHECKPOINT_FILE, _STARTS[CHECKPOINT_FILE])
    has_run |= name == START_FILE and (folder / LOG_FILE).exists()  # it is written first
    return has_run and name in STATE_FILES


def belongs_to_a_run(path: Path) -> bool:
    path = path.resolve()
    return path.name in STATE_FILES and not is_vacant(path) and is_own(path)


def is_finished(folder: Path) -> bool:
    path = folder / RESULT_FILE
    return path.exists() and not starts_with(path, rb'.{0,200}"ended": "stopped"')


def warn_if_untrained(folder: Path, record: AdapterRecord) -> None:
    """For commands that use a run's weights."""
    is_unfinished = (folder / CHECKPOINT_FILE).exists() and not is_finished(folder)
    if record.step == 0:
        logger.warning(
            "The weights in %s are those of step 0: its run has learned nothing.", folder
        )
    elif is_unfinished:
        which = "its best so far" if record.step is None else f"those of step {record.step}"
        logger.warning("The run in %s has not finished. Its weights are %s.", folder, which)


def remove_run(folder: Path) -> None:
    if (peft := folder / PEFT_FOLDER).is_dir() and is_own(peft):
        for name in (peft_format.CONFIG_FILE, peft_format.WEIGHTS_FILE):
            (peft / name).unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # it stays if it holds anything else
            peft.rmdir()
    paths = [folder / name for name in (REPORT_FILE, CARD_FILE, *STATE_FILES)]
    for path in list(filter(is_own, paths)):
        path.unlink(missing_ok=True)

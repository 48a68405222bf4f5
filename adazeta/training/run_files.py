"""The files of a run's folder (docs/formats.md): telling them from others of the same names, and
the log and the result as they are written and read back.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeVar

from adazeta.errors import InputError
from adazeta.evaluation.metrics import Metrics
from adazeta.evaluation.samples import Findings, Sample
from adazeta.nn import peft_format
from adazeta.nn.record import RECORD_FILE, AdapterRecord, read_record
from adazeta.nn.storage import START_FILE, WEIGHTS_FILE
from adazeta.runtime.files import is_vacant, starts_with
from adazeta.runtime.hardware import Hardware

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

# Why a run has ended: at one of its limits, with nothing left to learn, by a signal or a fault.
Ending = Literal["steps", "time", "learned", "no gain", "stopped", "diverged"]
Record = TypeVar("Record", "StepLine", "ValidationLine", "Result")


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
    """Warn if a run's weights are untrained, or its run is unfinished."""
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


@dataclass(frozen=True, kw_only=True)
class StepLine:
    step: int
    loss: float | None
    projected_grads: Sequence[float | None] = ()
    lr: float
    seconds: float
    reward: float | None = None  # these two are written only where answers are sampled
    length: float | None = None


@dataclass(frozen=True, kw_only=True)
class ValidationLine:
    step: int
    metrics: Metrics
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Result:
    """result.json. The defaults are those of a model that was scored without training."""

    status: Literal["finished", "untrained", "stopped", "diverged"]
    steps: int = 0
    ended: Ending = "steps"
    skipped_steps: int = 0
    back_offs: int = 0
    best_step: int = 0
    metrics: Metrics = field(default_factory=dict)
    initial_metrics: Metrics = field(default_factory=dict)
    test_metrics: Metrics | None = None
    base_test_metrics: Metrics | None = None  # without the adapters
    warnings: Sequence[str] = ()
    majority_share: Mapping[str, float] = field(default_factory=dict)  # of the rows, by split
    general_drift: float | None = None  # on ordinary prompts, in nats for each token
    findings: Findings = field(default_factory=Findings)
    train_seconds: float
    setup_seconds: float = 0.0
    seconds_per_step: float | None = None
    peak_memory_bytes: int
    backend: str | None = None
    engine: str | None = None
    ranks: int = 1
    trained_parameters: int = 0
    rows: Mapping[str, int] = field(default_factory=dict)  # by split
    rows_seen: int = 0  # of the training rows, by the weights that were kept
    overlapping_rows: Mapping[str, int] = field(default_factory=dict)  # left out of the scores
    truncated_rows: Mapping[str, int] = field(default_factory=dict)
    unlabelled_rows: int = 0
    plan: Mapping[str, object] = field(default_factory=dict)
    settings: Mapping[str, object] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    hardware: Hardware | None = None


def _json_safe(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_safe(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(record: StepLine | ValidationLine | Result) -> dict[str, Any]:
    """JSON has no NaN or infinity: they become null."""
    content = dict(_json_safe(asdict(record)))
    if isinstance(record, StepLine) and record.length is None:
        del content["reward"], content["length"]
    return content


def _from_json(kind: type[Record], content: Mapping[str, Any]) -> Record:
    known = {item.name for item in fields(kind)}  # a later release may add keys
    return kind(**{name: value for name, value in content.items() if name in known})


@dataclass(frozen=True)
class RunRecord:
    name: str
    result: Result | None  # None while the run is unfinished
    lines: Sequence[StepLine | ValidationLine]

    @property
    def steps(self) -> list[StepLine]:
        return [line for line in self.lines if isinstance(line, StepLine)]

    @property
    def validations(self) -> list[ValidationLine]:
        return [line for line in self.lines if isinstance(line, ValidationLine)]

    def step_seconds(self) -> list[float]:
        pairs = itertools.pairwise(self.lines)
        return [line.seconds - last.seconds for last, line in pairs if isinstance(line, StepLine)]


def _read_line(text: str) -> StepLine | ValidationLine:
    content = json.loads(text)
    if "metrics" in content:
        return _from_json(ValidationLine, content)
    return _from_json(StepLine, content)


def _read_result(path: Path) -> Result:
    content = json.loads(path.read_bytes())
    if content.get("hardware"):
        content["hardware"] = Hardware(**content["hardware"])
    if found := content.get("findings"):
        shown = {
            key: [Sample(**s) for s in found.get(key, ())] for key in ("samples", "worst", "wrong")
        }
        content["findings"] = Findings(**found | shown)
    return _from_json(Result, content)


def read_run(folder: Path) -> RunRecord:
    path = folder / LOG_FILE
    if not path.is_file():
        raise InputError(f"{folder} is not the folder of a run: it has no {LOG_FILE}.")
    try:
        whole, _, _ = path.read_text("utf-8").rpartition("\n")  # a killed run may leave half a line
        lines = [_read_line(line) for line in whole.splitlines()]
        path = folder / RESULT_FILE
        result = _read_result(path) if path.exists() else None
    except (ValueError, AttributeError, TypeError) as error:
        raise InputError(f"{path} is damaged, or was not written by adazeta: {error}.") from None
    return RunRecord(str(folder), result, lines)


def summary(result: Result | None) -> dict[str, str]:
    """A run's figures, as people read them. What a run does not have is left out."""

    def number(value: float | None, form: str, unit: str = "") -> str:
        return "none" if value is None else f"{value:{form}}{unit}"

    if result is None:
        return {"status": "unfinished"}

    def majority(split: str, name: str) -> str:
        share = result.majority_share.get(split) if name == "accuracy" else None
        return "" if share is None else f"; the majority class has {share:.4f}"

    rows: dict[str, str] = {"status": result.status}
    if result.initial_metrics:
        rows["best step"] = f"{result.best_step} of {result.steps}"
    scored = result.plan.get("scored_rows", "validation")
    for name, value in result.metrics.items():
        before = result.initial_metrics.get(name)
        start = "" if before is None else f" (from {before:.4f})"
        rows[f"{scored} {name}"] = number(value, ".4f") + start + majority("validation", name)
    for name, value in (result.test_metrics or {}).items():
        base = (result.base_test_metrics or {}).get(name)
        start = "" if base is None else f" (the base model has {base:.4f})"
        rows[f"test {name}"] = number(value, ".4f") + start + majority("test", name)
    if result.general_drift is not None:
        rows["drift on ordinary prompts"] = number(result.general_drift, ".2f", " nats a token")
    rows["time"] = number(result.train_seconds, ",.1f", " s")
    rows["peak memory"] = number(result.peak_memory_bytes / 1e9, ".2f", " GB")
    if result.rows:
        rows["rows"] = ", ".join(f"{count:,} {name}" for name, count in result.rows.items())
    if result.rows_seen:
        rows["training rows seen"] = f"{result.rows_seen:,}"
    if result.trained_parameters:
        rows |= {
            "time per step": number(result.seconds_per_step, ".3g", " s"),
            "trained parameters": f"{result.trained_parameters:,}",
            "rows that lost context": str(sum(result.truncated_rows.values())),
            "skipped steps": str(result.skipped_steps),
            "engine": f"{result.engine}; {result.backend} backend",
        }
    if host := result.hardware:
        rows["hardware"] = f"{host.name} ({host.device}, {host.threads} threads)"
    return rows

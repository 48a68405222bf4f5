"""A run's log and its result, as they are written and read back (docs/formats.md)."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeVar

from adazeta.errors import InputError
from adazeta.evaluation.findings import Findings, Sample
from adazeta.evaluation.scoring import Metrics
from adazeta.runtime.hardware import Hardware
from adazeta.training.run_files import LOG_FILE, RESULT_FILE

# Why a run has ended: at one of its limits, with nothing left to learn, by a signal or a fault.
Ending = Literal["steps", "time", "learned", "no gain", "stopped", "diverged"]
Record = TypeVar("Record", "StepLine", "ValidationLine", "Result")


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
        shown = {key: [Sample(**s) for s in found.get(key, ())] for key in ("samples", "worst")}
        content["findings"] = Findings(**found | shown)
    return _from_json(Result, content)


def read_run(folder: Path) -> RunRecord:
    path = folder / LOG_FILE
    if not path.is_file():
        raise InputError(f"{folder} is not the folder of a run: it has no {LOG_FILE}.")
    try:
        whole, _, _ = path.read_text().rpartition("\n")  # a killed run may leave half a line
        lines = [_read_line(line) for line in whole.splitlines()]
        path = folder / RESULT_FILE
        result = _read_result(path) if path.exists() else None
    except (ValueError, AttributeError, TypeError) as error:
        raise InputError(f"{path} is damaged, or was not written by adazeta: {error}.") from None
    return RunRecord(str(folder), result, lines)

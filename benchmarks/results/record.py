"""The record of the comparisons: one JSON file with the versions, and every run with its host."""

from __future__ import annotations

import json
import logging
import multiprocessing
import os
import subprocess
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import torch

from adazeta.runtime import hardware
from adazeta.runtime.files import write_atomically

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """What one run has measured. Metrics are by name, as in a run's result.json."""

    steps: int = 0
    seconds: float = 0.0
    peak_bytes: int = 0
    trained_weights: int = 0
    validation: dict[str, float] = field(default_factory=dict)
    test: dict[str, float] = field(default_factory=dict)
    curve: list[list[float]] = field(default_factory=list)  # seconds, step and validation loss
    diverged: bool = False
    losses: list[list[float]] = field(default_factory=list)  # step and smoothed training loss
    tokens: int = 0  # that it has trained on
    row_losses: list[float] = field(default_factory=list)  # of each test row
    commit: str = ""
    host: str = ""


class NotMeasured(LookupError):
    pass


def _host() -> str:
    return f"{hardware.processor_name()} with {torch.backends.cpu.get_cpu_capability()}"


def _versions() -> dict[str, str]:
    return hardware.versions() | {name: metadata.version(name) for name in ("peft", "trl")}


def _commit() -> str:
    asked = ["git", "-C", str(Path(__file__).parent), "rev-parse", "--short", "HEAD"]
    return subprocess.run(asked, capture_output=True, text=True).stdout.strip()


def _name(job: Callable[..., Outcome], arguments: dict[str, Any]) -> str:
    given = (f"{name}={value}" for name, value in sorted(arguments.items()) if value is not None)
    return " ".join([job.__name__, *given])


class Record:
    """Call it with a job and its arguments, for that run's outcome."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._asked: dict[str, dict[str, Any]] = {}

    def content(self) -> dict[str, Any]:
        return json.loads(self.path.read_text())

    def write(self, content: dict[str, Any]) -> None:
        """A line for each run, so that a difference of two records can be read."""
        runs = sorted(content.pop("runs").items())
        head = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in content.items()]
        lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(run)}" for name, run in runs)
        write_atomically(self.path, "{\n" + ",\n".join([*head, f' "runs": {{\n{lines}\n }}\n}}\n']))

    def __call__(self, job: Callable[..., Outcome], **arguments: Any) -> Outcome:
        name = _name(job, arguments)
        if not (found := self.content()["runs"].get(name)):
            raise NotMeasured(name)
        self._asked[name] = found
        return Outcome(**found)

    def runs_of(self, comparison: Callable[[Record], object]) -> dict[str, dict[str, Any]]:
        """Those that it is made of, by name and as they are stored."""
        self._asked = {}
        comparison(self)
        return dict(self._asked)


class GrowingRecord(Record):
    """Measures the runs that it lacks, each on one thread of a process of its own."""

    def __init__(self, path: Path, data_dir: Path | None) -> None:
        super().__init__(path)
        self.data_dir, self._lock = data_dir, filelock.FileLock(f"{path}.lock")
        data = "samples" if data_dir else "hub"
        with self._lock:
            if not path.exists():
                self.write({"data": data, "versions": _versions(), "runs": {}})
        content = self.content()
        hosts = [(run["host"], _host()) for run in content["runs"].values()]
        for earlier, now in [(content["data"], data), *hosts]:
            if earlier != now:
                raise SystemExit(f"{path} was made on {earlier}, not {now}. Give a new --record.")

    def __call__(self, job: Callable[..., Outcome], **arguments: Any) -> Outcome:
        name = _name(job, arguments)
        if name not in self.content()["runs"]:
            logger.info("Running %s", name)
            os.environ["OMP_NUM_THREADS"] = "1"
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                outcome = pool.submit(job, self.data_dir, **arguments).result()
            with self._lock:
                content = self.content() | {"versions": _versions()}
                content["runs"][name] = asdict(outcome) | {"commit": _commit(), "host": _host()}
                self.write(content)
        return super().__call__(job, **arguments)

"""Reading a run back from its folder."""

from __future__ import annotations

import itertools
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from adazeta.errors import InputError

LOG_FILE, RESULT_FILE = "log.jsonl", "result.json"


@dataclass(frozen=True)
class RunRecord:
    name: str
    result: dict[str, Any]  # empty while the run is unfinished
    lines: list[dict[str, Any]]

    @property
    def steps(self) -> list[dict[str, Any]]:
        return [line for line in self.lines if "metrics" not in line]

    @property
    def evaluations(self) -> list[dict[str, Any]]:
        return [line for line in self.lines if "metrics" in line]

    def step_seconds(self) -> list[float]:
        pairs = itertools.pairwise(self.lines)
        return [line["seconds"] - last["seconds"] for last, line in pairs if "metrics" not in line]


def read_run(folder: Path) -> RunRecord:
    path = folder / LOG_FILE
    if not path.is_file():
        raise InputError(f"{folder} is not the folder of a run: it has no {LOG_FILE}.")
    try:
        whole, _, _ = path.read_text().rpartition("\n")  # a killed run may leave half a line
        lines = [json.loads(line) for line in whole.splitlines()]
        if not all({"step", "seconds"} <= line.keys() for line in lines):
            raise ValueError("a line has no step")
        path = folder / RESULT_FILE
        result = dict(json.loads(path.read_bytes())) if path.exists() else {}
    except (ValueError, AttributeError, TypeError) as error:
        raise InputError(f"{path} is damaged, or was not written by adazeta: {error}.") from None
    return RunRecord(str(folder), result, lines)

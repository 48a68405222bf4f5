"""Running the parts, each in a process of its own, and keeping their figures in one JSON file."""

from __future__ import annotations

import datetime
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

import adazeta
from adazeta.diagnosis.figures import Figure
from adazeta.diagnosis.parts import CHECKS, PARTS
from adazeta.errors import InputError
from adazeta.runtime import hardware
from adazeta.runtime.files import write_json

MINUTES = 7.5
_CHECKS_SHARE = 0.4  # of the time: a check that hangs must leave some for the timings
_KEPT_OF_A_CRASH = 4000  # characters


def shown(figure: Figure) -> str:
    """Return a figure's value with its unit, or else its verdict."""
    if figure.value is None:
        return {None: "", True: "ok", False: "FAILED"}[figure.passed]
    forms = {"%": "{:.0%}", "x": "{:.2f}x", "tokens/s": "{:,.0f} tokens/s", "": "{:.2g}"}
    return forms[figure.unit].format(figure.value) + ", FAILED" * (figure.passed is False)


class Record:
    """A part that is run again replaces its own entry, and no other."""

    def __init__(self, path: Path | None, device: torch.device, scale: str) -> None:
        self.path, self.device, self.scale, self._lock = path, device, scale, threading.Lock()
        setting = {"device": hardware.describe(device).name, "scale": scale}
        setting |= hardware.versions()
        self.content: dict[str, Any] = {"setting": setting, "parts": {}}
        if path and path.exists():
            try:
                self.content = json.loads(path.read_bytes())
                is_ours = self.content["setting"] == setting
            except (ValueError, LookupError, TypeError):
                is_ours = False
            if not is_ours:
                raise InputError(
                    f"{path} is no record of this device, scale and software. Name another file."
                )

    def _update(self, part: str, entry: dict[str, Any], line: str) -> None:
        with self._lock:
            self.content["parts"][part] = json.loads(json.dumps(entry))
            if self.path:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                write_json(self.path, self.content)
            print(line, flush=True)

    def _command(self, part: str, profile: bool) -> list[str]:
        words = [part, str(self.device), self.scale, *["profile"] * profile]
        return [sys.executable, "-m", "adazeta.diagnosis.parts", *words]

    def _run(self, part: str, profile: bool, deadline: float) -> None:
        start, figures = time.monotonic(), list[dict[str, Any]]()
        entry: dict[str, Any] = {"date": str(datetime.date.today()), "status": "unfinished"}
        entry["figures"] = figures
        home = str(Path(adazeta.__file__).parents[1])  # this may be a clone that is not installed
        paths = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), home]))
        environment = os.environ | {"PYTHONPATH": paths, "HF_HUB_OFFLINE": "1"}
        with tempfile.TemporaryFile() as errors:
            process = subprocess.Popen(
                self._command(part, profile), stdout=subprocess.PIPE, stderr=errors, env=environment
            )
            limit = threading.Timer(deadline - start, process.kill)
            limit.start()
            try:
                for line in process.stdout or ():
                    if line.startswith(b'{"what"'):  # a compiler may print there too
                        figures.append(asdict(figure := Figure(**json.loads(line))))
                        text = f"{figure.what}: {shown(figure)}  {figure.note}".rstrip()
                        self._update(part, entry, text)
                process.wait()
            finally:
                limit.cancel()
                process.kill()
            errors.seek(0)
            said = errors.read().decode(errors="replace")[-_KEPT_OF_A_CRASH:]
        status = "failed" if any(figure["passed"] is False for figure in figures) else "passed"
        if process.returncode:
            status = "out of time" if time.monotonic() >= deadline else "crashed"
            entry["error"] = said
        entry |= {"status": status, "seconds": (seconds := round(time.monotonic() - start))}
        text = f"== {part}: {status}, {seconds} s\n{said if status == 'crashed' else ''}"
        self._update(part, entry, text.rstrip())

    def run(
        self, parts: Sequence[str] = (), profile: bool = False, minutes: float = MINUTES
    ) -> list[str]:
        """Run the named parts, or all. Returns those that did not pass."""
        parts, start = [part for part in PARTS if part in (parts or PARTS)], time.monotonic()
        checks = [part for part in parts if part in CHECKS]
        share = _CHECKS_SHARE if len(checks) < len(parts) else 1.0
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            deadline = start + 60 * minutes * share
            list(pool.map(lambda part: self._run(part, profile, deadline), checks))
        for part in parts[len(checks) :]:
            self._run(part, profile, start + 60 * minutes)
        return [part for part in parts if self.content["parts"][part]["status"] != "passed"]

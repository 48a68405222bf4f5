"""Showing a run's progress: a bar in a terminal, lines anywhere else, and figures to the experiment
trackers of --report-to, through accelerate.
"""

from __future__ import annotations

import contextlib
import logging
import math
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from accelerate import PartialState, tracking
from tqdm import tqdm

from adazeta.errors import InputError, first_line
from adazeta.methods.plan import Plan
from adazeta.runtime.memory import peak_memory
from adazeta.training.run_files import StepLine, ValidationLine

logger = logging.getLogger(__name__)

_PROJECT = "adazeta"

LINE_SECONDS = 20.0
_RECENT_STEPS, _LOSS_STEPS = 20, 5  # over which the speed and the loss are means


def _new_tracker(name: str, folder: Path, settings: Mapping[str, object], step: int) -> Any:
    """`step` is where the run starts, or resumes from."""
    if name == "tensorboard":  # purging hides what an earlier run has logged for the steps to come
        return tracking.TensorBoardTracker("tensorboard", folder, purge_step=step + bool(step))
    if name == "mlflow":
        return tracking.MLflowTracker(_PROJECT, run_name=folder.name)
    project = os.environ.get(f"{name.upper()}_PROJECT", _PROJECT)
    options = {"name": folder.name, "config": dict(settings)}
    if name == "wandb":
        return tracking.WandBTracker(project, dir=str(folder), **options)
    return tracking.TrackioTracker(project, resume="allow" if step else "never", **options)


def _callers_run(name: str) -> Any:
    """The run that the calling program has begun with this tracker, if it has."""
    if name not in ("wandb", "mlflow") or (library := sys.modules.get(name)) is None:
        return None
    return library.run if name == "wandb" else library.active_run()


def require_installed(names: Sequence[str]) -> None:
    for name in names:
        if name not in sys.modules and find_spec(name) is None:
            raise InputError(f"--report-to {name} needs its library: pip install {name}")


class Trackers:
    """A tracker that fails is dropped with a warning, since it must not cost a run."""

    def __init__(self, names: Sequence[str], folder: Path, settings: Mapping[str, object]) -> None:
        self._names, self._folder = names, folder.resolve()
        self._settings = {name: value for name, value in settings.items() if value is not None}
        self._open: dict[str, Any] = {}
        self._own: list[str] = []  # a run that the caller has begun is left open

    def _attempt(self, name: str, work: Callable[[], object]) -> None:
        try:
            work()
        except Exception as error:  # each library has errors of its own
            logger.warning("%s has failed, and gets no more figures: %s", name, first_line(error))
            self._open.pop(name, None)

    def _open_one(self, name: str, step: int) -> None:
        PartialState()  # accelerate's trackers refuse to log without one
        tracker = self._open[name] = _new_tracker(name, self._folder, self._settings, step)
        if run := _callers_run(name):
            tracker.run = run
            return
        tracker.start()
        self._own.append(name)
        if name == "mlflow":
            tracker.store_init_configuration(self._settings)

    def open(self, step: int) -> None:
        for name in self._names:
            self._attempt(name, partial(self._open_one, name, step))

    def log(self, step: int, figures: Mapping[str, float | None]) -> None:
        known = {k: v for k, v in figures.items() if v is not None and math.isfinite(v)}
        for name, tracker in list(self._open.items()):
            self._attempt(name, partial(tracker.log, known, step))

    def close(self) -> None:
        for name in self._own:
            if name in self._open:
                self._attempt(name, self._open[name].finish)


class Monitor:
    """The lines come from a thread, since one step of a large model may take minutes."""

    def __init__(self, trackers: Trackers, device: torch.device, is_shown: bool) -> None:
        self.trackers, self.device, self._is_shown = trackers, device, is_shown
        self._rows_per_step, self._row_tokens = 1, 0.0
        self._seconds: float | None = None
        self._doing: str | None = "loading"
        self._bar: tqdm[Any] | None = None
        self._step = 0
        self._total_steps: int | None = None
        self._last: tuple[float, float] | None = None  # the last line's seconds, and when it came
        self._recent: deque[tuple[StepLine, float]] = deque(maxlen=_RECENT_STEPS)  # with durations

    @contextlib.contextmanager
    def opened(self) -> Iterator[Monitor]:
        done = threading.Event()

        def print_lines() -> None:
            while not done.wait(LINE_SECONDS):
                if self._bar is None or self._bar.disable:
                    logger.info("%s", self.line())

        thread = threading.Thread(target=print_lines, name="adazeta-watch", daemon=True)
        thread.start()
        try:
            yield self
        finally:
            done.set()
            thread.join()
            self.trackers.close()

    @contextlib.contextmanager
    def doing(self, activity: str | None) -> Iterator[None]:
        earlier, self._doing = self._doing, activity
        try:
            yield
        finally:
            self._doing = earlier

    @contextlib.contextmanager
    def training(self, plan: Plan, step: int, row_tokens: float) -> Iterator[None]:
        """`row_tokens` is the mean length of a row."""
        self._total_steps, self._seconds = plan.steps, plan.seconds
        self._rows_per_step, self._row_tokens = plan.batch_size, row_tokens
        self._step, self._doing = step, None
        self.trackers.open(step)
        hidden = None if self._is_shown else True
        with tqdm(total=plan.steps, initial=step, unit="step", disable=hidden) as self._bar:
            yield
        self._bar, self._doing = None, "scoring the best weights"

    def note(self, line: StepLine | ValidationLine) -> None:
        earlier, self._last = self._last, (line.seconds, time.monotonic())
        if isinstance(line, ValidationLine):
            self.trackers.log(line.step, {f"validation/{k}": v for k, v in line.metrics.items()})
            return
        self._step = line.step
        if earlier:
            self._recent.append((line, line.seconds - earlier[0]))
        figures = {"loss": line.loss, "lr": line.lr, "reward": line.reward, "length": line.length}
        figures["tokens_per_second"] = self._speed(list(self._recent))
        self.trackers.log(line.step, {f"train/{name}": value for name, value in figures.items()})
        if self._bar is not None and not self._bar.disable:
            self._bar.set_postfix_str(", ".join(self._figures()), refresh=False)
            self._bar.update(line.step - self._bar.n)

    def _speed(self, recent: Sequence[tuple[StepLine, float]]) -> float | None:
        tokens = sum(self._row_tokens + (line.length or 0) for line, _ in recent)
        seconds = sum(duration for _, duration in recent)
        return tokens * self._rows_per_step / seconds if seconds else None

    def _seconds_left(self, recent: Sequence[tuple[StepLine, float]]) -> float | None:
        limits = []
        if self._total_steps is not None and recent:
            limits.append((self._total_steps - self._step) * fmean(each for _, each in recent))
        if self._seconds and self._last:
            seconds, then = self._last
            limits.append(self._seconds - seconds - (time.monotonic() - then))
        return max(min(limits), 0) if limits else None

    def _figures(self) -> list[str]:
        recent, figures = list(self._recent), []
        if losses := [line.loss for line, _ in recent[-_LOSS_STEPS:] if line.loss is not None]:
            figures.append(f"loss {fmean(losses):.4f}")
        if speed := self._speed(recent):
            figures.append(f"{speed:,.0f} tokens/s")
        figures.append(f"peak memory {peak_memory(self.device) / 1e9:.2f} GB")
        if (left := self._seconds_left(recent)) is not None:
            figures.append(f"{tqdm.format_interval(left)} left")
        return figures

    def line(self) -> str:
        total = "" if self._total_steps is None else f" of {self._total_steps}"
        doing = f", {self._doing}" if self._doing else ""
        return f"step {self._step}{total}{doing}: {', '.join(self._figures())}"

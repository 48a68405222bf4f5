"""Showing a run's progress: a bar in a terminal, lines anywhere else, and to any trackers."""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

import torch
from tqdm import tqdm

from adazeta.methods.plan import Plan
from adazeta.runtime.memory import peak_memory
from adazeta.settings import TrainSettings
from adazeta.training.log import StepLine, ValidationLine
from adazeta.training.trackers import Trackers

logger = logging.getLogger(__name__)

LINE_SECONDS = 20.0
_RECENT_STEPS, _LOSS_STEPS = 20, 5  # over which the speed and the loss are means


class Watch:
    """The lines come from a thread, since one step of a large model may take minutes."""

    def __init__(self, settings: TrainSettings, device: torch.device, is_first_rank: bool) -> None:
        self.settings, self.device, self._is_shown = settings, device, is_first_rank
        self.trackers = Trackers(settings, is_first_rank)
        self.rows_per_step, self.row_tokens = 1, 0.0
        self._doing: str | None = "loading"
        self._bar: tqdm[Any] | None = None
        self._step = 0
        self._total_steps: int | None = None
        self._last: tuple[float, float] | None = None  # the last line's seconds, and when it came
        self._recent: deque[tuple[StepLine, float]] = deque(maxlen=_RECENT_STEPS)  # with durations

    @contextlib.contextmanager
    def opened(self) -> Iterator[Watch]:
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

    def follow(self, plan: Plan, row_tokens: float) -> None:
        """Once the model has loaded, and the plan is known."""
        self._total_steps, self.rows_per_step = plan.steps, plan.batch_size
        self.row_tokens = row_tokens

    @contextlib.contextmanager
    def doing(self, activity: str | None) -> Iterator[None]:
        earlier, self._doing = self._doing, activity
        try:
            yield
        finally:
            self._doing = earlier

    @contextlib.contextmanager
    def training(self, step: int) -> Iterator[None]:
        self._step, self._doing, total_steps = step, None, self._total_steps
        self.trackers.open(step)
        hidden = None if self._is_shown else True
        with tqdm(total=total_steps, initial=step, unit="step", disable=hidden) as self._bar:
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
        tokens = sum(self.row_tokens + (line.length or 0) for line, _ in recent)
        seconds = sum(duration for _, duration in recent)
        return tokens * self.rows_per_step / seconds if seconds else None

    def _seconds_left(self, recent: Sequence[tuple[StepLine, float]]) -> float | None:
        limits = []
        if self._total_steps is not None and recent:
            limits.append((self._total_steps - self._step) * fmean(each for _, each in recent))
        if self.settings.max_seconds and self._last:
            seconds, then = self._last
            limits.append(self.settings.max_seconds - seconds - (time.monotonic() - then))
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

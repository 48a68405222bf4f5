"""--report-to: sending a run's figures to experiment trackers, through their own libraries."""

from __future__ import annotations

import importlib
import logging
import math
import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from adazeta.errors import InputError, first_line
from adazeta.settings import TrainSettings, recorded_settings

logger = logging.getLogger(__name__)

_PROJECT = "adazeta"


class _Tracker(ABC):
    @abstractmethod
    def __init__(self, folder: Path, settings: Mapping[str, object], step: int) -> None:
        """`step` is where the run starts, or goes on from."""

    @abstractmethod
    def log(self, step: int, figures: Mapping[str, float]) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class _TensorBoard(_Tracker):
    def __init__(self, folder: Path, settings: Mapping[str, object], step: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        # It then hides what an earlier run in this folder has logged for the steps to come.
        self.writer = SummaryWriter(str(folder / "tensorboard"), purge_step=step + bool(step))

    def log(self, step: int, figures: Mapping[str, float]) -> None:
        for name, value in figures.items():
            self.writer.add_scalar(name, value, step)

    def close(self) -> None:
        self.writer.close()


class _WandB(_Tracker):
    """A run that the caller has begun is used, and left open."""

    def __init__(self, folder: Path, settings: Mapping[str, object], step: int) -> None:
        wandb = importlib.import_module("wandb")
        self.is_own, project = wandb.run is None, os.environ.get("WANDB_PROJECT", _PROJECT)
        self.run = wandb.run or wandb.init(
            project=project, name=folder.name, dir=str(folder), config=dict(settings)
        )

    def log(self, step: int, figures: Mapping[str, float]) -> None:
        self.run.log(dict(figures), step=step)

    def close(self) -> None:
        if self.is_own:
            self.run.finish()


class _Trackio(_Tracker):
    def __init__(self, folder: Path, settings: Mapping[str, object], step: int) -> None:
        self.library = importlib.import_module("trackio")
        project, resume = os.environ.get("TRACKIO_PROJECT", _PROJECT), "allow" if step else "never"
        self.library.init(project=project, name=folder.name, config=dict(settings), resume=resume)

    def log(self, step: int, figures: Mapping[str, float]) -> None:
        self.library.log(dict(figures), step=step)

    def close(self) -> None:
        self.library.finish()


class _MLflow(_Tracker):
    """A run that the caller has begun is used, and left open."""

    def __init__(self, folder: Path, settings: Mapping[str, object], step: int) -> None:
        self.library = importlib.import_module("mlflow")
        self.is_own = self.library.active_run() is None
        if self.is_own:
            self.library.start_run(run_name=folder.name)
            self.library.log_params(dict(settings))

    def log(self, step: int, figures: Mapping[str, float]) -> None:
        self.library.log_metrics(dict(figures), step=step)

    def close(self) -> None:
        if self.is_own:
            self.library.end_run()


_KINDS: dict[str, type[_Tracker]] = {
    "tensorboard": _TensorBoard,
    "wandb": _WandB,
    "mlflow": _MLflow,
    "trackio": _Trackio,
}


class Trackers:
    """One that fails is dropped with a warning: it must not cost a run."""

    def __init__(self, settings: TrainSettings, is_first_rank: bool) -> None:
        self._settings, self._names = settings, settings.trackers if is_first_rank else []
        self._open: dict[str, _Tracker] = {}
        for name in settings.trackers:
            if name not in sys.modules and find_spec(name) is None:
                raise InputError(f"--report-to {name} needs its library: pip install {name}")

    def _attempt(self, name: str, work: Callable[[], object]) -> None:
        try:
            work()
        except Exception as error:  # each library has errors of its own
            logger.warning("%s has failed, and gets no more figures: %s", name, first_line(error))
            self._open.pop(name, None)

    def open(self, step: int) -> None:
        folder = Path(self._settings.output).expanduser().resolve()
        given = {k: v for k, v in recorded_settings(self._settings).items() if v is not None}

        def open_one(name: str) -> None:
            self._open[name] = _KINDS[name](folder, given, step)

        for name in self._names:
            self._attempt(name, partial(open_one, name))

    def log(self, step: int, figures: Mapping[str, float | None]) -> None:
        known = {
            k: value for k, value in figures.items() if value is not None and math.isfinite(value)
        }
        for name, tracker in list(self._open.items()):
            self._attempt(name, partial(tracker.log, step, known))

    def close(self) -> None:
        for name, tracker in list(self._open.items()):
            self._attempt(name, tracker.close)

"""What takes a run's steps, what it is given, and what it reports."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adazeta.data.sampling import Mix, batch_at, fixed_batch_at
from adazeta.data.task import Row, Task
from adazeta.engine.engine import Engine
from adazeta.engine.open import open_engine
from adazeta.methods.objective import Objective
from adazeta.models.budget import Budget
from adazeta.nn.record import AdapterRecord
from adazeta.nn.storage import copy_strictly
from adazeta.ops.matmul import MATMULS
from adazeta.optim.zo import tensors_of
from adazeta.runtime.download import Download
from adazeta.runtime.ranks import Ranks
from adazeta.settings import TrainSettings

OptimizerState = dict[str, Any]  # as torch's state_dict gives it


@dataclass(frozen=True)
class Saved:
    """What a learner goes on from."""

    path: Path
    weights: Mapping[str, Tensor]
    optimizer: OptimizerState


@dataclass(frozen=True)
class Setup:
    """All that a method gets of a run."""

    settings: TrainSettings
    model: Any
    task: Task
    rows: Sequence[Row]
    objective: Objective
    budget: Budget
    ranks: Ranks
    max_new_tokens: int
    matmul: str | None = None  # the one that a resumed run has used
    saved: Saved | None = None
    mix: Mix | None = None  # if the rows are not simply drawn alike

    @property
    def judges_answers(self) -> bool:
        """Whether the run learns from scores of what it writes, and not from given answers."""
        return self.task.rewarded or (self.task.generates and self.settings.objective != "loss")

    def open_engine(self, stack: ExitStack, in_place: bool = False, probes: bool = True) -> Engine:
        """The same engine on every rank. `in_place` leaves the model's own weights usable."""

        def opened(matmul: str | None) -> AbstractContextManager[Engine]:
            # Decoding multiplies ever fewer rows, and a repacked matmul is planned for each count.
            keeps_weights = in_place or self.task.writes
            integers = self.settings.allows_integers and not probes
            return open_engine(
                self.model, self.settings.backend, matmul, keeps_weights, self.budget, integers
            )

        # An earlier release's default recipe could repack, which a backward pass is slow with.
        repacks = self.matmul in MATMULS and MATMULS[self.matmul].owns_weights
        with ExitStack() as trial:
            engine = trial.enter_context(opened(None if in_place and repacks else self.matmul))
            # Each rank has timed its own matmuls, and all must round alike.
            agreed = self.ranks.from_first(engine.matmul)
            if agreed == engine.matmul:
                stack.enter_context(trial.pop_all())
                return engine
        return stack.enter_context(opened(agreed))


@dataclass(frozen=True)
class StepReport:
    loss: float  # NaN if the step was skipped
    lr: float
    projected_grads: Sequence[float] = ()
    moved_squared: float = 0.0  # mean square of the weights' move, where the step can tell
    reward: float | None = None  # this and the next are means over the step's sampled answers
    length: float | None = None


@dataclass(frozen=True)
class LateReport:
    """Of a step that a GPU is still taking. The host can queue the next one before it waits."""

    figures: Download
    finish: Callable[[list[float]], StepReport]

    def wait(self) -> StepReport:
        return self.finish(self.figures.wait())


def report_on(
    figures: Tensor, finish: Callable[[list[float]], StepReport]
) -> StepReport | LateReport:
    if figures.device.type == "cpu":
        return finish(figures.tolist())
    return LateReport(Download(figures), finish)


def awaited(report: StepReport | LateReport) -> StepReport:
    return report.wait() if isinstance(report, LateReport) else report


@dataclass(frozen=True)
class Weights:
    tensors: dict[str, Tensor]  # all that is saved; the model's own, not copies
    record: AdapterRecord


class Learner(ABC):
    """Takes a run's steps. `engine` scores rows at the current weights."""

    recipe: str | None = None  # for the result, if the method's own does not say what runs
    caches_batches = False  # whether a batch that comes again costs less

    def __init__(
        self, setup: Setup, engine: Engine, weights: Weights, optimizer: torch.optim.Optimizer
    ) -> None:
        self.setup, self.engine, self.weights, self.optimizer = setup, engine, weights, optimizer

    @property
    def lr(self) -> float:
        return float(self.optimizer.param_groups[0]["lr"])

    @property
    def trained(self) -> list[Tensor]:
        return tensors_of(self.optimizer)

    def batch_at(self, step: int) -> list[Row]:
        setup, size, seed = self.setup, self.setup.settings.rows_per_step, self.setup.settings.seed
        if setup.mix:
            return setup.mix.batch_at(size, seed, step)
        # A preference's reference scores are kept by the batch, too.
        draw = fixed_batch_at if self.caches_batches or setup.task.compares else batch_at
        return draw(setup.rows, size, seed, step)

    @abstractmethod
    def step(self, rows: Sequence[Row], time_left: float) -> StepReport | LateReport:
        """`time_left` is the share of --max-seconds that remains, or 1 if there is no limit.

        A step that runs out of memory must have changed nothing, so that it can be taken again.
        """

    def release(self) -> None:
        """Let go of the memory that is kept between steps."""
        self.optimizer.zero_grad()
        self.engine.release()

    def state(self) -> OptimizerState:
        return self.optimizer.state_dict()

    def restore(self, saved: Saved) -> None:
        self.load_weights(saved.weights, saved.path)
        self.optimizer.load_state_dict(saved.optimizer)

    def load_weights(self, stored: Mapping[str, Tensor], path: Path) -> None:
        copy_strictly(stored, self.weights.tensors, path)

    def validated(self, improved: bool) -> bool:
        """Called after each scheduled validation. True if the learner begins a new stage."""
        return False

    def back_off(self) -> bool:
        """After a divergence, go on from the best weights at a lower rate. False if it cannot."""
        return False


def cool_down(time_left: float) -> float:
    """What multiplies a default rate: it falls to nearly nothing over the last 30% of the time."""
    return min(max(time_left / 0.3, 0.05), 1.0)

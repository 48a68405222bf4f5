"""The interfaces between the training loop and a method.

A `Method` says what is trained and with which defaults. It opens a `Learner`, which takes steps.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.sampling import batch_at
from adazeta.data.task import Row, Task
from adazeta.engine.base import Engine
from adazeta.engine.selection import open_engine
from adazeta.errors import InputError
from adazeta.models.budget import Budget
from adazeta.nn.record import AdapterRecord
from adazeta.nn.storage import copy_strictly
from adazeta.optim.zo import Closure, tensors_of
from adazeta.runtime.download import Download
from adazeta.runtime.ranks import Ranks
from adazeta.settings import BATCH_SIZE, TrainSettings

OptimizerState = dict[str, Any]  # as torch's state_dict gives it

_GPU_FACTOR = 16  # a GPU needs that many more tokens to be kept busy
_SMALLEST_BATCH = 4


class ChoiceMetric(ABC):
    """One minus a metric of a batch whose rows each choose among their answers."""

    @abstractmethod
    def of_choices(self, choices: Sequence[int]) -> float: ...

    @abstractmethod
    def costs(self) -> list[list[float]]:
        """For each row and answer: the batch's size times what the batch would lose, if that row
        gave that answer and all the others were right.
        """


@dataclass(frozen=True)
class Attempts:
    """Answers that were sampled for one row."""

    example: Example  # its prompt, and those answers
    rewards: Sequence[float | None]  # None leaves an answer out


class Objective(ABC):
    """What a run descends on."""

    @abstractmethod
    def examples(self, rows: Sequence[Row]) -> list[Example]:
        """The rows' tokens, as they are trained on."""

    @abstractmethod
    def closure(self, engine: Engine, rows: Sequence[Row]) -> Closure:
        """The batch's loss at the current weights."""

    @abstractmethod
    def metric(self, rows: Sequence[Row]) -> ChoiceMetric | None:
        """What stands in for the batch's cross-entropy, if anything does."""

    def attempts(self, engine: Engine, rows: Sequence[Row], draws: Tensor) -> list[Attempts]:
        """Where written answers are judged. draws: [rows, answers, most tokens], uniform."""
        raise NotImplementedError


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

    @property
    def judges_answers(self) -> bool:
        """Whether the run learns from scores of what it writes, and not from given answers."""
        return self.task.rewarded or (self.task.generates and self.settings.objective != "loss")

    def open_engine(self, stack: ExitStack, in_place: bool = False) -> Engine:
        """The same engine on every rank. `in_place` leaves the model's own weights usable."""

        def opened(matmul: str | None) -> AbstractContextManager[Engine]:
            # Decoding multiplies ever fewer rows, and a repacked matmul is planned for each count.
            keeps_weights = in_place or self.task.writes
            return open_engine(
                self.model, self.settings.backend, matmul, keeps_weights, self.budget
            )

        with ExitStack() as trial:
            engine = trial.enter_context(opened(self.matmul))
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
        settings = self.setup.settings
        return batch_at(self.setup.rows, settings.rows_per_step, settings.seed, step)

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

    def validated(self, improved: bool) -> None:  # noqa: B027
        """Called after each scheduled validation."""

    def back_off(self) -> bool:
        """After a divergence, go on from the best weights at a lower rate. False if it cannot."""
        return False


@dataclass(frozen=True)
class ValidationPlan:
    """How a method's runs validate."""

    time_share: float = 0.1  # of --max-seconds, the most that one validation may take
    by_clock: bool = False  # whether they are spaced by time, unless --eval-every is given
    heeds_accuracy: bool = False  # else the loss alone chooses the best weights


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    lr: float | None  # the default; None if the learner finds it
    weight_decay: float = 0.0
    recipe: str = "paper"
    validation: ValidationPlan = ValidationPlan()
    step_tokens: int | None = None  # if set, the default batch holds about so many on a CPU
    one_position: bool = False  # whether it tells classes apart by one position's logits
    earlier_lr: float | None = None  # the default of an earlier release, which its runs keep

    def check(self, settings: TrainSettings, task: Task) -> None:
        """Raise InputError for what the method cannot do. No model has been loaded yet."""
        if settings.objective == "f1" and task.kind == "choice" and task.name != "record":
            raise InputError("A multiple choice has no F1. Use --objective accuracy.")
        if settings.objective != "loss" and task.kind in ("regression", "text"):
            raise InputError(
                f"A {task.kind} task has no {settings.objective}. Leave out --objective."
            )

    def dtype(self, device: torch.device) -> str | None:
        """What --dtype auto means, if not the type that the engine runs fastest."""
        return None

    def batch_size(self, examples: Sequence[Example], device: torch.device) -> int:
        """The default, for rows like these. In a short run, more steps beat larger ones."""
        if not examples[0].answers and self.step_tokens:  # each prompt gets several
            return _SMALLEST_BATCH if device.type == "cpu" else BATCH_SIZE
        if self.step_tokens is None:
            return BATCH_SIZE
        tokens = self.step_tokens * (1 if device.type == "cpu" else _GPU_FACTOR)
        fitting = round(tokens / fmean(example.tokens for example in examples))
        # A long text is a batch in itself.
        enough = round(tokens / fmean(example.reads for example in examples))
        return min(max(fitting, min(enough, _SMALLEST_BATCH), 1), BATCH_SIZE)

    def rate(self, settings: TrainSettings) -> float | None:
        return self.lr if settings.lr is None else settings.lr

    def decay(self, settings: TrainSettings) -> float:
        return self.weight_decay if settings.weight_decay is None else settings.weight_decay

    def advice(self, lr: float) -> str:
        """Which rate to try, after a run at `lr` has diverged."""
        return "or with none" if self.lr is None else f"such as {min(lr / 10, self.lr):g}"

    @abstractmethod
    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        """The learner lasts until `stack` is closed, which gives the model back."""


def cool_down(time_left: float) -> float:
    """What multiplies a default rate: it falls to nearly nothing over the last 30% of the time."""
    return min(max(time_left / 0.3, 0.05), 1.0)

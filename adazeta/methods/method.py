"""A `Method` says what is trained and with which defaults. It opens a `Learner`, which steps."""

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
from adazeta.data.splits import Split
from adazeta.data.task import Row, Task
from adazeta.data.tokenize.encoder import Encoder
from adazeta.engine.engine import Engine
from adazeta.engine.open import open_engine
from adazeta.engine.reference import Reference
from adazeta.errors import InputError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.methods.plan import Defaults, Plan
from adazeta.methods.targets import AdapterFlags, Weights
from adazeta.models.budget import Budget
from adazeta.nn.storage import copy_strictly
from adazeta.ops.matmul import MATMULS
from adazeta.optim.zo import tensors_of
from adazeta.runtime.hardware import AsyncCopy
from adazeta.runtime.ranks import Ranks
from adazeta.settings import TrainSettings

_LR_AFTER_DIVERGING = 1 / 3


@dataclass(frozen=True)
class Setup:
    """All that a method gets of a run."""

    plan: Plan
    adapters: AdapterFlags
    train: Split
    model: Any
    budget: Budget
    encoder: Encoder
    reference: Reference
    ranks: Ranks
    evaluator: Evaluator  # for an objective that has answers written, or a metric computed
    allows_integers: bool
    matmul: str | None  # the one that a resumed run has used

    @classmethod
    def of(
        cls,
        plan: Plan,
        adapters: AdapterFlags,
        train: Split,
        evaluator: Evaluator,
        allows_integers: bool,
        matmul: str | None,
    ) -> Setup:
        """Training shares its model, encoder and reference with validation."""
        shared = evaluator.model, evaluator.budget, evaluator.encoder, evaluator.reference
        return cls(
            plan, adapters, train, *shared, evaluator.ranks, evaluator, allows_integers, matmul
        )

    @property
    def task(self) -> Task:
        return self.encoder.task

    def open_engine(self, stack: ExitStack, in_place: bool = False, floats: bool = False) -> Engine:
        """The same engine on every rank. `in_place` leaves the model's own weights usable."""

        def opened(matmul: str | None) -> AbstractContextManager[Engine]:
            # Decoding multiplies ever fewer rows, and a repacked matmul is planned for each count.
            keeps_weights = in_place or self.task.writes
            integers = self.allows_integers and not floats
            backend = self.adapters.backend
            return open_engine(self.model, backend, matmul, keeps_weights, self.budget, integers)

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
    reward_range: Sequence[float] = ()  # their lowest and their highest reward, unless all tie


@dataclass(frozen=True)
class PendingReport:
    """The report of a step that a GPU is still taking. The host can queue the next one first."""

    figures: AsyncCopy
    finish: Callable[[list[float]], StepReport]

    def wait(self) -> StepReport:
        return self.finish(self.figures.wait())


def report_on(
    figures: Tensor, finish: Callable[[list[float]], StepReport]
) -> StepReport | PendingReport:
    if figures.device.type == "cpu":
        return finish(figures.tolist())
    return PendingReport(AsyncCopy(figures), finish)


def awaited(report: StepReport | PendingReport) -> StepReport:
    return report.wait() if isinstance(report, PendingReport) else report


@dataclass(frozen=True)
class LearnerState:
    optimizer: dict[str, Any] | None  # its state_dict; None starts it anew
    fallback: Tensor | None = None  # the weights that a divergence goes back to, as one vector


class Learner(ABC):
    """Takes a run's steps. `engine` scores rows at the current weights."""

    def __init__(
        self, setup: Setup, engine: Engine, weights: Weights, optimizer: torch.optim.Optimizer
    ) -> None:
        self.setup, self.engine, self.weights, self.optimizer = setup, engine, weights, optimizer
        self.plan, self.ranks = setup.plan, setup.ranks
        self._fallback: Tensor | None = None

    @property
    def lr(self) -> float:
        return float(self.optimizer.param_groups[0]["lr"])

    def set_lr(self, lr: float) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = lr

    @property
    def trained(self) -> list[Tensor]:
        return tensors_of(self.optimizer)

    def batch_at(self, step: int) -> list[Row]:
        plan, train = self.plan, self.setup.train
        if plan.mix:
            mix = Mix([part.rows for part in train.files], plan.mix)
            return mix.batch_at(plan.batch_size, plan.seed, step)
        # A preference's reference scores are kept by the batch.
        draw = fixed_batch_at if self.setup.task.compares else batch_at
        return draw(train.rows, plan.batch_size, plan.seed, step)

    @abstractmethod
    def step(
        self, rows: Sequence[Row], number: int, time_left: float
    ) -> StepReport | PendingReport:
        """`time_left` is the share of a time limit that remains, or 1 if there is none.

        A step that runs out of memory must have changed nothing, so that it can be taken again.
        """

    def release(self) -> None:
        """Let go of the memory that is kept between steps."""
        self.optimizer.zero_grad()
        self.engine.release()

    def finish(self) -> None:
        """Let go of all that only further steps would need."""
        self.release()
        self.optimizer.state.clear()
        self._fallback = None

    def state(self) -> LearnerState:
        return LearnerState(self.optimizer.state_dict(), self._fallback)

    def restore(self, state: LearnerState) -> None:
        """The weights have been loaded already."""
        if state.optimizer is not None:
            self.optimizer.load_state_dict(state.optimizer)
        if state.fallback is None:
            self.keep_as_fallback()
        else:
            self._fallback = state.fallback.to(self.trained[0].device, copy=True)

    def load_weights(self, stored: Mapping[str, Tensor], path: Path) -> None:
        copy_strictly(stored, self.weights.tensors, path)

    def keep_as_fallback(self) -> None:
        if self.plan.tunes_lr:
            self._fallback, tensors = None, self.trained  # first, so that there are never two
            self._fallback = torch.cat(
                [t.detach().flatten().to(tensors[0].device) for t in tensors]
            )

    @torch.no_grad()
    def fall_back(self) -> None:
        assert self._fallback is not None
        parts = self._fallback.split([tensor.numel() for tensor in self.trained])
        for tensor, part in zip(self.trained, parts, strict=True):
            tensor.copy_(part.view_as(tensor))

    def validated(self, improved: bool) -> None:
        """Called after each scheduled validation."""
        if improved:
            self.keep_as_fallback()

    def back_off(self) -> bool:
        """After a divergence, go on from good weights at a lower rate. False if it cannot."""
        if self.plan.tunes_lr:
            self.fall_back()
            self.set_lr(self.lr * _LR_AFTER_DIVERGING)
        return self.plan.tunes_lr


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    defaults: Defaults
    recipe: str = "paper"  # for the result
    passes: float = 2.0  # what a row of a step costs, in forward passes
    one_position: bool = False  # whether it tells classes apart by one position's logits
    changes_all_weights: bool = False

    def check(self, settings: TrainSettings, task: Task) -> None:
        """Raise InputError for what the method cannot do. No model has been loaded yet."""
        if settings.objective == "f1" and task.is_multiple_choice and task.name != "record":
            raise InputError("A multiple choice has no F1. Use --objective accuracy.")
        if (settings.beta or settings.sft_weight) and not task.compares:
            name = "--beta" if settings.beta else "--sft-weight"
            raise InputError(f"{name} is for preferences, and this is a {task.public_kind} task.")
        if self.changes_all_weights and (
            task.compares or settings.keep_general or settings.adapter
        ):
            what = "Preferences" if task.compares else "--keep-general and --adapter"
            raise InputError(f"{what} need adapters, and --method {settings.method} has none.")
        if settings.keep_general and not task.writes:
            raise InputError("--keep-general is for learning written answers or text.")
        if settings.objective != "loss" and (task.compares or not (task.chooses or task.generates)):
            raise InputError(
                f"A {task.public_kind} task has no {settings.objective}. Leave out --objective."
            )

    def dtype(self, device: torch.device) -> str | None:
        """What --dtype auto means, if not the type that the engine runs fastest."""
        return None

    def advice(self, lr: float) -> str:
        """Which rate to try, after a run at `lr` has diverged."""
        usual = self.defaults.lr
        return "or with none" if usual is None else f"such as {min(lr / 10, usual):g}"

    @abstractmethod
    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        """The learner lasts until `stack` is closed, which gives the model back."""

"""A `Method` says what is trained and with which defaults. It opens a `Learner`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch

from adazeta.data.example import Example
from adazeta.data.task import Task
from adazeta.errors import InputError
from adazeta.methods.learner import (
    Learner,
    Setup,
)
from adazeta.models.budget import Costs
from adazeta.settings import BATCH_SIZE, TrainSettings

_GPU_FACTOR = 16  # a GPU needs that many more tokens to be kept busy
_SMALLEST_BATCH = 4
# A step's tokens times the weights, for each second of a time limit. One core then makes 25 steps.
_WORK_A_SECOND = 1e9
_FEWEST_TOKENS = 96  # with fewer, a step takes hardly less time than reading the weights


def _hurried_tokens(config: Any, seconds: float) -> float:
    """For a CPU's step under a time limit. It goes by sizes alone, so that runs repeat."""
    costs = Costs.of(config)
    return max(_WORK_A_SECOND * seconds / (costs.weights * costs.blocks), _FEWEST_TOKENS)


def _targets(example: Example) -> int:
    """A class is one, and a written answer has one for each token."""
    return max(len(example.answers[0]), 1) if len(example.answers) == 1 else 1


@dataclass(frozen=True)
class ValidationPlan:
    """How a method's runs validate."""

    time_share: float = 0.1  # of --max-seconds, the most that one validation may take
    by_clock: bool = False  # whether they are spaced by time, unless --eval-every is given
    heeds_accuracy: bool = False  # else the loss alone chooses the best weights
    ends_early: bool = False  # whether a run of no given length ends once they stop improving


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    lr: float | None  # the default; None if the learner finds it
    weight_decay: float = 0.0
    recipe: str = "paper"
    validation: ValidationPlan = ValidationPlan()
    step_tokens: int | None = None  # if set, the default batch holds about so many on a CPU
    passes: float = 2.0  # what a row of a step costs, in forward passes
    one_position: bool = False  # whether it tells classes apart by one position's logits
    changes_all_weights: bool = False
    earlier_lr: float | None = None  # the default of an earlier release, which its runs keep

    def check(self, settings: TrainSettings, task: Task) -> None:
        """Raise InputError for what the method cannot do. No model has been loaded yet."""
        if settings.objective == "f1" and task.is_multiple_choice and task.name != "record":
            raise InputError("A multiple choice has no F1. Use --objective accuracy.")
        if settings.beta and not task.compares:
            raise InputError(f"--beta is for preferences, and this is a {task.public_kind} task.")
        if self.changes_all_weights and (
            task.compares or settings.keep_general or settings.adapter
        ):
            what = "Preferences" if task.compares else "--keep-general and --adapter"
            raise InputError(f"{what} need adapters, and --method {settings.method} has none.")
        if settings.keep_general and (
            not task.writes or task.compares or task.rewarded or settings.objective != "loss"
        ):
            raise InputError(
                "--keep-general is for learning written answers or text by their loss."
            )
        if settings.objective != "loss" and (task.compares or not (task.chooses or task.generates)):
            raise InputError(
                f"A {task.public_kind} task has no {settings.objective}. Leave out --objective."
            )

    def dtype(self, device: torch.device) -> str | None:
        """What --dtype auto means, if not the type that the engine runs fastest."""
        return None

    def batch_size(
        self,
        task: Task,
        examples: Sequence[Example],
        device: torch.device,
        config: Any,
        max_seconds: float | None,
    ) -> int:
        """The default, for rows like these. In a short run, more steps beat larger ones."""
        if not examples[0].answers and self.step_tokens:  # each prompt gets several
            return _SMALLEST_BATCH if device.type == "cpu" else BATCH_SIZE
        if self.step_tokens is None:
            return BATCH_SIZE
        tokens: float = self.step_tokens * (1 if device.type == "cpu" else _GPU_FACTOR)
        if max_seconds and device.type == "cpu" and task.writes:
            tokens = min(tokens, _hurried_tokens(config, max_seconds))
        fitting = round(tokens / fmean(example.tokens for example in examples))
        targets = 1 if task.compares else fmean(map(_targets, examples))
        return min(max(fitting, round(_SMALLEST_BATCH / targets), 1), BATCH_SIZE)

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

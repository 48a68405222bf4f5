"""The fast recipe's steps, and how its rate answers to validations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from adazeta.data.sampling import Replay
from adazeta.data.task import Row
from adazeta.methods.base import Setup, StepReport, Weights, cool_down
from adazeta.methods.fast.normalized import NormalizedOptimizer
from adazeta.methods.fast.optimizer import CodeOptimizer
from adazeta.methods.fast.step import CodeStep
from adazeta.methods.fast.suffixes import SuffixEngine
from adazeta.methods.paper import ZerothOrderLearner


class NormalizedLearner(ZerothOrderLearner):
    optimizer: NormalizedOptimizer

    @property
    def tunes_rate(self) -> bool:
        return self.setup.settings.lr is None

    def step(self, rows: Sequence[Row], time_left: float) -> StepReport:
        pace = self.optimizer.pace = cool_down(time_left) if self.tunes_rate else 1.0
        report, rms = super().step(rows, time_left), self.optimizer.rms or 1.0
        return replace(report, lr=pace * report.lr, moved_squared=report.moved_squared / rms / rms)

    def validated(self, improved: bool) -> None:
        if self.tunes_rate:
            self.optimizer.validated(improved)

    def back_off(self) -> bool:
        if self.tunes_rate:
            self.optimizer.back_off()
        return self.tunes_rate


class CodeLearner(NormalizedLearner):
    def __init__(
        self,
        setup: Setup,
        weights: Weights,
        suffixes: SuffixEngine,
        optimizer: CodeOptimizer,
        replay: Replay,
    ) -> None:
        super().__init__(setup, suffixes.engine, weights, optimizer)
        self.suffixes, self.replay, self.steps_per_cycle = suffixes, replay, replay.visits

    def batch_at(self, step: int) -> list[Row]:
        settings = self.setup.settings
        return self.replay.batch_at(self.setup.rows, settings.batch_size, settings.seed, step)

    def closure(self, rows: Sequence[Row]) -> Any:
        objective = self.setup.objective
        return CodeStep(self.suffixes, objective.examples(rows), objective.row_losses(rows))

    def release(self) -> None:
        super().release()
        self.suffixes.release()

"""The model as a run began it. It is the same model, with the run's changes switched off."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.engine import Engine
from adazeta.nn.inject import disable_adapters, installation
from adazeta.nn.storage import adapter_state
from adazeta.optim.probing import holding


class Reference:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.start: Mapping[str, Tensor] = {}  # the adapters' weights, if the run began with some
        self._scores: dict[int, Tensor] = {}
        self._is_untrained = self._is_the_model = False

    @contextlib.contextmanager
    def before_training(self) -> Iterator[None]:
        """While the adapters stay as they began, which for most kinds is the reference."""
        self._is_untrained = True
        try:
            yield
        finally:
            self._is_untrained = self._is_the_model = False

    @contextlib.contextmanager
    def in_place(self) -> Iterator[None]:
        if installation(self.model) is None:
            yield
        elif self.start:
            own = adapter_state(self.model)
            with holding(list(own.values()), [self.start[name] for name in own]):
                yield
        else:
            with disable_adapters(self.model):
                yield

    def scores(self, engine: Engine, examples: Sequence[Example]) -> Tensor:
        """Computed once for each batch. A row's rounding depends on the rows beside it, so another
        batch's score would differ after a resume, and from the model's own at the start.
        """
        key = hash(
            tuple((tuple(e.source), tuple(e.prompt), *map(tuple, e.answers)) for e in examples)
        )
        if key not in self._scores:
            with self.in_place():
                self._scores[key] = engine.scores(examples)
        return self._scores[key]

    def tuned_scores(self, engine: Engine, examples: Sequence[Example]) -> Tensor:
        """The model's own. They cost no pass once a batch has shown that it is the reference."""
        if self._is_the_model:
            return self.scores(engine, examples)
        found = engine.scores(examples)
        self._is_the_model = self._is_untrained and found.equal(self.scores(engine, examples))
        return found

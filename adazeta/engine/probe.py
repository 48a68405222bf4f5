"""A linear classifier on a frozen model's features."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from adazeta.engine.base import Engine
from adazeta.example import Example

_CACHED_FLOATS = 1 << 26


class ProbeEngine(Engine):
    def __init__(self, inner: Engine, classes: int) -> None:
        self.inner, self.description = inner, inner.description
        self.matmul = inner.matmul
        self._cache: dict[tuple[int, ...], Tensor] = {}
        zeros = torch.zeros_like(self.features([Example([0], [[0]])])[0])
        self.tensors = {
            "weight": zeros.repeat(classes, 1),
            "bias": zeros.new_zeros(classes),
            "mean": zeros.clone(),
            "spread": zeros + 1,
        }

    def features(self, examples: Sequence[Example]) -> Tensor:
        keys = [tuple(example.prompt) for example in examples]
        missing = {k: e for k, e in zip(keys, examples, strict=True) if k not in self._cache}
        found = {}
        if missing:
            rows = self.inner.features(list(missing.values()))
            found = dict(zip(missing, rows, strict=True))
            if len(self._cache) * rows.shape[1] < _CACHED_FLOATS:
                self._cache |= found
        return torch.stack([found[key] if key in found else self._cache[key] for key in keys])

    def standardize(self, examples: Sequence[Example]) -> None:
        """Hidden states have a large common part and a few huge dimensions, which slow descent."""
        features = self.features(examples)
        self.tensors["mean"].copy_(features.mean(0))
        self.tensors["spread"].copy_(features.std(0, correction=0).clamp_min(1e-4))

    def scores(self, examples: Sequence[Example]) -> Tensor:
        t = self.tensors
        return (self.features(examples) - t["mean"]) / t["spread"] @ t["weight"].T + t["bias"]

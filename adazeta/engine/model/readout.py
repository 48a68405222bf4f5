"""The way from the output of a model's trunk to its logits."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from torch import Tensor, nn

from adazeta.nn.gguf_layers import GGUFLinear

Link = Callable[[Tensor], Tensor]  # a norm, a linear layer, or a function of each number alone
# Which states a head reads: each token's, or one for the whole row.
Pooling = Literal["each", "first", "last", "mean"]


@dataclass(frozen=True)
class Scale:
    factor: float

    def __call__(self, x: Tensor) -> Tensor:
        return x * self.factor


@dataclass(frozen=True)
class Readout:
    outer: Sequence[Link]  # from the trunk's output to the *features*, which `last` reads
    last: nn.Linear | GGUFLinear  # the output embedding, or a classification head's last layer
    softcap: float
    pooling: Pooling

    @property
    def classifies(self) -> bool:
        return self.pooling != "each"

    def features(self, hidden: Tensor, stand_ins: Mapping[Link, Link] | None = None) -> Tensor:
        for link in self.outer:
            hidden = (stand_ins or {}).get(link, link)(hidden)
        return hidden

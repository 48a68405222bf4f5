"""What kind of adapters a model gets, and where."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from adazeta.errors import InputError, require_count


def _freeze_names(config: object, field: str) -> None:
    names = getattr(config, field)
    if names is None or isinstance(names, str):
        return
    if not isinstance(names, list | tuple | set) or not all(isinstance(n, str) for n in names):
        raise InputError(f"{field} must be a list of module names or one regular expression.")
    object.__setattr__(config, field, tuple(sorted(names) if isinstance(names, set) else names))


@dataclass(frozen=True, kw_only=True)
class TTAdapterConfig:
    """Tensor-train adapters.

    `target_modules` are the modules whose output is adapted: a list of names, each the end of a
    module's dotted path, or one regular expression for the whole path. By default they are each
    block's attention output and feed-forward output.

    `modules_to_save`, in the same notation, are trained whole and saved with the adapters. By
    default that is the head of a transformers classification or question-answering model.

    `linear` ones have no ReLU, bias or bottleneck. Each stands beside a linear layer and reads its
    input, starts at zero, and equals a LoRA of its rank, so it can be exported as one.
    """

    rank: int = 5
    bottleneck: int = 64
    target_modules: Sequence[str] | str | None = None
    modules_to_save: Sequence[str] | str | None = None
    linear: bool = False

    def __post_init__(self) -> None:
        require_count("rank", self.rank)
        require_count("bottleneck", self.bottleneck)
        if not isinstance(self.linear, bool):
            raise InputError(f"linear must be True or False; got {self.linear!r}.")
        _freeze_names(self, "target_modules")
        _freeze_names(self, "modules_to_save")


@dataclass(frozen=True, kw_only=True)
class LoraConfig:
    """LoRA. By default it goes on the query and value projections."""

    rank: int = 8
    alpha: int = 16
    bias: bool = False  # only adapters that were converted from tensor trains have one
    target_modules: Sequence[str] | str | None = None
    modules_to_save: Sequence[str] | str | None = None

    def __post_init__(self) -> None:
        require_count("rank", self.rank)
        require_count("alpha", self.alpha)
        _freeze_names(self, "target_modules")
        _freeze_names(self, "modules_to_save")


AdapterConfig = TTAdapterConfig | LoraConfig
AdapterKind = Literal["tt", "linear-tt", "lora"]
CONFIGS: dict[str, Callable[..., AdapterConfig]] = {
    "tt": TTAdapterConfig,
    "linear-tt": partial(TTAdapterConfig, linear=True),
    "lora": LoraConfig,
}


def kind_of(config: AdapterConfig) -> AdapterKind:
    if isinstance(config, LoraConfig):
        return "lora"
    return "linear-tt" if config.linear else "tt"

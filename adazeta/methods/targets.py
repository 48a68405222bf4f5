"""Choosing what a method trains: new adapters, those that the model has, or all of its weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from adazeta.errors import InputError
from adazeta.models.quantized import is_quantized
from adazeta.models.structure import linear_shape
from adazeta.nn import sites, storage
from adazeta.nn.config import AdapterConfig, LoraConfig, TTAdapterConfig, kind_of
from adazeta.nn.inject import (
    CHILD,
    Installation,
    ensure_adapters,
    installation,
    require_installation,
)
from adazeta.nn.record import AdapterRecord, fingerprint
from adazeta.settings import TrainSettings, block_range

_KIND_NAMES = {"lora": "LoRA", "tt": "tensor-train", "linear-tt": "linear tensor-train"}
_START_ANEW = "Call remove_adapters(model) to start anew"


@dataclass(frozen=True)
class Weights:
    tensors: dict[str, Tensor]  # all that is saved; the model's own, not copies
    record: AdapterRecord


@dataclass(frozen=True, kw_only=True)
class AdapterFlags:
    """The flags that describe the adapters."""

    method: str = "--method adazeta --recipe fast"  # as a user would type it
    rank: int | None = None
    bottleneck: int = TrainSettings.bottleneck
    target_modules: Sequence[str] | str | None = None
    layers: str | None = None
    tensor_train: bool = False
    seed: int = 0
    backend: str = "auto"
    is_resumed: bool = False  # then the model has its checkpoint's adapters

    @classmethod
    def of(cls, settings: TrainSettings, is_resumed: bool = False) -> AdapterFlags:
        targets = settings.target_modules
        if isinstance(targets, str) and "," in targets:
            targets = [name.strip() for name in targets.split(",")]
        recipe = f" --recipe {settings.recipe}" if settings.method == "adazeta" else ""
        return cls(
            method=f"--method {settings.method}{recipe}{' --tensor-train' * settings.tensor_train}",
            rank=settings.rank,
            bottleneck=settings.bottleneck,
            target_modules=targets,
            layers=settings.layers,
            tensor_train=settings.tensor_train,
            seed=settings.seed,
            backend=settings.backend,
            is_resumed=is_resumed,
        )

    def sites(self, model: Any, default: Callable[[], list[str]]) -> list[str] | None:
        """What --target-modules, or else `default`, has in --layers. None if neither is given."""
        targets, layers = self.target_modules, self.layers
        if not (targets or layers):
            return None
        paths = sites.matching(model, targets, "target_modules") if targets else default()
        paths = [path for path in paths if CHILD not in path.split(".")]
        if layers and not (paths := sites.in_blocks(model, paths, partial(block_range, layers))):
            raise InputError(f"--layers {layers} holds none of the modules that are to be adapted.")
        return paths

    def tt_config(self) -> TTAdapterConfig:
        return TTAdapterConfig(
            rank=self.rank or TTAdapterConfig.rank,
            bottleneck=self.bottleneck,
            target_modules=self.target_modules,
        )

    def lora_config(self) -> LoraConfig:
        return LoraConfig(rank=self.rank or LoraConfig.rank, target_modules=self.target_modules)


NO_FLAGS = AdapterFlags()


def are_linear(model: Any, paths: Sequence[str]) -> bool:
    return all(linear_shape(model.get_submodule(path)) for path in paths)


def _mismatch(
    model: Any, flags: AdapterFlags, held: Installation, wanted: AdapterConfig
) -> str | None:
    """How the model's adapters differ from those that the flags ask for."""
    if kind_of(held.config) != kind_of(wanted):
        kind = _KIND_NAMES[kind_of(held.config)]
        return f"they are {kind} adapters, which {flags.method} does not train"
    if flags.rank not in (None, held.config.rank):
        return f"they have rank {held.config.rank}, not {flags.rank}"
    width = getattr(held.config, "bottleneck", flags.bottleneck)
    if flags.bottleneck not in (TrainSettings.bottleneck, width):
        return f"they have bottleneck {width}, not {flags.bottleneck}"
    paths = flags.sites(model, lambda: list(held.sites))
    if paths is not None and set(paths) != set(held.sites):
        return "they are on other modules than target_modules and layers say"
    return None


def adapters(model: Any, flags: AdapterFlags, config: AdapterConfig) -> Weights:
    """New adapters of `config`, or those that the model has, if they are what was asked for."""
    held = installation(model)
    if held and not flags.is_resumed:
        if reason := _mismatch(model, flags, held, config):
            raise InputError(f"This model has adapters already, and {reason}. {_START_ANEW}.")
        if held.trained_by not in (None, flags.method):
            raise InputError(
                f"This model holds the adapters of a run with {held.trained_by}, and this run has "
                f"{flags.method}. {_START_ANEW}, or load_adapters to go on from that run's folder."
            )
    if flags.layers and not held:
        paths = flags.sites(model, lambda: sites.of_config(model, config))
        config = replace(config, target_modules=paths)
    ensure_adapters(model, config, flags.seed, flags.backend)
    require_installation(model).trained_by = flags.method
    return Weights(storage.adapter_state(model), storage.adapter_record(model))


def refuse_adapter_flags(settings: TrainSettings) -> None:
    if settings.rank or settings.target_modules or settings.layers:
        raise InputError(
            f"--method {settings.method} has no adapters: --layers, --rank and --target-modules "
            "do not apply."
        )


def refuse_adapters(model: Any, flags: AdapterFlags) -> None:
    if installation(model) is not None:
        raise InputError(f"{flags.method} needs a model with no adapters. {_START_ANEW}.")


def check_all_weights(settings: TrainSettings) -> None:
    refuse_adapter_flags(settings)
    if settings.quantize or settings.device_map:
        raise InputError(
            f"--method {settings.method} changes all weights: --quantize and --device-map do not "
            "apply."
        )


def all_weights(model: Any, flags: AdapterFlags) -> Weights:
    refuse_adapters(model, flags)
    if is_quantized(model):
        raise InputError(f"{flags.method} cannot train quantized weights.")
    record = AdapterRecord(kind="full", base_model=fingerprint(model))
    return Weights(dict(model.named_parameters()), record)

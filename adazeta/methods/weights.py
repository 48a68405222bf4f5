"""Choosing what a method trains: new adapters, those that the model has, or all of its weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from adazeta.block_range import block_range
from adazeta.errors import InputError
from adazeta.methods.learner import Setup, Weights
from adazeta.nn import sites, storage
from adazeta.nn.config import AdapterConfig, LoraConfig, TTAdapterConfig, kind_of
from adazeta.nn.identity import fingerprint
from adazeta.nn.inject import (
    CHILD,
    Installation,
    ensure_adapters,
    installation,
    require_installation,
)
from adazeta.nn.quantized import is_quantized
from adazeta.nn.record import AdapterRecord
from adazeta.settings import TrainSettings

_KIND_NAMES = {"lora": "LoRA", "tt": "tensor-train", "linear-tt": "linear tensor-train"}
_START_ANEW = "Call remove_adapters(model) to start anew"


def target_modules(settings: TrainSettings) -> Sequence[str] | str | None:
    targets: Sequence[str] | str | None = settings.target_modules
    if isinstance(targets, str) and "," in targets:
        return [name.strip() for name in targets.split(",")]
    return targets


def chosen_sites(setup: Setup, default: Callable[[], list[str]]) -> list[str] | None:
    """What --target-modules, or else `default`, has in --layers. None if neither flag is given."""
    model, targets, layers = setup.model, target_modules(setup.settings), setup.settings.layers
    if not (targets or layers):
        return None
    paths = sites.matching(model, targets, "target_modules") if targets else default()
    paths = [path for path in paths if CHILD not in path.split(".")]
    if layers and not (paths := sites.in_blocks(model, paths, partial(block_range, layers))):
        raise InputError(f"--layers {layers} holds none of the modules that are to be adapted.")
    return paths


def tt_config(settings: TrainSettings) -> TTAdapterConfig:
    return TTAdapterConfig(
        rank=settings.rank or TTAdapterConfig.rank,
        bottleneck=settings.bottleneck,
        target_modules=target_modules(settings),
    )


def lora_config(settings: TrainSettings) -> LoraConfig:
    return LoraConfig(
        rank=settings.rank or LoraConfig.rank, target_modules=target_modules(settings)
    )


def _method_flags(settings: TrainSettings) -> str:
    recipe = f" --recipe {settings.recipe}" if settings.method == "adazeta" else ""
    return f"--method {settings.method}{recipe}{' --tensor-train' * settings.tensor_train}"


def _mismatch(setup: Setup, held: Installation, wanted: AdapterConfig) -> str | None:
    """How the model's adapters differ from those that the settings ask for."""
    settings = setup.settings
    if kind_of(held.config) != kind_of(wanted):
        kind = _KIND_NAMES[kind_of(held.config)]
        return f"they are {kind} adapters, which {_method_flags(settings)} does not train"
    if settings.rank not in (None, held.config.rank):
        return f"they have rank {held.config.rank}, not {settings.rank}"
    width = getattr(held.config, "bottleneck", settings.bottleneck)
    if settings.bottleneck not in (TrainSettings.bottleneck, width):
        return f"they have bottleneck {width}, not {settings.bottleneck}"
    paths = chosen_sites(setup, lambda: list(held.sites))
    if paths is not None and set(paths) != set(held.sites):
        return "they are on other modules than target_modules and layers say"
    return None


def adapters(setup: Setup, config: AdapterConfig) -> Weights:
    """New adapters of `config`, or those that the model has, if they are what was asked for."""
    model, flags = setup.model, _method_flags(setup.settings)
    if held := installation(model):
        if reason := _mismatch(setup, held, config):
            raise InputError(f"This model has adapters already, and {reason}. {_START_ANEW}.")
        if held.trained_by not in (None, flags):
            raise InputError(
                f"This model holds the adapters of a run with {held.trained_by}, and this run has "
                f"{flags}. {_START_ANEW}, or load_adapters to go on from that run's folder."
            )
    return unchecked_adapters(setup, config)


def unchecked_adapters(setup: Setup, config: AdapterConfig) -> Weights:
    """As `adapters`, for a model that came to this run with none."""
    model, settings = setup.model, setup.settings
    if settings.layers and installation(model) is None:
        paths = chosen_sites(setup, lambda: sites.of_config(model, config))
        config = replace(config, target_modules=paths)
    takes_default = installation(model) is None and config.target_modules is None
    saved = saved_sites(setup)
    if takes_default and saved and set(saved) != set(sites.of_config(model, config)):
        config = replace(config, target_modules=saved)
    ensure_adapters(model, config, settings.seed, settings.backend)
    require_installation(model).trained_by = _method_flags(settings)
    return Weights(storage.adapter_state(model), storage.adapter_record(model))


def saved_sites(setup: Setup) -> list[str]:
    """Where a resumed run has its adapters. Its release may have had another default."""
    return storage.stored_sites(setup.saved.weights if setup.saved else ())


def saved_lora_config(setup: Setup) -> LoraConfig | None:
    """Of a resumed run's LoRAs with a scale of 1, if it has LoRAs."""
    stored, paths = setup.saved.weights if setup.saved else {}, saved_sites(setup)
    if not paths or (down := stored.get(f"{paths[0]}.{CHILD}.down")) is None:
        return None
    bias = f"{paths[0]}.{CHILD}.bias" in stored
    return LoraConfig(rank=len(down), alpha=len(down), bias=bias, target_modules=paths)


def refuse_adapter_flags(settings: TrainSettings) -> None:
    if settings.rank or settings.target_modules or settings.layers:
        raise InputError(
            f"--method {settings.method} has no adapters: --layers, --rank and --target-modules "
            "do not apply."
        )


def refuse_adapters(setup: Setup) -> None:
    if installation(setup.model) is not None:
        raise InputError(
            f"--method {setup.settings.method} needs a model with no adapters. {_START_ANEW}."
        )


def check_all_weights(settings: TrainSettings) -> None:
    refuse_adapter_flags(settings)
    if settings.quantize or settings.device_map:
        raise InputError(
            f"--method {settings.method} changes all weights: --quantize and --device-map do not "
            "apply."
        )


def all_weights(setup: Setup) -> Weights:
    refuse_adapters(setup)
    if is_quantized(setup.model):
        raise InputError(f"--method {setup.settings.method} cannot train quantized weights.")
    record = AdapterRecord(kind="full", base_model=fingerprint(setup.model))
    return Weights(dict(setup.model.named_parameters()), record)

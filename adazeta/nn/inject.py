"""Putting adapters into a model and taking them out.

An adapter is a child of the module that it follows, called by a forward hook, so the model keeps
its class and its own weights keep their names.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from adazeta.errors import InputError
from adazeta.models.structure import ADAPTER, default_heads, device_of, linear_shape
from adazeta.nn import sites
from adazeta.nn.config import AdapterConfig, LoraConfig, TTAdapterConfig
from adazeta.nn.linear_tt import LinearTT
from adazeta.nn.lora import LoRA
from adazeta.nn.precision import watch
from adazeta.nn.tt import FusedTTAdapter
from adazeta.nn.window import Window

Model = TypeVar("Model", bound=nn.Module)

LowRankAdapter = LoRA | LinearTT  # these read their layer's input

CHILD = ADAPTER
_RECORD = "_adazeta"


@dataclass
class Installation:
    """A record of the changes that add_adapters made to a model."""

    config: AdapterConfig
    sites: list[str]
    heads: list[str]
    hooks: list[RemovableHandle]
    had_gradient: list[str]
    head_dtypes: dict[str, torch.dtype]
    window: Window | None = None
    trained_by: str | None = None  # the flags of the method that `finetune` last ran on them


def installation(model: nn.Module) -> Installation | None:
    record: Installation | None = getattr(model, _RECORD, None)
    return record


def require_installation(model: nn.Module) -> Installation:
    record = installation(model)
    if record is None:
        raise InputError("This model has no adapters. Call add_adapters or load_adapters first.")
    return record


def has_adapters(module: nn.Module) -> bool:
    return any(CHILD in inner._modules for inner in module.modules())


def window_of(model: nn.Module) -> Window | None:
    record = installation(model)
    return None if record is None else record.window


def adapt_output(module: nn.Module, inputs: Any, output: Any) -> Any:
    adapter = module._modules[CHILD]
    assert adapter is not None
    plain = output[0] if isinstance(output, tuple) else output
    adapted = adapter(inputs[0], plain) if isinstance(adapter, LowRankAdapter) else adapter(plain)
    window = getattr(adapter, "window", None)
    adapted = adapted if window is None else window.restrict(adapted, plain)
    return (adapted, *output[1:]) if isinstance(output, tuple) else adapted


def set_window(model: nn.Module, size: int | None) -> None:
    """Make the adapters act from the last `size` prompt positions on or, with None, everywhere."""
    record = require_installation(model)
    if record.window is not None:
        record.window.detach()
    record.window = None if size is None else Window(model, size)
    for path in record.sites:
        vars(model.get_submodule(f"{path}.{CHILD}"))["window"] = record.window


def _widen_inputs(module: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    dtype = next(module.parameters()).dtype
    return tuple(
        x.to(dtype) if isinstance(x, Tensor) and x.is_floating_point() else x for x in inputs
    )


def build_adapters(model: nn.Module, config: AdapterConfig, backend: str) -> dict[str, nn.Module]:
    """New adapters by site, each on its site's device. The model is not changed."""
    if installation(model) is not None:
        raise InputError("This model has adapters already. Call remove_adapters first.")
    targets = config.target_modules
    if targets is None:
        paths = sites.default_sites(model, lora=isinstance(config, LoraConfig))
    elif not (paths := sites.matching(model, targets, "target_modules")):
        raise InputError("target_modules is empty. Name a module, or leave it out.")
    adapters: dict[str, nn.Module] = {}
    for path in paths:
        width = sites.output_width(model, path)
        adapter: nn.Module
        if isinstance(config, TTAdapterConfig) and not config.linear:
            adapter = FusedTTAdapter(width, config.bottleneck, config.rank, backend=backend)
        elif not (shape := linear_shape(model.get_submodule(path))):
            what = "LoRA" if isinstance(config, LoraConfig) else "a linear tensor train"
            raise InputError(
                f"target_modules: {what} goes on linear layers, and {path} is not one."
            )
        elif isinstance(config, LoraConfig):
            adapter = LoRA(*shape, config.rank, config.alpha, config.bias)
        else:
            adapter = LinearTT(*shape, config.rank)
        device = device_of(model.get_submodule(path))
        adapters[path] = adapter if device.type == "meta" else adapter.to(device)
    return adapters


def find_heads(model: nn.Module, config: AdapterConfig) -> list[str]:
    if config.modules_to_save is None:
        return default_heads(model)
    return sites.matching(model, config.modules_to_save, "modules_to_save")


def install(
    model: nn.Module, config: AdapterConfig, adapters: dict[str, nn.Module], heads: list[str]
) -> None:
    had_gradient = [name for name, tensor in model.named_parameters() if tensor.requires_grad]
    record = Installation(config, list(adapters), heads, [], had_gradient, {})
    model.requires_grad_(False)
    for path in heads:
        head = model.get_submodule(path)
        dtype = next((tensor.dtype for tensor in head.parameters()), torch.float32)
        if dtype.itemsize < 4:  # small updates would round away
            record.head_dtypes[path] = dtype
            record.hooks.append(head.float().register_forward_pre_hook(_widen_inputs))
    for path, adapter in adapters.items():
        site = model.get_submodule(path)
        site.add_module(CHILD, adapter.train(site.training))
        if type(site).forward is not nn.Sequential.forward:  # which calls its new last child itself
            record.hooks.append(site.register_forward_hook(adapt_output, prepend=True))
    setattr(model, _RECORD, record)
    watch(model)


def add_adapters(
    model: Model, config: AdapterConfig | None = None, *, backend: str = "auto"
) -> Model:
    """Freeze the model and put adapters into it, in place. Returns the same model.

    The adapters' first values come from torch's global generator, as any layer's do.
    """
    config = config or TTAdapterConfig()
    install(model, config, build_adapters(model, config, backend), find_heads(model, config))
    return model


def ensure_adapters(
    model: Model, config: AdapterConfig | None, seed: int, backend: str = "auto"
) -> Model:
    """Add adapters that depend on the seed alone, unless the model has some."""
    if installation(model) is None:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            add_adapters(model, config, backend=backend)
    return model


def _adapters(model: nn.Module) -> list[FusedTTAdapter | LowRankAdapter]:
    adapters = [
        module for module in model.modules() if isinstance(module, FusedTTAdapter | LowRankAdapter)
    ]
    if not adapters:
        require_installation(model)
    return adapters


def placed_by_hand(model: nn.Module) -> dict[str, FusedTTAdapter]:
    """The layers that are part of the model's own code, by their paths."""
    return {
        path: module
        for path, module in model.named_modules()
        if isinstance(module, FusedTTAdapter) and path.rpartition(".")[2] != CHILD
    }


def adapter_parameters(model: nn.Module) -> list[nn.Parameter]:
    """What there is to train: the adapters' parameters, then those of `modules_to_save`."""
    watch(model)  # it may be a copy of the one that got the adapters, or hold that one
    record = installation(model)
    heads = [model.get_submodule(path) for path in record.heads] if record else []
    modules = [*_adapters(model), *heads]
    return list(dict.fromkeys(tensor for module in modules for tensor in module.parameters()))


@contextlib.contextmanager
def disable_adapters(model: nn.Module) -> Iterator[None]:
    """Within this context the adapters do nothing."""
    states = {adapter: adapter.enabled for adapter in _adapters(model)}
    try:
        for adapter in states:
            adapter.enabled = False
        yield
    finally:
        for adapter, enabled in states.items():
            adapter.enabled = enabled


def remove_adapters(model: Model) -> Model:
    """Undo add_adapters, in place. A head keeps what it has learned. Returns the same model."""
    record = require_installation(model)
    set_window(model, None)
    for hook in record.hooks:
        hook.remove()
    for path in record.sites:
        delattr(model.get_submodule(path), CHILD)
    for path, dtype in record.head_dtypes.items():
        model.get_submodule(path).to(dtype)
    for name in record.had_gradient:
        model.get_parameter(name).requires_grad_(True)
    delattr(model, _RECORD)
    return model


@torch.no_grad()
def trains_to_loras(model: nn.Module) -> None:
    """Put in place of each linear tensor train the LoRA that it equals."""
    record = require_installation(model)
    rank = record.config.rank
    for path in record.sites:
        site = model.get_submodule(path)
        train = site.get_submodule(CHILD)
        assert isinstance(train, LinearTT)
        with torch.random.fork_rng(devices=[]):
            lora = LoRA(train.in_features, train.out_features, rank, alpha=rank)
        lora.down.data, lora.up.data = train.factors()
        site.add_module(CHILD, lora)
    modules = {"target_modules": record.sites, "modules_to_save": record.config.modules_to_save}
    record.config = LoraConfig(rank=rank, alpha=rank, bias=False, **modules)

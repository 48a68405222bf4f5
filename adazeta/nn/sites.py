"""Finding the modules of a model that get adapters, and how wide their outputs are."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn

from adazeta.errors import InputError
from adazeta.nn.anatomy import Anatomy, anatomy_of, is_model, linear_layers, linear_shape
from adazeta.nn.call_order import called_layers
from adazeta.nn.config import AdapterConfig, LoraConfig
from adazeta.nn.families import FUSIONS, MAMBAS, SIDE_BRANCHES, model_type

_ROUTERS = ("gate", "router", "shared_expert_gate", "experts")  # and what they route to
_QUERY_OR_VALUE = re.compile(
    r"\.((q|v|query|value)(_proj|_lin)?|qkv_proj|c_attn|query_key_value|Wqkv)$"
)
_HEADED = ("Classification", "ForMultipleChoice", "ForQuestionAnswering")


def matching(model: nn.Module, patterns: Sequence[str] | str, field: str) -> list[str]:
    """The paths of the modules that `patterns` name. Each pattern must match something."""
    paths = [path for path, _ in model.named_modules() if path]
    found: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matches = {path for path in paths if f".{path}".endswith(f".{pattern}")}
        if isinstance(patterns, str):
            try:
                matches |= set(filter(re.compile(pattern).fullmatch, paths))
            except re.error as error:
                raise InputError(
                    f"{field}: {pattern!r} is no regular expression: {error}."
                ) from None
        if not matches:
            known = sorted(
                {path.rpartition(".")[2] for path in paths}, key=lambda n: (n.isdigit(), n)
            )
            raise InputError(
                f"{field}: {pattern!r} matches no module of {type(model).__name__}. "
                f"Its modules have names such as {', '.join(known[:24])}."
            )
        found |= matches
    return [path for path in paths if path in found]


def _anatomy(model: nn.Module) -> Anatomy:
    anatomy = anatomy_of(model)
    if anatomy is None or not anatomy.possible_writers():
        raise InputError(
            f"There is no default place for adapters in a {model_type(model)} model: no list of "
            "transformer blocks was found in it. Name the modules to adapt in target_modules."
        )
    return anatomy


def default_sites(model: nn.Module, lora: bool = False) -> list[str]:
    """What writes to the residual stream. For `lora`, the projections that give the queries and
    values, if the blocks have any.
    """
    anatomy = _anatomy(model)
    if lora and (found := [path for path in anatomy.layers() if _QUERY_OR_VALUE.search(path)]):
        return found
    choices = anatomy.possible_writers()
    # Of several that are as wide as the stream, the one that is called last writes to it.
    called = called_layers(model) if any(len(paths) > 1 for paths in choices) else None
    turn = {path: at for at, path in enumerate(called or ())}
    return [sorted(paths, key=lambda path: turn.get(path, -1))[-1] for paths in choices]


def of_config(model: nn.Module, config: AdapterConfig) -> list[str]:
    """The modules that it adapts."""
    if config.target_modules is None:
        return default_sites(model, lora=isinstance(config, LoraConfig))
    return matching(model, config.target_modules, "target_modules")


def servable_layers(model: Any) -> list[str]:
    """The blocks' linear layers that a pass calls, and on which peft and servers take a LoRA."""
    paths, kind = block_layers(model), model.config.get_text_config().model_type
    called = None if kind in FUSIONS else called_layers(model)
    left_out = {*_ROUTERS, *SIDE_BRANCHES, *(["out_proj"] if kind in MAMBAS else [])}
    return [
        path
        for path in paths
        if (called is None or path in called) and left_out.isdisjoint(path.split("."))
    ]


def widening_layers(model: Any) -> list[str]:
    """In each block, the widest layer that reads the residual stream: mostly the first of its
    feed-forward network. Of several, it is the last.
    """
    anatomy, servable = _anatomy(model), set(servable_layers(model))
    found: list[str] = []
    for index, block in enumerate(anatomy.blocks):
        shapes = {p: linear_shape(m) for p, m in linear_layers(block, f"{anatomy.path}.{index}")}
        widths = {
            path: shape[1]
            for path, shape in shapes.items()
            if path in servable and shape and shape[0] == anatomy.config.hidden_size
        }
        found += sorted(widths, key=widths.__getitem__)[-1:]
    return found


def in_blocks(model: nn.Module, paths: Sequence[str], chosen: Callable[[int], range]) -> list[str]:
    """Those of `paths` that lie in the blocks that are `chosen` from a stack of some depth."""
    anatomy, inside = _anatomy(model), set[nn.Module]()
    for blocks in filter(None, (anatomy.encoder_blocks, anatomy.blocks)):
        inside.update(module for at in chosen(len(blocks)) for module in blocks[at].modules())
    return [path for path in paths if model.get_submodule(path) in inside]


def block_layers(model: nn.Module) -> list[str]:
    """Every linear layer in the blocks, if there are any; of an encoder-decoder, in both stacks."""
    anatomy = anatomy_of(model)
    if anatomy is None:
        return []
    paths = anatomy.layers()
    if anatomy.encoder is not None:
        inside = set(anatomy.encoder.modules())
        paths = [path for path, layer in linear_layers(model) if layer in inside] + paths
    return paths


def default_heads(model: nn.Module) -> list[str]:
    """The task head of a transformers model that has one, or that the module holds. A
    language-model head is pretrained.
    """
    for path, inner in model.named_modules():
        if is_model(inner):
            if not any(kind.__name__.endswith(_HEADED) for kind in type(inner).__mro__):
                return []
            base = inner.base_model
            children = inner.named_children() if base is not inner else ()
            names = [
                name for name, child in children if child is not base and list(child.parameters())
            ]
            return [f"{path}.{name}" if path else name for name in names]
    return []


def device_of(module: nn.Module) -> torch.device:
    """Where a module's input goes. If accelerate has offloaded its weights, that is not theirs."""
    device = next(module.parameters()).device
    if device.type != "meta":
        return device
    places = (getattr(vars(m).get("_hf_hook"), "execution_device", None) for m in module.modules())
    return next((torch.device(place) for place in places if place is not None), device)


def output_width(model: nn.Module, path: str) -> int:
    """A module's own width or, for a container, that of its last linear layer."""
    module = model.get_submodule(path)
    parent = model.get_submodule(path.rpartition(".")[0])
    if type(module).forward is nn.Module.forward or isinstance(parent, nn.MultiheadAttention):
        raise InputError(f"target_modules: {path} is never called, so it has no output to adapt.")
    for inner in reversed(list(module.modules())):
        if shape := linear_shape(inner):
            return shape[1]
    weight = getattr(module, "weight", None)
    if isinstance(module, nn.Embedding):
        return module.embedding_dim
    if weight is not None and weight.dim() == 1:
        return int(module.get_parameter("weight").shape[-1])
    raise InputError(
        f"target_modules: the output width of {path} ({type(module).__name__}) is not known. "
        "Name a linear layer, an embedding, a norm, or a module that ends in a linear layer."
    )

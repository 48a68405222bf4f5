"""Finding the modules of a model that get adapters, and how wide their outputs are."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn

from adazeta.errors import InputError, is_out_of_memory, libraries_quiet
from adazeta.models.structure import (
    FUSIONS,
    MAMBAS,
    SIDE_BRANCHES,
    Structure,
    is_model,
    linear_layers,
    linear_shape,
    model_type,
    structure_of,
)
from adazeta.nn.config import AdapterConfig, LoraConfig

_ROUTERS = ("gate", "router", "shared_expert_gate", "experts")  # and what they route to
_QUERY_OR_VALUE = re.compile(
    r"\.((q|v|query|value)(_proj|_lin)?|qkv_proj|c_attn|query_key_value|Wqkv)$"
)


@torch.no_grad()
def called_layers(model: nn.Module) -> list[str] | None:
    """List the linear layers in the order in which a pass over a few tokens calls them. None if the
    model cannot run as it is.
    """
    paths = {layer: path for path, layer in linear_layers(model)}
    whole: Any = next(filter(is_model, model.modules()))
    called: list[str] = []
    with contextlib.ExitStack() as undo, libraries_quiet():
        for module in model.modules():  # dropout would draw random numbers
            undo.callback(setattr, module, "training", module.training)
            module.training = False
        for layer in paths:
            undo.enter_context(layer.register_forward_hook(lambda m, *_: called.append(paths[m])))
        ids = torch.arange(3, 7, device=whole.device)[None]
        more = {"decoder_input_ids": ids} if whole.config.is_encoder_decoder else {}
        try:
            whole(input_ids=ids, **more)
        except Exception as error:  # it may have no weights yet, or need other inputs
            if is_out_of_memory(error):
                raise
            return None
    return called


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


def _structure(model: nn.Module) -> Structure:
    structure = structure_of(model)
    if structure is None or not structure.possible_writers():
        raise InputError(
            f"There is no default place for adapters in a {model_type(model)} model: no list of "
            "transformer blocks was found in it. Name the modules to adapt in target_modules."
        )
    return structure


def default_sites(model: nn.Module, lora: bool = False) -> list[str]:
    """List the layers that write to the residual stream. For `lora`, the projections that give the
    queries and values, if the blocks have any.
    """
    structure = _structure(model)
    if lora and (found := [path for path in structure.layers() if _QUERY_OR_VALUE.search(path)]):
        return found
    choices = structure.possible_writers()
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
    structure, servable = _structure(model), set(servable_layers(model))
    found: list[str] = []
    for index, block in enumerate(structure.blocks):
        shapes = {p: linear_shape(m) for p, m in linear_layers(block, f"{structure.path}.{index}")}
        widths = {
            path: shape[1]
            for path, shape in shapes.items()
            if path in servable and shape and shape[0] == structure.config.hidden_size
        }
        found += sorted(widths, key=widths.__getitem__)[-1:]
    return found


def in_blocks(model: nn.Module, paths: Sequence[str], chosen: Callable[[int], range]) -> list[str]:
    """Keep the paths that lie in the blocks that `chosen` picks, given a stack's depth."""
    structure, inside = _structure(model), set[nn.Module]()
    for blocks in filter(None, (structure.encoder_blocks, structure.blocks)):
        inside.update(module for at in chosen(len(blocks)) for module in blocks[at].modules())
    return [path for path in paths if model.get_submodule(path) in inside]


def block_layers(model: nn.Module) -> list[str]:
    """Every linear layer in the blocks, if there are any; of an encoder-decoder, in both stacks."""
    structure = structure_of(model)
    if structure is None:
        return []
    paths = structure.layers()
    if structure.encoder is not None:
        inside = set(structure.encoder.modules())
        paths = [path for path, layer in linear_layers(model) if layer in inside] + paths
    return paths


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

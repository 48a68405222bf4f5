"""Going on from the fast recipe of format 1, which trained tensor trains in their linear range.

Such an adapter adds (y @ codes + code bias) @ directions + bias to a linear layer's output y. That
is a LoRA with a bias. Loading a folder converts nothing: only further training does.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.models.quantized import packed_weight
from adazeta.models.streaming import fetched
from adazeta.nn import storage
from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import CHILD, installation, remove_adapters, set_window
from adazeta.ops.contraction import merge

_MARK = f".{CHILD}.down.bias"  # only a tensor train has this key


def _sites(stored: Mapping[str, Tensor]) -> list[str]:
    return [name.removesuffix(_MARK) for name in stored if name.endswith(_MARK)]


def _code_size(stored: Mapping[str, Tensor], site: str) -> int:
    rank = stored[f"{site}.{CHILD}.down.cores.0"].shape[-1]
    return min(rank, len(stored[site + _MARK]))


def in_linear_range(stored: Mapping[str, Tensor]) -> bool:
    """Tell by the inner cores, which under that recipe hold nothing but 0 and 1."""
    names = [f"{site}.{CHILD}.down.cores.4" for site in _sites(stored)]
    return bool(names) and all(((stored[n] == 0) | (stored[n] == 1)).all() for n in names)


def lora_config(weights: Mapping[str, Tensor]) -> LoraConfig:
    """Describe the LoRAs that `as_lora_weights` gives."""
    sites = storage.stored_sites(weights)
    rank = len(weights[f"{sites[0]}.{CHILD}.down"])
    return LoraConfig(rank=rank, alpha=rank, bias=True, target_modules=sites)


def _weight(layer: Any) -> Tensor:
    """[out, in]"""
    if packed := packed_weight(layer):
        return packed.rows(slice(None))
    weight: Tensor = layer.weight.detach().float()
    return weight if isinstance(layer, nn.Linear) else weight.T


def as_lora_weights(model: nn.Module, stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """`stored`, with a LoRA's tensors in place of each tensor train's."""
    converted = dict(stored)
    for site in _sites(stored):
        layer = fetched(model, model.get_submodule(site))
        size = _code_size(stored, site)
        prefix = f"{site}.{CHILD}"
        weight = _weight(layer)
        own = {n: converted.pop(n).to(weight.device) for n in stored if n.startswith(f"{prefix}.")}
        codes = merge([own[f"{prefix}.down.cores.{i}"] for i in (0, 1, 2)])[0, : len(weight), :size]
        directions = merge([own[f"{prefix}.up.cores.{i}"] for i in (3, 4, 5)])[
            :size, : len(weight), 0
        ]
        code_bias = own[f"{prefix}.down.bias"][:size]
        if isinstance(layer.bias, Tensor):
            code_bias = code_bias + layer.bias.detach().float() @ codes
        up, triangle = torch.linalg.qr(directions.T)
        converted[f"{prefix}.down"] = triangle @ codes.T @ weight
        converted[f"{prefix}.up"] = up
        converted[f"{prefix}.bias"] = code_bias @ directions + own[f"{prefix}.up.bias"]
    return converted


def convert(model: nn.Module) -> None:
    """If the model has such adapters, put in their place the LoRAs that they equal."""
    held = installation(model)
    if held is None or not in_linear_range(stored := storage.adapter_state(model)):
        return
    window = held.window.size if held.window else None
    weights = as_lora_weights(remove_adapters(model), stored)
    storage.add_stored(model, lora_config(weights), weights, Path("the model"))
    set_window(model, window)

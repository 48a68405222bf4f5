"""Going on from the fast recipe of format 1, which trained tensor trains in their linear range.

Such an adapter adds (y @ codes + code bias) @ directions + bias to a linear layer's output y. That
is a LoRA with a bias. Loading a folder converts nothing: only further training does.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import CHILD
from adazeta.nn.quantized import packed_weight
from adazeta.nn.streaming import fetched
from adazeta.ops.contraction import merge

_MARK = f".{CHILD}.down.bias"  # only a tensor train has this key


def probed_codes(optimizer: Mapping[str, Any]) -> bool:
    """Whether the checkpoint is of that recipe, whose optimizer alone has these keys."""
    groups, states = optimizer["param_groups"], optimizer["state"].values()
    return "aimed" in groups[0] or any("spread" in state for state in states)


def _sites(stored: Mapping[str, Tensor]) -> list[str]:
    return [name.removesuffix(_MARK) for name in stored if name.endswith(_MARK)]


def _code_size(stored: Mapping[str, Tensor], site: str) -> int:
    rank = stored[f"{site}.{CHILD}.down.cores.0"].shape[-1]
    return min(rank, len(stored[site + _MARK]))


def in_linear_range(stored: Mapping[str, Tensor]) -> bool:
    """That recipe's inner cores only select, so they hold nothing but 0 and 1."""
    names = [f"{site}.{CHILD}.down.cores.4" for site in _sites(stored)]
    return bool(names) and all(((stored[n] == 0) | (stored[n] == 1)).all() for n in names)


def low_rank_config(stored: Mapping[str, Tensor]) -> LoraConfig:
    sites = _sites(stored)
    rank = _code_size(stored, sites[0])
    return LoraConfig(rank=rank, alpha=rank, bias=True, target_modules=sites)


def _weight(layer: Any) -> Tensor:
    """[out, in]"""
    if packed := packed_weight(layer):
        return packed.rows(slice(None))
    weight: Tensor = layer.weight.detach().float()
    return weight if isinstance(layer, nn.Linear) else weight.T


def as_low_rank(model: nn.Module, stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """`stored`, with a LoRA's tensors in place of each tensor train's."""
    converted = dict(stored)
    for site in _sites(stored):
        layer, size, prefix = (
            fetched(model, model.get_submodule(site)),
            _code_size(stored, site),
            f"{site}.{CHILD}",
        )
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

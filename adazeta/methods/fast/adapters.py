"""The adapters that the default recipe trains: plain LoRAs, and where they go."""

from __future__ import annotations

from typing import Any

from torch import nn

from adazeta.block_range import default_range
from adazeta.nn.config import AdapterConfig, LoraConfig, TTAdapterConfig, kind_of
from adazeta.nn.inject import installation
from adazeta.nn.sites import in_blocks, servable_layers

RANK, TRAIN_RANK = 8, 4


def default_config(
    model: Any, rank: int | None = None, sites: list[str] | None = None, trains: bool = False
) -> AdapterConfig:
    """With no `sites`, on every linear layer in the upper three quarters of the blocks."""
    sites = sites or in_blocks(model, servable_layers(model), default_range)
    if trains:
        return TTAdapterConfig(linear=True, rank=rank or TRAIN_RANK, target_modules=sites)
    rank = min(rank or RANK, model.config.get_text_config().hidden_size)
    return LoraConfig(rank=rank, alpha=rank, target_modules=sites)


def has_backward_pass(model: nn.Module) -> bool:
    """Whether the engine has one for the model's adapters."""
    record = installation(model)
    return record is not None and kind_of(record.config) != "tt"

"""The adapters that the default recipe trains: plain LoRAs, and where they go."""

from __future__ import annotations

from typing import Any

from torch import nn

from adazeta.block_range import default_range
from adazeta.nn.config import LoraConfig
from adazeta.nn.lora import LoRA
from adazeta.nn.sites import in_blocks, servable_layers

RANK = 8


def default_config(
    model: Any, rank: int | None = None, sites: list[str] | None = None
) -> LoraConfig:
    """With no `sites`, on every linear layer in the upper three quarters of the blocks."""
    rank = min(rank or RANK, model.config.get_text_config().hidden_size)
    sites = sites or in_blocks(model, servable_layers(model), default_range)
    return LoraConfig(rank=rank, alpha=rank, target_modules=sites)


def loras_of(model: nn.Module) -> list[LoRA]:
    return [module for module in model.modules() if isinstance(module, LoRA)]

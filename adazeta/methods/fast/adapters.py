"""The adapters that the fast recipe trains: where they go, and how they start."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from adazeta.models.pretrained import is_encoder
from adazeta.nn.anatomy import anatomy_of
from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import ensure_adapters, has_adapters, set_window
from adazeta.nn.lora import LoRA
from adazeta.nn.sites import default_sites

WINDOW = 1  # where a causal model has one: of its prompt's positions, the last so many are adapted
# A step that probes holds the Jacobians three times. This admits models of about a billion weights.
_MOST_JACOBIAN_BYTES = 64 << 20


def can_probe(model: Any, blocks: int) -> bool:
    """Whether the mean Jacobians of so many of its blocks can be measured, and held."""
    config = model.config.get_text_config()
    several_streams = hasattr(config, "altup_num_inputs")  # Gemma 3n
    fits = 4 * blocks * config.hidden_size**2 <= _MOST_JACOBIAN_BYTES
    return fits and not several_streams and not is_encoder(model.config)


@dataclass(frozen=True)
class Form:
    rank: int
    unprobed_share: float  # of the blocks, from the top, if the upper half cannot be probed

    def config(
        self, model: Any, rank: int | None = None, sites: list[str] | None = None
    ) -> LoraConfig:
        config = model.config.get_text_config()
        share = 0.5 if can_probe(model, config.num_hidden_layers // 2) else self.unprobed_share
        rank = min(rank or self.rank, config.hidden_size)
        return LoraConfig(
            rank=rank, alpha=rank, target_modules=sites or default_sites(model, share=share)
        )


# With no probes, the head's slope is less true in lower blocks. The few directions that tell
# classes apart survive that better than a whole vocabulary's do. On SmolLM2-135M, the upper half
# against the upper quarter then gave a loss of 0.88 against 0.94 on SNLI, and 1.14 against 1.08 on
# GSM8K.
FOR_CLASSES, FOR_TEXT = Form(rank=16, unprobed_share=0.5), Form(rank=32, unprobed_share=0.25)


def add_low_rank(model: nn.Module, config: LoraConfig, seed: int, window: int | None) -> None:
    """They start with codes of zero, so step 0 is the pretrained model."""
    ensure_adapters(model, config, seed)
    generator = torch.Generator().manual_seed(seed)
    for lora in loras_of(model):
        lora.down.zero_()
        lora.up.copy_(nn.init.orthogonal_(torch.empty(lora.up.shape), generator=generator))
    set_window(model, window)


def is_factored(model: nn.Module) -> bool:
    """Whether its LoRAs have the form that this recipe trains: codes, and unit directions."""
    return all(
        lora.scale == 1 and (lora.up.norm(dim=0) - 1).abs().max() < 1e-2 for lora in loras_of(model)
    )


def loras_of(model: nn.Module) -> list[LoRA]:
    return [module for module in model.modules() if isinstance(module, LoRA)]


def probed_blocks(model: Any) -> int:
    """How many of the uppermost blocks have their mean Jacobian measured: all from the lowest
    with an adapter, or none.
    """
    anatomy = anatomy_of(model)
    adapted = list(map(has_adapters, anatomy.blocks)) if anatomy else []
    count = len(adapted) - adapted.index(True)
    return count if can_probe(model, count) else 0

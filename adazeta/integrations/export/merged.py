"""An ordinary transformers folder, with the adapters added into its weights."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from adazeta.data.example import Example
from adazeta.errors import InputError, libraries_quiet
from adazeta.integrations.export.tuned import Reload, Tuned, logits_of
from adazeta.nn.inject import installation, remove_adapters
from adazeta.nn.quantized import is_quantized
from adazeta.runtime.memory import release_pages

_SHARDS, _SMALLEST_SHARD = 32, 100_000_000  # a shard is all that is held twice


@torch.no_grad()
def _merge(tuned: Tuned) -> None:
    for site, lora in tuned.loras.items():
        layer = tuned.model.get_submodule(site)
        added = lora.scale * lora.up @ lora.down
        added = added if isinstance(layer, nn.Linear) else added.T
        old, layer.weight.data = layer.weight.data, (layer.weight + added).to(layer.weight.dtype)
        release_pages(old)
    remove_adapters(tuned.model)


def write(tuned: Tuned, folder: Path) -> None:
    """The model is used up."""
    model = tuned.model
    if is_quantized(model):
        raise InputError("Adapters cannot be merged into quantized weights. Use --format peft.")
    if installation(model):
        _merge(tuned)
    size = sum(tensor.nbytes for tensor in model.parameters())
    with libraries_quiet():
        model.save_pretrained(folder, max_shard_size=max(size // _SHARDS, _SMALLEST_SHARD))
    tuned.tokenizer.save_pretrained(folder)


def read_back(folder: Path, prompts: Sequence[Example], reload: Reload) -> Tensor | str:
    return logits_of(reload(str(folder)).eval(), prompts)

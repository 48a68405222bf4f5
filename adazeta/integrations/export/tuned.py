"""A base model with its adapters, as every format starts from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.nn.inject import CHILD, require_installation
from adazeta.nn.lora import LoRA
from adazeta.nn.sites import device_of

# The same base model, loaded anew from a name or a folder.
Reload = Callable[[str | None], Any]


@dataclass(frozen=True)
class Tuned:
    model: Any
    tokenizer: Any
    prompts: Sequence[Example]  # a few, to check an export on
    invocation: Sequence[int] = ()  # if the adapters act from a prompt's end: its last tokens

    @property
    def loras(self) -> dict[str, LoRA]:
        sites = require_installation(self.model).sites
        return {site: self.model.get_submodule(f"{site}.{CHILD}") for site in sites}

    @property
    def has_bias(self) -> bool:
        return any(lora.bias is not None for lora in self.loras.values())


@torch.no_grad()
def logits_of(model: Any, prompts: Sequence[Example]) -> Tensor:
    """[prompts, outputs]: from the model's own forward call, where each prompt is read."""
    found = []
    for prompt in prompts:
        ids = torch.tensor([prompt.source or prompt.prompt], device=device_of(model))
        inputs = {"decoder_input_ids": ids.new_tensor([prompt.prompt])} if prompt.source else {}
        logits = model(input_ids=ids, **inputs).logits[0].float().cpu()
        found.append(logits if logits.dim() == 1 else logits[prompt.read_at])
    return torch.stack(found)

"""A base model with its adapters, as every format starts from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.task import Task
from adazeta.models.loading import dtype_name
from adazeta.models.stop_tokens import stop_tokens
from adazeta.nn.inject import CHILD, require_installation
from adazeta.nn.lora import LoRA
from adazeta.nn.sites import device_of


@dataclass(frozen=True)
class Tuned:
    model: Any
    tokenizer: Any
    task: Task
    invocation: Sequence[int] = ()  # if the adapters act from a prompt's end: its last tokens
    quantize: str | None = None  # how the run rounded the weights, which `model` has as they came

    @property
    def dtype(self) -> str:
        return dtype_name(self.model.dtype)

    @property
    def stop_tokens(self) -> list[int]:
        """The base model's."""
        return stop_tokens(getattr(self.model, "generation_config", None))

    @property
    def ending(self) -> Sequence[int]:
        """The tokens that close its answers."""
        task = self.task
        return task.turn_ending if task.converses and task.turn_ending else task.text_ending

    @property
    def loras(self) -> dict[str, LoRA]:
        sites = require_installation(self.model).sites
        return {site: self.model.get_submodule(f"{site}.{CHILD}") for site in sites}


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

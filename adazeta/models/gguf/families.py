"""How llama.cpp names and rearranges a family's weights."""

from __future__ import annotations

from typing import Any

import gguf
import torch
from torch import Tensor

_ARCH = gguf.MODEL_ARCH
# A type is listed only where all that llama.cpp does to its weights is known, and stands below.
ARCHITECTURES = {
    **dict.fromkeys(("llama", "mistral", "mixtral"), _ARCH.LLAMA),
    "smollm3": _ARCH.SMOLLM3,
    "granite": _ARCH.GRANITE,
    "qwen2": _ARCH.QWEN2,
    "qwen3": _ARCH.QWEN3,
    "qwen3_moe": _ARCH.QWEN3MOE,
    "gemma": _ARCH.GEMMA,
    "gemma2": _ARCH.GEMMA2,
    "gemma3_text": _ARCH.GEMMA3,
    "olmo2": _ARCH.OLMO2,
    "olmo3": _ARCH.OLMO2,
    "phi": _ARCH.PHI2,
    "phi3": _ARCH.PHI3,
    "gpt2": _ARCH.GPT2,
}
_INTERLEAVING = (_ARCH.LLAMA, _ARCH.SMOLLM3, _ARCH.GRANITE)
_HEADS = {"attn_q": "num_attention_heads", "attn_k": "num_key_value_heads"}


class Layout:
    def __init__(self, config: Any) -> None:
        self.config, self.architecture = config, ARCHITECTURES[config.model_type]
        self._names = gguf.get_tensor_name_map(self.architecture, config.num_hidden_layers)

    def name(self, module: str) -> str | None:
        """In a file, of the module with this path."""
        path = module.replace("language_model.", "")
        return self._names.get_name(path) or self._names.get_name(path.partition(".")[2])

    def stored_rows(self, name: str, rows: int) -> Tensor | None:
        """For each output of a layer, its row in a file, unless they are the same.

        llama.cpp rotates neighbouring units of a head, and transformers its two halves.
        """
        heads = _HEADS.get(name.rpartition(".")[2])
        if heads is None or self.architecture not in _INTERLEAVING:
            return None
        return torch.arange(rows).view(getattr(self.config, heads), -1, 2).mT.flatten()

    def has_one_added(self, name: str) -> bool:
        """Gemma's norms multiply by 1 + weight, and a file holds that sum."""
        return self.config.model_type.startswith("gemma") and name.endswith("norm")

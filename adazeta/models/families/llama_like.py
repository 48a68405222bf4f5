"""Llama, and the families whose tensors llama.cpp names by the same table."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from adazeta.models.families.base import Family, Parts
from adazeta.models.gguf.file import GGUFFile

_INTERLEAVING = "llama", "smollm3", "granite"
_HEADS = {"attn_q": "num_attention_heads", "attn_k": "num_key_value_heads"}
# What llama.cpp takes for granted, where a config's default is another.
_FIXED: dict[str | None, dict[str, Any]] = {
    "mistral": {"sliding_window": None},
    "qwen3_moe": {"norm_topk_prob": True},
}


class LlamaLike(Family):
    # A type is listed only where all that llama.cpp does to its weights is known, and stands below.
    architectures: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("llama", "mistral", "mixtral"), "llama"),
        **{kind: kind for kind in ("smollm3", "granite", "qwen2", "qwen3", "gemma", "gemma2")},
        **{kind: kind for kind in ("olmo2", "phi3", "gpt2")},
        "qwen3_moe": "qwen3moe",
        "gemma3_text": "gemma3",
        "olmo3": "olmo2",
        "phi": "phi2",
    }

    @classmethod
    def model_type(cls, file: GGUFFile) -> str | None:
        """Some types share an architecture."""
        has_window = bool(file.values.get("attention.sliding_window"))
        is_named_mistral = file.keys.get("general.name") == "mistral"
        if file.architecture == "llama" and file.values.get("expert_count"):
            return "mixtral"
        if file.architecture == "llama" and (has_window or is_named_mistral):
            return "mistral"
        return "olmo3" if file.architecture == "olmo2" and has_window else super().model_type(file)

    @classmethod
    def settings(cls, file: GGUFFile) -> dict[str, Any]:
        return _FIXED.get(cls.model_type(file), {})

    @property
    def parts(self) -> Parts | None:
        return Parts() if self.config.model_type in ("mixtral", "qwen3_moe") else None

    @functools.cached_property
    def _table(self) -> Any:
        import gguf

        numbers = {name: number for number, name in gguf.MODEL_ARCH_NAMES.items()}
        return gguf.get_tensor_name_map(numbers[self.architecture], self.config.num_hidden_layers)

    def name(self, path: str) -> str | None:
        module, _, leaf = path.replace("language_model.", "").rpartition(".")
        name = self._table.get_name(module) or self._table.get_name(module.partition(".")[2])
        return f"{name}.{leaf}" if name else None

    def stored_rows(self, name: str, count: int) -> Tensor | None:
        """llama.cpp rotates neighbouring units of a head, and transformers its two halves."""
        heads = _HEADS.get(name.split(".")[-2])
        if heads is None or self.architecture not in _INTERLEAVING:
            return None
        return torch.arange(count).view(getattr(self.config, heads), -1, 2).mT.flatten()

    def is_transformed(self, name: str) -> bool:
        return self.architecture.startswith("gemma") and name.endswith("norm.weight")

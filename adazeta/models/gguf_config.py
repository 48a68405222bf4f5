"""transformers' config for a GGUF file."""

from __future__ import annotations

from typing import Any

import gguf
import transformers

from adazeta.errors import InputError
from adazeta.models.gguf_file import GGUFFile
from adazeta.models.gguf_settings import GGUFSettings
from adazeta.nn.gguf_families import ARCHITECTURES

# By the key after the architecture's name: the attributes that it may have in a config.
_SIZES = {
    "block_count": ["num_hidden_layers"],
    "context_length": ["max_position_embeddings"],
    "embedding_length": ["hidden_size"],
    "feed_forward_length": ["intermediate_size", "n_inner"],
    "attention.head_count": ["num_attention_heads", "num_key_value_heads"],
    "attention.head_count_kv": ["num_key_value_heads"],
    "attention.layer_norm_rms_epsilon": ["rms_norm_eps"],
    "attention.layer_norm_epsilon": ["layer_norm_eps", "layer_norm_epsilon"],
    "expert_count": ["num_local_experts", "num_experts"],
    "expert_used_count": ["num_experts_per_tok"],
    "expert_feed_forward_length": ["moe_intermediate_size"],
}
_TOKENS = {"bos_token_id": "bos", "eos_token_id": "eos", "pad_token_id": "padding"}
# What llama.cpp takes for granted, where a config's default is another.
_FIXED: dict[str, dict[str, Any]] = {
    "mistral": {"sliding_window": None},
    "qwen3_moe": {"norm_topk_prob": True},
}


def _model_type(file: GGUFFile) -> str | None:
    """None for a family that only transformers can read. Some families share an architecture."""
    has_window = bool(file.values.get("attention.sliding_window"))
    if file.architecture == "llama" and file.values.get("expert_count"):
        return "mixtral"
    if file.architecture == "llama" and (has_window or file.keys.get("general.name") == "mistral"):
        return "mistral"
    if file.architecture == "olmo2" and has_window:
        return "olmo3"
    own = (k for k, v in ARCHITECTURES.items() if gguf.MODEL_ARCH_NAMES[v] == file.architecture)
    return next(own, None)


def is_mapped(file: GGUFFile) -> bool:
    """Whether its weights can stay in the file."""
    return _model_type(file) is not None


def _own_config(file: GGUFFile, model_type: str) -> Any:
    if (embedding := file.tensors.get("token_embd.weight")) is None:
        raise InputError(f"The model {file.path} lacks the tensor token_embd.weight.")
    if file.values.get("block_count", 0) > len(file.tensors):
        raise InputError(f"The model {file.path} is damaged: it has more blocks than tensors.")
    usual = transformers.AutoConfig.for_model(model_type)
    sizes = {
        attribute: file.values[key]
        for key, attributes in _SIZES.items()
        for attribute in attributes
        if key in file.values and hasattr(usual, attribute)
    }
    if uneven := [name for name, size in sizes.items() if isinstance(size, list)]:
        raise file.refusal(f"a {uneven[0]} for each block")
    return transformers.AutoConfig.for_model(
        model_type,
        vocab_size=embedding.shape[0],
        tie_word_embeddings="output.weight" not in file.tensors,
        **sizes,
        **{name: file.keys.get(f"tokenizer.ggml.{key}_token_id") for name, key in _TOKENS.items()},
        **_FIXED.get(model_type, {}),
    )


def read_config(file: GGUFFile) -> Any:
    if model_type := _model_type(file):
        config = _own_config(file, model_type)
    elif len(file.parts) > 1:
        raise InputError(
            f"The model {file.path} is split, which cannot be read for its family, "
            f"{file.architecture}. Join it: llama-gguf-split --merge"
        )
    else:
        config = transformers.AutoConfig.from_pretrained(file.path.parent, gguf_file=file.path.name)
    GGUFSettings(file).apply(config)
    config.dtype, config.name_or_path = file.dtype, str(file.path)
    return config

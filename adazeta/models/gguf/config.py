"""transformers' config for a GGUF file: its sizes, and the settings that change its result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import transformers

from adazeta.errors import InputError
from adazeta.models.families import FAMILIES
from adazeta.models.families.base import Family
from adazeta.models.gguf.file import GGUFFile

# By the key after the architecture's name: the config's attribute, and the value that does nothing.
_SETTINGS: dict[str, tuple[str, object]] = {
    "attention.sliding_window": ("sliding_window", 0),
    "attn_logit_softcapping": ("attn_logit_softcapping", 0),
    "final_logit_softcapping": ("final_logit_softcapping", 0),
    "attention.clamp_kqv": ("clip_qkv", 0),
    "attention.scale": ("attention_multiplier", 0),
    "embedding_scale": ("embedding_multiplier", 1),
    "residual_scale": ("residual_multiplier", 1),
    "logit_scale": ("logit_scale", 1),
    "expert_weights_scale": ("routed_scaling_factor", 1),
    "expert_weights_norm": ("norm_topk_prob", None),
    "attention.causal": ("", True),
}
_ORIGINAL = "original_max_position_embeddings"
_YARN = {
    "yarn_beta_fast": "beta_fast",
    "yarn_beta_slow": "beta_slow",
    "yarn_truncate": "truncate",
    "original_context_length": _ORIGINAL,
}
_LARGEST_GEMMAS = {("gemma2", 46), ("gemma3_text", 62)}  # by their blocks; GGUF has no key for it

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


class GGUFSettings:
    def __init__(self, file: GGUFFile) -> None:
        self.values, self.refusal = file.values, file.refusal
        self.rotated_keys = [key for key in file.keys if key.startswith("prism.hadamard.")]
        self.ropes = {
            name: tensor.floats().tolist()
            for name, tensor in file.tensors.items()
            if name.startswith("rope_")
        }

    def apply(self, config: Any) -> None:
        if rotated := self.rotated_keys:
            raise self.refusal(f"{rotated[0]}, for weights that are stored rotated")
        for key, (attribute, neutral) in _SETTINGS.items():
            value = self.values.get(key, neutral)
            if config.model_type == "granite" and key == "logit_scale":
                attribute = "logits_scaling"  # which divides, as llama.cpp does for this family
            if value != neutral and hasattr(config, attribute):
                setattr(config, attribute, value)
            elif value != neutral and neutral is not None:
                raise self.refusal(f"{key} = {value}")
        if not config.is_heterogeneous and hasattr(config, "num_key_value_heads"):
            self._apply_head_width(config)
        if ropes := getattr(config, "rope_parameters", None):
            # Gemma 3's windowed blocks have a base of their own.
            usual = self.values.get("rope.freq_base") if config.model_type == "olmo3" else None
            if "sliding_attention" in ropes and (
                base := self.values.get("rope.freq_base_swa", usual)
            ):
                ropes["sliding_attention"]["rope_theta"] = base
            self._apply_rope(config, ropes.get("full_attention", ropes))

    def _apply_head_width(self, config: Any) -> None:
        even_share = config.hidden_size // config.num_attention_heads
        width = self.values.get("attention.key_length")
        if width and width != (getattr(config, "head_dim", None) or even_share):
            config.head_dim = width
        if hasattr(config, "query_pre_attn_scalar"):
            largest = (config.model_type, config.num_hidden_layers) in _LARGEST_GEMMAS
            config.query_pre_attn_scalar = even_share if largest else config.head_dim

    def _apply_rope(self, config: Any, rope: dict[str, Any]) -> None:
        """`rope` is the config's own dictionary."""
        if rope["rope_type"] == "proportional":  # Gemma 4's, which its family has read
            return
        rope["rope_theta"] = self.values.get("rope.freq_base", rope["rope_theta"])
        width = (
            getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
        )
        rotated = self.values.get("rope.dimension_count", width)
        if rotated != width and "partial_rotary_factor" not in rope:
            raise self.refusal(f"rope.dimension_count = {rotated}, in heads of {width}")
        if rotated != width or "partial_rotary_factor" in rope:
            rope["partial_rotary_factor"] = rotated / width
        scaling = self._scaling(config, rope["rope_theta"])
        if _ORIGINAL in scaling and hasattr(config, _ORIGINAL):  # Phi-3 reads it from there
            setattr(config, _ORIGINAL, scaling[_ORIGINAL])
        rope |= scaling

    def _scaling(self, config: Any, theta: float) -> dict[str, Any]:
        prefix = "rope.scaling."
        given = {k.removeprefix(prefix): v for k, v in self.values.items() if k.startswith(prefix)}
        factor = given.get("factor") or self.values.get("rope.scale_linear") or 1.0
        kind = given.get("type", "linear" if factor != 1 else "none")
        if "rope_factors_long.weight" in self.ropes:
            original = given.get("original_context_length", config.max_position_embeddings)
            short, long = (self.ropes[f"rope_factors_{end}.weight"] for end in ("short", "long"))
            found = _long_rope(short, long, original, given.get("attn_factor", 1.0))
            return found | {"factor": config.max_position_embeddings / original}
        if (divisors := self.ropes.get("rope_freqs.weight")) and kind == "none":
            return _llama3(divisors, theta) or _long_rope(
                divisors, divisors, config.max_position_embeddings, 1.0
            )
        unknown = given.keys() - {"type", "factor", "finetuned", *_YARN}
        for key in unknown & {"attn_factor", "yarn_attn_factor"}:  # OLMo 3 spells out YaRN's usual
            if kind == "yarn" and math.isclose(given[key], 1 + math.log(factor) / 10, rel_tol=1e-4):
                unknown.remove(key)
        if self.ropes or unknown or kind not in ("none", "linear", "yarn"):
            names = [f"type = {kind}", *sorted(unknown)]
            raise self.refusal(", ".join([*(prefix + name for name in names), *self.ropes]))
        if kind == "none":
            return {}
        yarn = {ours: given[key] for key, ours in _YARN.items() if key in given and kind == "yarn"}
        return {"rope_type": kind, "factor": float(factor), **yarn}


def _long_rope(short: list[float], long: list[float], original: int, gain: float) -> dict[str, Any]:
    """Express the factors as LongRoPE, which takes any divisor for each frequency."""
    return {
        "rope_type": "longrope",
        "short_factor": short,
        "long_factor": long,
        _ORIGINAL: original,
        "attention_factor": gain,
        "factor": 1.0,
    }


def _llama3(divisors: list[float], theta: float) -> dict[str, Any] | None:
    """Llama 3's scaling, if its usual settings give these divisors."""
    factor, low, high, original = max(divisors), 1.0, 4.0, 8192
    wavelengths = 2 * math.pi * theta ** (np.arange(len(divisors)) / len(divisors))
    kept = ((original / wavelengths - low) / (high - low)).clip(0, 1)
    if not np.allclose(1 / ((1 - kept) / factor + kept), divisors, rtol=1e-4):
        return None
    return {
        "rope_type": "llama3",
        "factor": factor,
        "low_freq_factor": low,
        "high_freq_factor": high,
        _ORIGINAL: original,
    }


def _family(file: GGUFFile) -> type[Family] | None:
    """None for one that only transformers can read."""
    return next((family for family in FAMILIES if family.model_type(file)), None)


def is_mapped(file: GGUFFile) -> bool:
    """Whether its weights can stay in the file."""
    return _family(file) is not None


def _own_config(file: GGUFFile, family: type[Family]) -> Any:
    embedding, model_type = file.tensor("token_embd.weight"), str(family.model_type(file))
    if file.values.get("block_count", 0) > len(file.tensors):
        raise InputError(f"The model {file.path} is damaged: it has more blocks than tensors.")
    usual = transformers.AutoConfig.for_model(model_type)
    known = {*vars(usual), *usual.attribute_map}
    sizes = {
        attribute: file.values[key]
        for key, attributes in _SIZES.items()
        for attribute in attributes
        if key in file.values and attribute in known
    }
    own = family.settings(file)
    if uneven := [
        name for name, size in sizes.items() if isinstance(size, list) and name not in own
    ]:
        raise file.refusal(f"a {uneven[0]} for each block")
    return transformers.AutoConfig.for_model(
        model_type,
        vocab_size=embedding.shape[0],
        tie_word_embeddings="output.weight" not in file.tensors,
        **sizes | own,
        **{name: file.keys.get(f"tokenizer.ggml.{key}_token_id") for name, key in _TOKENS.items()},
    )


def read_config(file: GGUFFile) -> Any:
    if family := _family(file):
        config = _own_config(file, family)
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

"""Gemma 4, dense or a mixture. Its blocks with and without a window differ in their heads, and the
last may read earlier blocks' keys and values.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from adazeta.models.families.base import USUAL_NAMES, Family, Parts
from adazeta.models.gguf.file import GGUFFile


def _ropes(file: GGUFFile) -> dict[str, Any]:
    """Blocks with no window rotate a part of each head. A file divides the rest by 1e30."""
    divisors = file.tensor("rope_freqs.weight").floats()
    rotated = int((divisors == 1).sum())
    if (divisors[rotated:] < 1e20).any():
        raise file.refusal("a rope_freqs.weight that scales its frequencies")
    full = {"rope_type": "proportional", "partial_rotary_factor": rotated / len(divisors)}
    local = file.values.get("rope.freq_base_swa", 1e4)
    return {
        "full_attention": full | {"rope_theta": file.value("rope.freq_base")},
        "sliding_attention": {"rope_type": "default", "rope_theta": local},
    }


class Gemma4(Family):
    architectures: ClassVar[Mapping[str, str]] = {
        "gemma4_text": "gemma4",
        "gemma4_unified_text": "gemma4",
    }
    names: ClassVar[Mapping[str, str]] = USUAL_NAMES | {
        "embed_tokens_per_layer": "per_layer_token_embd",
        "per_layer_model_projection": "per_layer_model_proj",
        "per_layer_projection_norm": "per_layer_proj_norm",
        "pre_feedforward_layernorm": "ffn_norm",
        "pre_feedforward_layernorm_2": "pre_ffw_norm_2",
        **{f"post_feedforward_layernorm{end}": f"post_ffw_norm{end}" for end in ("", "_1", "_2")},
        "per_layer_input_gate": "inp_gate",
        "per_layer_projection": "proj",
        "post_per_layer_input_norm": "post_norm",
        "layer_scalar": "layer_output_scale.weight",
        "router.proj": "ffn_gate_inp",
        "router.scale": "ffn_gate_inp.scale",
        "router.per_expert_scale": "ffn_down_exps.scale",
    }

    @classmethod
    def settings(cls, file: GGUFFile) -> dict[str, Any]:
        windowed = file.by_block("attention.sliding_window_pattern")
        if len(set(windowed)) < 2:
            raise file.refusal("an attention.sliding_window_pattern with one kind of block")
        full, local = windowed.index(False), windowed.index(True)
        kv_heads, widths = map(file.by_block, ("attention.head_count_kv", "feed_forward_length"))
        experts, own = file.values.get("expert_count"), f"blk.{full}.attn_"
        has_keys_as_values = (
            f"{own}k.weight" in file.tensors and f"{own}v.weight" not in file.tensors
        )
        return {
            "layer_types": ["sliding_attention" if w else "full_attention" for w in windowed],
            "head_dim": file.value("attention.key_length_swa"),
            "global_head_dim": file.value("attention.key_length"),
            "num_key_value_heads": kv_heads[local],
            "num_global_key_value_heads": kv_heads[full],
            "attention_k_eq_v": has_keys_as_values,
            "num_kv_shared_layers": file.values.get("attention.shared_kv_layers", 0),
            "intermediate_size": widths[0],
            "use_double_wide_mlp": widths[-1] == 2 * widths[0],
            "hidden_size_per_layer_input": file.values.get("embedding_length_per_layer_input", 0),
            "vocab_size_per_layer_input": file.tensor("token_embd.weight").shape[0],
            "enable_moe_block": bool(experts),
            "top_k_experts": file.value("expert_used_count") if experts else None,
            "rope_parameters": _ropes(file),
        }

    @property
    def parts(self) -> Parts:
        return Parts(activation="hidden_activation", has_output_norms=True)

    def is_spare(self, name: str) -> bool:
        """Checkpoints have keys and values even for the blocks that read earlier ones."""
        first = self.config.num_hidden_layers - self.config.num_kv_shared_layers
        is_for_keys = name.startswith("blk.") and name.split(".")[2].startswith(
            ("attn_k", "attn_v")
        )
        return is_for_keys and int(name.split(".")[1]) >= first

"""LFM2, whose blocks have either attention or a short convolution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from adazeta.models.families.base import USUAL_NAMES, Family, Parts
from adazeta.models.gguf.file import GGUFFile


class Lfm2(Family):
    architectures: ClassVar[Mapping[str, str]] = {"lfm2": "lfm2"}
    names: ClassVar[Mapping[str, str]] = USUAL_NAMES | {
        "embedding_norm": "token_embd_norm",
        "operator_norm": "attn_norm",
        "self_attn.q_layernorm": "attn_q_norm",
        "self_attn.k_layernorm": "attn_k_norm",
        "self_attn.out_proj": "attn_output",
        **{f"conv.{part}": f"shortconv.{part}" for part in ("in_proj", "conv", "out_proj")},
        "ffn_norm": "ffn_norm",
        "feed_forward.w1": "ffn_gate",
        "feed_forward.w3": "ffn_up",
        "feed_forward.w2": "ffn_down",
    }

    @classmethod
    def settings(cls, file: GGUFFile) -> dict[str, Any]:
        kv_heads = file.by_block("attention.head_count_kv")
        return {
            "layer_types": ["full_attention" if count else "conv" for count in kv_heads],
            "num_key_value_heads": max(kv_heads),
            "conv_L_cache": file.value("shortconv.l_cache"),
            "norm_eps": file.value("attention.layer_norm_rms_epsilon"),
            "intermediate_size": file.tensor("blk.0.ffn_gate.weight").shape[0],
            "block_auto_adjust_ff_dim": False,
        }

    @property
    def parts(self) -> Parts:
        return Parts(mlp=("w1", "w3", "w2"), last_norm="embedding_norm")

"""Qwen3.5, dense or a mixture: three Gated DeltaNet blocks to one of attention."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from adazeta.models.families.base import USUAL_NAMES, Family, Parts
from adazeta.models.gguf.file import GGUFFile


class Qwen35(Family):
    architectures: ClassVar[Mapping[str, str]] = {
        "qwen3_5_text": "qwen35",
        "qwen3_5_moe_text": "qwen35moe",
    }
    names: ClassVar[Mapping[str, str]] = USUAL_NAMES | {
        "linear_attn.in_proj_qkv": "attn_qkv",
        "linear_attn.in_proj_z": "attn_gate",
        "linear_attn.in_proj_a": "ssm_alpha",
        "linear_attn.in_proj_b": "ssm_beta",
        "linear_attn.conv1d": "ssm_conv1d",
        "linear_attn.A_log": "ssm_a",
        "linear_attn.dt_bias": "ssm_dt.bias",
        "linear_attn.norm": "ssm_norm",
        "linear_attn.out_proj": "ssm_out",
        "mlp.gate": "ffn_gate_inp",
        "mlp.shared_expert_gate": "ffn_gate_inp_shexp",
        **{f"mlp.shared_expert.{p}_proj": f"ffn_{p}_shexp" for p in ("gate", "up", "down")},
    }

    @classmethod
    def settings(cls, file: GGUFFile) -> dict[str, Any]:
        # The last blocks may predict further tokens, which serves speculative decoding alone.
        blocks = file.value("block_count") - file.values.get("nextn_predict_layers", 0)
        interval = file.values.get("full_attention_interval", 4)
        usual = [(at + 1) % interval for at in range(blocks)]
        recurrent = file.values.get("attention.recurrent_layers", usual)[:blocks]
        heads = file.value("ssm.time_step_rank")
        if (
            heads != file.value("ssm.group_count")
            and file.values.get("ssm.v_head_reordered") is False
        ):
            raise file.refusal("ssm.v_head_reordered = false")
        found = {
            "num_hidden_layers": blocks,
            "layer_types": [
                "linear_attention" if is_it else "full_attention" for is_it in recurrent
            ],
            "num_key_value_heads": max(file.by_block("attention.head_count_kv")),
            "linear_conv_kernel_dim": file.value("ssm.conv_kernel"),
            "linear_key_head_dim": file.value("ssm.state_size"),
            "linear_value_head_dim": file.value("ssm.inner_size") // heads,
            "linear_num_key_heads": file.value("ssm.group_count"),
            "linear_num_value_heads": heads,
        }
        if file.architecture == "qwen35moe":
            shared = file.tensor("blk.0.ffn_up_shexp.weight").shape[0]
            found["shared_expert_intermediate_size"] = shared
        return found

    @property
    def parts(self) -> Parts:
        return Parts(norms_add_one=True)

    def _value_heads(self, count: int) -> Tensor:
        """The model has each key head's value heads together. A file goes round the key heads."""
        keys, values = self.config.linear_num_key_heads, self.config.linear_num_value_heads
        return torch.arange(count).view(values // keys, keys, -1).transpose(0, 1).flatten()

    @property
    def _is_reordered(self) -> bool:
        return bool(self.config.linear_num_value_heads > self.config.linear_num_key_heads)

    def stored_rows(self, name: str, count: int) -> Tensor | None:
        kind = name.split(".")[2] if name.startswith("blk.") and self._is_reordered else ""
        if kind in ("attn_qkv", "ssm_conv1d"):
            keys = 2 * self.config.linear_num_key_heads * self.config.linear_key_head_dim
            return torch.cat([torch.arange(keys), keys + self._value_heads(count - keys)])
        by_value_head = kind in ("attn_gate", "ssm_alpha", "ssm_beta", "ssm_a", "ssm_dt")
        return self._value_heads(count) if by_value_head else None

    def stored_columns(self, name: str, count: int) -> Tensor | None:
        return self._value_heads(count) if self._is_reordered and ".ssm_out." in name else None

    def is_transformed(self, name: str) -> bool:
        return name.endswith(("norm.weight", ".ssm_a")) and ".ssm_norm." not in name

    def from_stored(self, name: str, values: Tensor) -> Tensor:
        return (-values).log() if name.endswith(".ssm_a") else values - 1

    def is_spare(self, name: str) -> bool:
        return name.startswith("blk.") and int(name.split(".")[1]) >= self.config.num_hidden_layers

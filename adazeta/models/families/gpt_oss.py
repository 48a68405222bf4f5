"""gpt-oss: attention with sinks, and experts with biases."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from adazeta.models.families.base import USUAL_NAMES, Family, Parts
from adazeta.models.gguf.file import GGUFFile


class GptOss(Family):
    architectures: ClassVar[Mapping[str, str]] = {"gpt_oss": "gpt-oss"}
    names: ClassVar[Mapping[str, str]] = USUAL_NAMES | {
        "self_attn.sinks": "attn_sinks.weight",
        "mlp.router": "ffn_gate_inp",
    }

    @classmethod
    def settings(cls, file: GGUFFile) -> dict[str, Any]:
        """The config's default is scaled by YaRN, whatever a file says."""
        is_scaled = file.values.get("rope.scaling.type") == "yarn"
        rope = {} if is_scaled else {"rope_parameters": {"rope_type": "default"}}
        return {"intermediate_size": file.tensor("blk.0.ffn_gate_exps.weight").shape[1], **rope}

    @property
    def parts(self) -> Parts:
        return Parts()

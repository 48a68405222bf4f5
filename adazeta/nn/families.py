"""What cannot be told from a model's structure, by model type. Most types are in no table here."""

from __future__ import annotations

from dataclasses import dataclass

from torch import nn


@dataclass(frozen=True)
class Fusion:
    """How a family's block differs from Llama's: norm, rotary attention, norm, gated MLP."""

    windowed_by_config: bool = False  # else each attention module says if it has a window
    gemma: bool = False  # norms multiply by 1 + weight, and each output has a norm too


# The fused block replaces a block's own code, so a family is listed only once that has been read.
FUSIONS = {
    **dict.fromkeys(("llama", "qwen2", "qwen3", "ministral", "smollm3"), Fusion()),
    **dict.fromkeys(("mistral", "phi3"), Fusion(windowed_by_config=True)),
    "gemma3_text": Fusion(gemma=True),
}
# Their first position is the pad id + 1.
POSITIONS_FOLLOW_PADDING = ("roberta", "xlm-roberta", "camembert", "mpnet", "longformer")
# Parts of Gemma 3n's and 4's blocks that are as wide as the residual stream, and lie beside it.
SIDE_BRANCHES = ("altup", "laurel", "per_layer_projection")


def model_type(model: nn.Module) -> str:
    return str(getattr(getattr(model, "config", None), "model_type", "") or type(model).__name__)


# peft refuses a LoRA on their `out_proj`, whose weight Mamba's kernels read themselves.
MAMBAS = ("falcon_h1", "falcon_mamba", "mamba", "mamba2", "nemotron_h")

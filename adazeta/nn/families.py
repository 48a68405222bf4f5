"""The transformers model families that work with no configuration. A family is a row."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import nn


@dataclass(frozen=True)
class Family:
    blocks: str  # the list of blocks, from the base model
    sites: tuple[str, str]  # a block's attention output and feed-forward output
    query_value: tuple[str, ...] = ("self_attn.q_proj", "self_attn.v_proj")  # where LoRA goes
    head: str = "lm_head"  # from the last hidden state to the logits
    causal: bool = True
    site_norms: tuple[str, ...] = ()  # a block's norms between its sites and the residual stream
    llama_block: bool = False  # RMS norm, rotary attention, RMS norm, SwiGLU
    windowed_by_config: bool = False  # else each attention module says if it has a window
    positions_follow_padding: bool = False  # the first position is the pad id + 1


_LLAMA = Family("layers", ("self_attn.o_proj", "mlp.down_proj"), llama_block=True)
_GEMMA = replace(_LLAMA, llama_block=False)
_GEMMA2 = replace(_GEMMA, site_norms=("post_attention_layernorm", "post_feedforward_layernorm"))
_BERT = Family(
    "encoder.layer",
    ("attention.output.dense", "output.dense"),
    ("attention.self.query", "attention.self.value"),
    head="cls",
    causal=False,
)
_ROBERTA = replace(_BERT, head="lm_head", positions_follow_padding=True)

FAMILIES = {
    "llama": _LLAMA,
    "mistral": replace(_LLAMA, windowed_by_config=True),
    "qwen2": _LLAMA,
    "qwen3": _LLAMA,
    "gemma": _GEMMA,
    "gemma2": _GEMMA2,
    "gemma3_text": _GEMMA2,
    "phi": Family("layers", ("self_attn.dense", "mlp.fc2")),
    "phi3": replace(_GEMMA, query_value=("self_attn.qkv_proj",)),
    "opt": Family("decoder.layers", ("self_attn.out_proj", "fc2")),
    "gpt2": Family("h", ("attn.c_proj", "mlp.c_proj"), ("attn.c_attn",)),
    "bert": _BERT,
    "roberta": _ROBERTA,
    "xlm-roberta": _ROBERTA,
}


def model_type(model: nn.Module) -> str:
    return str(getattr(getattr(model, "config", None), "model_type", "") or type(model).__name__)


def family_of(model: nn.Module) -> Family | None:
    return FAMILIES.get(model_type(model))

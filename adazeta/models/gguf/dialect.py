"""The files of Ollama's library, in the terms of llama.cpp's converter. No byte changes."""

from __future__ import annotations

import re
from typing import Any

_ARCHITECTURES = {"gptoss": "gpt-oss", "olmo3": "olmo2"}
_KEYS = {"rope.global.freq_base": "rope.freq_base", "rope.local.freq_base": "rope.freq_base_swa"}
# The towers for images and sound, and the block that predicts further tokens.
_NOT_OF_THE_TEXT_MODEL = "v.", "a.", "mm.", "mtp.", "model.vision_tower."
_QWEN = {r"\.ssm_dt$": ".ssm_dt.bias"}
_TENSORS = {
    "qwen35": _QWEN,
    "qwen35moe": _QWEN,
    "gemma4": {r"ffn_gate_inp\.per_expert_scale": "ffn_down_exps.scale"},
    "lfm2": {r"^output_norm\.": "token_embd_norm."},
    "gpt-oss": {
        r"\.attn_out\.": ".attn_output.",
        r"\.attn_sinks$": ".attn_sinks.weight",
        r"\.ffn_norm\.": ".post_attention_norm.",
    },
}
_PRE, _LLAMA_3_TOKENS = "tokenizer.ggml.pre", 128256
_SCALED_GEMMA_3 = 131072  # the context of those whose rope is scaled


def usual_name(architecture: str, name: str) -> str | None:
    """Translate a tensor's name. None for one that is no part of the text model."""
    for pattern, replacement in _TENSORS.get(architecture, {}).items():
        name = re.sub(pattern, replacement, name)
    return None if name.startswith(_NOT_OF_THE_TEXT_MODEL) else name


def usual_keys(stored: dict[str, Any], tensors: set[str]) -> dict[str, Any]:
    """Translate a file's keys, and add those that Ollama takes for granted."""
    given = str(stored.get("general.architecture"))
    name = _ARCHITECTURES.get(given, given)
    keys: dict[str, Any] = stored | {"general.architecture": name}
    for key, value in stored.items():
        if (own := key.removeprefix(f"{given}.")) != key:
            keys[f"{name}.{_KEYS.get(own, own)}"] = value
    if given == "gptoss":
        keys = {"gpt-oss.rope.scaling.type": "yarn", **keys, _PRE: "gpt-4o"}
    elif name == "gemma4":
        keys["tokenizer.ggml.model"] = keys.get("tokenizer.ggml.model", "").replace("llama", name)
    elif name == "lfm2" and "output_norm.weight" in tensors:
        keys[_PRE] = "lfm2"
    elif name == "gemma3" and any(tensor.startswith("v.") for tensor in tensors):
        if keys.get("gemma3.context_length", 0) >= _SCALED_GEMMA_3:
            keys = {"gemma3.rope.scaling.type": "linear", "gemma3.rope.scaling.factor": 8.0} | keys
    elif name == "llama" and keys.get(_PRE, "default") == "default":
        tokens = keys.get("tokenizer.ggml.tokens")
        if tokens and tokens.count == _LLAMA_3_TOKENS and "<|eot_id|>" in tokens.read():
            keys[_PRE] = "llama-bpe"
    return keys

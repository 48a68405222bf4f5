"""GGUF files of random weights at the widths of real models, with their real vocabularies. The
larger ones have fewer blocks. They come from llama.cpp's converter and quantizer, and are kept.

    python -m benchmarks.real_widths    # makes them all, in about half an hour on one core
"""

from __future__ import annotations

import random
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers

from benchmarks.gguf_files import cached_place
from benchmarks.llama_cpp_tools import Conversion, convert, quantize, vocabulary


@dataclass(frozen=True)
class Shape:
    model_type: str
    vocabulary: str
    settings: dict[str, Any]
    mix: str = "Q4_K_M"

    def config(self, **more: Any) -> Any:
        return transformers.AutoConfig.for_model(self.model_type, **self.settings | more)


def _sizes(blocks: int, width: int, heads: int, kv_heads: int, **more: Any) -> dict[str, Any]:
    sizes = {"num_hidden_layers": blocks, "hidden_size": width, "num_attention_heads": heads}
    return sizes | {"num_key_value_heads": kv_heads, **more}


_TIED = {"tie_word_embeddings": True}
_GEMMA = {"final_logit_softcapping": 30.0}
SHAPES = {
    "Qwen3.5-0.8B": Shape(
        "qwen3_5_text",
        "qwen35",
        _sizes(24, 1024, 8, 2, intermediate_size=3584, linear_num_value_heads=16, **_TIED),
    ),
    "Gemma-4-E2B": Shape(
        "gemma4_text",
        "gemma-4",
        _sizes(15, 1536, 8, 1, intermediate_size=6144, use_double_wide_mlp=True, **_GEMMA)
        | {"layer_types": (["sliding_attention"] * 4 + ["full_attention"]) * 3}
        | {"num_kv_shared_layers": 10},
    ),
    "Qwen3.5-35B-A3B": Shape("qwen3_5_moe_text", "qwen35", _sizes(4, 2048, 16, 2)),
    "Qwen3.5-4B": Shape(
        "qwen3_5_text", "qwen35", _sizes(8, 2560, 16, 4, intermediate_size=9216, **_TIED)
    ),
    "Gemma-4-26B-A4B": Shape(
        "gemma4_text",
        "gemma-4",
        _sizes(4, 2816, 16, 8, intermediate_size=2112, hidden_size_per_layer_input=0, **_GEMMA)
        | {"layer_types": ["sliding_attention"] * 3 + ["full_attention"], "sliding_window": 1024}
        | {"attention_k_eq_v": True, "num_global_key_value_heads": 2, "enable_moe_block": True}
        | {"num_experts": 128, "top_k_experts": 8, "moe_intermediate_size": 704},
    ),
    # llama.cpp has no copy of these two vocabularies. Llama 3's stands in, below as many rows.
    "gpt-oss-20B": Shape(
        "gpt_oss", "llama-bpe", _sizes(4, 2880, 64, 8, num_local_experts=32), "MXFP4_MOE"
    ),
    "LFM2-1.2B": Shape(
        "lfm2",
        "llama-bpe",
        _sizes(8, 2048, 32, 8, full_attn_idxs=[2, 5, 7], vocab_size=128256),
    ),
}


@torch.no_grad()
def random_model(config: Any) -> Any:
    """Matrices are cut from one pool of numbers, since drawing billions would take minutes."""
    with torch.device("meta"):
        model = transformers.AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    model.to_empty(device="cpu").tie_weights()
    pool, order = torch.randn(1 << 25).bfloat16(), random.Random(0)
    for name, tensor in [*model.named_parameters(), *model.named_buffers()]:
        is_gain = tensor.dim() == 1 and "bias" not in name
        if is_gain:
            tensor.fill_(0.0 if "qwen" in config.model_type and "attn.norm" not in name else 1.0)
            continue
        for part in tensor.view(-1).split(1 << 24):
            at = order.randrange(1 << 24)
            torch.mul(pool[at : at + len(part)], 0.2 if "embed" in name else 0.02, out=part)
    return model


def file_of(name: str) -> Path:
    shape = SHAPES[name]
    path, partial = cached_place(f"random-{name}-{shape.mix}")
    if path.exists():
        return path
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        config = shape.config()
        random_model(config).save_pretrained(scratch, save_original_format=False)
        flags = ["--outtype", "bf16", *["--no-mtp"] * shape.model_type.startswith("qwen")]
        wide = Path(scratch, "wide.gguf")
        convert(Conversion(Path(scratch), wide, flags, vocabulary(shape.vocabulary)))
        return quantize(wide, partial, shape.mix).replace(path)


if __name__ == "__main__":
    for each in sys.argv[1:] or SHAPES:
        print(file_of(each), flush=True)

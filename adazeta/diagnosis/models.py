"""Models of random weights, in real shapes and in miniature. They need no file and no network."""

from __future__ import annotations

from typing import Any

import tokenizers
import torch
import transformers
from torch import nn

from adazeta.diagnosis.figures import Bench
from adazeta.kernels.layout import GGUF_TYPES
from adazeta.methods.lora import default_config
from adazeta.methods.targets import AdapterFlags
from adazeta.models.quantized import Blocks, GGUFLinear
from adazeta.nn.inject import add_adapters

RANK, _HEAD = 16, 128
# The type; then blocks, width, inner width, heads, key heads and vocabulary; and if its head is
# tied.
SHAPES = {
    "Qwen3-0.6B": ("qwen3", (28, 1024, 3072, 16, 8, 151936), True),
    "Qwen3-1.7B": ("qwen3", (28, 2048, 6144, 16, 8, 151936), True),
    "Llama-3-8B": ("llama", (32, 4096, 14336, 32, 8, 128256), False),
    "Llama-2-7B": ("llama", (32, 4096, 11008, 32, 32, 32000), False),
}

_MIXED = {"sliding_window": 100, "layer_types": ["sliding_attention", "full_attention"]}
_EXPERTS = {"num_experts": 8, "num_experts_per_tok": 2, "moe_intermediate_size": 64}
_LINEAR = {"layer_types": ["linear_attention", "full_attention"], "head_dim": 256}
_LINEAR |= {"linear_num_key_heads": 1, "linear_num_value_heads": 2}
# Heads are as wide as the real ones, since a kernel is compiled for each width.
FAMILIES: dict[str, dict[str, Any]] = {
    "llama": {},
    "qwen3": {},
    "gemma3_text": _MIXED | {"head_dim": 256},
    "gemma2": _MIXED | {"head_dim": 256, "attn_implementation": "eager"},  # SDPA has no soft cap
    "gemma4_text": _MIXED
    | {"head_dim": 256, "hidden_size_per_layer_input": 32, "vocab_size_per_layer_input": 512},
    "gpt2": {"head_dim": None, "num_key_value_heads": None, "num_attention_heads": 4},
    "qwen3_moe": _EXPERTS,
    "gpt_oss": _MIXED | {"head_dim": 64, "num_local_experts": 8},
    "qwen3_5_text": _LINEAR,
    "qwen3_5_moe_text": _LINEAR | _EXPERTS | {"shared_expert_intermediate_size": 64},
    "lfm2": {"head_dim": 64, "layer_types": ["conv", "full_attention"]},
}


def _random(
    kind: str, sizes: tuple[int, ...], dtype: torch.dtype, device: torch.device, **more: Any
) -> Any:
    names = "num_hidden_layers", "hidden_size", "intermediate_size", "num_attention_heads"
    settings = dict(zip((*names, "num_key_value_heads", "vocab_size"), sizes, strict=True))
    settings |= {"head_dim": _HEAD, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2} | more
    given = {name: value for name, value in settings.items() if value is not None}
    config = transformers.AutoConfig.for_model(kind, max_position_embeddings=4096, **given)
    torch.manual_seed(0)
    with device:
        return transformers.AutoModelForCausalLM.from_config(config, dtype=dtype).eval()


def miniature(family: str, dtype: torch.dtype, device: torch.device) -> Any:
    model = _random(family, (2, 256, 512, 2, 1, 512), dtype, device, **FAMILIES[family])
    for block in model.model.layers if family == "gemma4_text" else ():
        gains = block.self_attn.q_norm.weight.data  # nothing else scales its attention's logits
        gains /= len(gains) ** 0.5
    return model


def of_shape(name: str, dtype: torch.dtype, bench: Bench) -> Any:
    kind, (blocks, width, inner, heads, key_heads, vocabulary), is_tied = SHAPES[name]
    by = bench.scale.narrowing
    widths = (max(size // by // 256, 1) * 256 for size in (width, inner))  # in whole Q4_K blocks
    sizes = *widths, max(heads // by, 2), max(key_heads // by, 1), vocabulary // by
    sizes = bench.scale.blocks or blocks, *sizes
    return _random(kind, sizes, dtype, bench.device, tie_word_embeddings=is_tied)


def in_q4_k(model: Any) -> Any:
    """Give the blocks' linear layers random Q4_K weights of a usual size, as a GGUF file would."""
    _, weights, size = GGUF_TYPES["Q4_K"]
    steps = torch.tensor([7e-5, 7.5 * 7e-5], dtype=torch.float16, device=model.device)
    blocks = model.model.layers
    for path in [path for path, m in blocks.named_modules() if isinstance(m, nn.Linear)]:
        layer = blocks.get_submodule(path)
        shape = layer.out_features, layer.in_features // weights, size
        data = torch.randint(-128, 128, shape, dtype=torch.int8, device=model.device)
        data[..., :4] = steps.view(torch.int8)  # of a block's scales and of its minimums
        stored = Blocks("Q4_K", layer.in_features, data.flatten(1))
        blocks.set_submodule(path, GGUFLinear(stored, layer))
    return model


def with_loras(model: Any) -> Any:
    """Add the default's adapters, with --layers all."""
    return add_adapters(model, default_config(model, AdapterFlags(rank=RANK, layers="all")))


def tokens(model: Any, count: int) -> list[int]:
    return torch.randint(3, model.config.vocab_size, (count,), device="cpu").tolist()


def byte_tokenizer() -> Any:
    in_bytes = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    texts = "<pad>", "<s>", "</s>", *sorted(in_bytes.alphabet())
    core = tokenizers.Tokenizer(tokenizers.models.BPE({t: i for i, t in enumerate(texts)}, []))
    core.pre_tokenizer, core.decoder = in_bytes, tokenizers.decoders.ByteLevel()
    return transformers.TokenizersBackend(tokenizer_object=core, bos_token="<s>", eos_token="</s>")

"""GGUF files for the benchmarks and the tests, written as llama.cpp's converter writes them.

It shares nothing with the reader that it tests.

    python -m benchmarks.gguf_files 1.7B    # SmolLM2 in Q4_K_M; needs llama-cpp-python
    python -m benchmarks.gguf_files 8B      # Llama-3-8B's shape, with random weights
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch
import transformers
from huggingface_hub import hf_hub_download

from adazeta.export.merged import base_folder
from adazeta.kernels.layout import FLOAT_TYPES, GGUF_TYPES
from adazeta.runtime.files import cache_dir
from benchmarks.llama_cpp_tools import Conversion, convert, quantize

Kind = gguf.GGMLQuantizationType
_ARCHITECTURES = {
    "mistral": "llama",
    "mixtral": "llama",
    "qwen3_moe": "qwen3moe",
    "qwen2_moe": "qwen2moe",
    "gemma3_text": "gemma3",
    "olmo3": "olmo2",
    "phi": "phi2",
}
_WHOLE_NUMBERS = {
    "num_hidden_layers": "block_count",
    "max_position_embeddings": "context_length",
    "hidden_size": "embedding_length",
    "intermediate_size": "feed_forward_length",
    "num_attention_heads": "attention.head_count",
    "num_key_value_heads": "attention.head_count_kv",
    "sliding_window": "attention.sliding_window",
    "num_experts": "expert_count",
    "num_experts_per_tok": "expert_used_count",
    "moe_intermediate_size": "expert_feed_forward_length",
}
_FRACTIONS = {
    "rms_norm_eps": "attention.layer_norm_rms_epsilon",
    "layer_norm_eps": "attention.layer_norm_epsilon",
    "layer_norm_epsilon": "attention.layer_norm_epsilon",
    "attn_logit_softcapping": "attn_logit_softcapping",
    "final_logit_softcapping": "final_logit_softcapping",
    "attention_multiplier": "attention.scale",
    "embedding_multiplier": "embedding_scale",
    "residual_multiplier": "residual_scale",
    "logits_scaling": "logit_scale",
}
# Where a block's fp16 scales are, if not at its start alone.
_SCALES_AT = {
    **dict.fromkeys(("Q4_1", "Q5_1", "Q4_K", "Q5_K"), (0, 2)),
    "Q2_K": (80, 82),
    "Q3_K": (108,),
    "Q6_K": (208,),
    "TQ1_0": (52,),
    "TQ2_0": (64,),
}


def writer_for(config: Any, tokenizer: Any, path: Path, **options: Any) -> gguf.GGUFWriter:
    """With the settings and the tokenizer, and no tensor yet."""
    name = _ARCHITECTURES.get(config.model_type, config.model_type)
    writer = gguf.GGUFWriter(path, name, **options)
    writer.add_name("model")
    for keys, add in (_WHOLE_NUMBERS, writer.add_uint32), (_FRACTIONS, writer.add_float32):
        for attribute, key in keys.items():
            if value := getattr(config, attribute, None):
                add(f"{name}.{key}", value)
    if name == "gpt2":
        writer.add_feed_forward_length(config.n_inner or 4 * config.n_embd)
    width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    writer.add_key_length(width)
    writer.add_value_length(width)
    if ropes := getattr(config, "rope_parameters", None):
        rope = ropes.get("full_attention", ropes)
        writer.add_rope_freq_base(rope["rope_theta"])
        writer.add_rope_dimension_count(int(width * rope.get("partial_rotary_factor", 1)))
    writer.add_vocab_size(config.vocab_size)
    _add_tokenizer(writer, tokenizer, config.vocab_size)
    return writer


def _add_tokenizer(writer: gguf.GGUFWriter, tokenizer: Any, size: int) -> None:
    tokens = tokenizer.convert_ids_to_tokens(range(len(tokenizer)))
    merges = json.loads(tokenizer.backend_tokenizer.to_str())["model"].get("merges")
    if not merges:  # a file needs one
        tokens, merges = [*tokens, "ab"], [["a", "b"]]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list([*tokens, *(f"[PAD{i}]" for i in range(len(tokens), size))])
    special = tokenizer.added_tokens_decoder
    writer.add_token_types([3 if i in special else 1 for i in range(size)])
    writer.add_token_merges([" ".join(pair) for pair in merges])
    writer.add_bos_token_id(tokenizer.bos_token_id)
    writer.add_eos_token_id(tokenizer.eos_token_id)
    writer.add_add_bos_token(False)
    if tokenizer.chat_template:
        writer.add_chat_template(tokenizer.chat_template)


def tensors_of(model: Any, architecture: str) -> Iterator[tuple[str, torch.Tensor]]:
    config = model.config
    own = next(key for key, name in gguf.MODEL_ARCH_NAMES.items() if name == architecture)
    names = gguf.get_tensor_name_map(own, config.num_hidden_layers)
    for path, tensor in model.named_parameters():
        tensor, block = tensor.detach(), f"blk.{path.split('.')[2]}" if ".experts." in path else ""
        if path.endswith("experts.gate_up_proj"):
            gates, ups = tensor.chunk(2, 1)
            yield from {
                f"{block}.ffn_gate_exps.weight": gates,
                f"{block}.ffn_up_exps.weight": ups,
            }.items()
            continue
        name = (
            f"{block}.ffn_down_exps.weight" if block else names.get_name(path, (".weight", ".bias"))
        )
        name = name or names.get_name(path.removeprefix("transformer."), (".weight", ".bias"))
        if architecture == "gpt2" and name.startswith("blk.") and tensor.dim() == 2:
            tensor = tensor.T
        if architecture.startswith("gemma") and name.endswith("norm.weight"):
            tensor = tensor + 1
        heads = {"attn_q": "num_attention_heads", "attn_k": "num_key_value_heads"}
        if architecture in ("llama", "smollm3", "granite") and name.split(".")[-2] in heads:
            halves = tensor.view(
                getattr(config, heads[name.split(".")[-2]]), 2, -1, *tensor.shape[1:]
            )
            tensor = halves.transpose(1, 2).reshape(tensor.shape)
        yield name, tensor


def finish(writer: gguf.GGUFWriter) -> None:
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def add_weights(writer: gguf.GGUFWriter, model: Any, kind: Kind = Kind.F32) -> None:
    """As llama.cpp does, it leaves vectors, routers and positions in fp32."""
    for name, tensor in tensors_of(model, writer.arch):
        stays = tensor.dim() == 1 or "gate_inp" in name or name.startswith("position")
        own = Kind.F32 if stays else kind
        values = gguf.quantize(tensor.float().contiguous().numpy(), own)
        writer.add_tensor(name, values, raw_dtype=own)


def random_blocks(shape: tuple[int, ...], kind: str, seed: int = 0) -> np.ndarray:
    """Return the bytes of random weights of a usual size, with no time spent on quantizing."""
    _, weights, size = GGUF_TYPES[kind]
    random, count = np.random.default_rng(seed), int(np.prod(shape)) // weights
    if kind in FLOAT_TYPES:
        values = torch.from_numpy(random.normal(0, 0.02, shape)).to(FLOAT_TYPES[kind])
        return values.view(torch.uint8).numpy()
    blocks = np.frombuffer(bytearray(random.bytes(count * size)), np.uint8).reshape(count, size)
    if kind == "MXFP4":
        blocks[:, 0] = 119 + blocks[:, 0] % 2
    elif kind == "NVFP4":
        blocks[:, :4] %= 12
    elif kind == "IQ1_M":  # the top of its scale is in the last byte
        blocks[:, 55] = blocks[:, 55] & 15 | 16
    else:
        bits = 8 * size / weights
        unit = 0.06 / 2**bits / (1 if weights < 256 or kind.startswith("TQ") else 40)
        # A minimum of 7.5 steps centres four bits on zero.
        minimum = (2 ** int(bits) - 1) / 2 * (-1 if weights == 32 else 1)
        for at, times in zip(_SCALES_AT.get(kind, (0,)), (1, minimum), strict=False):
            blocks[:, at : at + 2] = np.array([unit * times], np.float16).view(np.uint8)
    return blocks.reshape(*shape[:-1], -1)


def cached_place(name: str) -> tuple[Path, Path]:
    """A file's place in the cache, and where it is written first."""
    (folder := cache_dir() / "benchmark-models").mkdir(parents=True, exist_ok=True)
    return folder / f"{name}.gguf", folder / f"{name}.partial"


def smollm2(size: str) -> Path:
    """In Q4_K_M, by llama.cpp's own converter and quantizer."""
    path, partial = cached_place(f"SmolLM2-{size}-Instruct-Q4_K_M")
    if path.exists():
        return path
    name, wide = f"HuggingFaceTB/SmolLM2-{size}-Instruct", path.with_suffix(".bf16")
    hf_hub_download(name, "model.safetensors")
    convert(Conversion(base_folder(name), wide, ["--outtype", "bf16"]))
    quantize(wide, partial, "Q4_K_M")
    wide.unlink()
    return partial.replace(path)


def random_llama(name: str, kind: str = "Q4_K_M", **sizes: int) -> Path:
    """With Q4_K_M's mix of types or all in one type, and SmolLM2's tokens at the start of its
    vocabulary.
    """
    path, partial = cached_place(f"random-{name}-{kind}")
    if path.exists():
        return path
    config = transformers.LlamaConfig(max_position_embeddings=8192, **{"vocab_size": 49152} | sizes)
    tokenizer = transformers.AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")
    with torch.device("meta"):
        model = transformers.LlamaForCausalLM(config)
    writer = writer_for(config, tokenizer, partial, use_temp_file=True)
    for seed, (key, tensor) in enumerate(tensors_of(model, "llama")):
        if tensor.dim() == 1:
            writer.add_tensor(key, np.ones(tensor.shape, np.float32))
            continue
        is_finer = "attn_v" in key or "ffn_down" in key
        is_finer = key == "output.weight" or (is_finer and int(key.split(".")[1]) % 2 == 0)
        own = kind if kind != "Q4_K_M" else "Q6_K" if is_finer else "Q4_K"
        blocks = random_blocks(tuple(tensor.shape), own, seed).view(np.int8)
        writer.add_tensor(key, blocks, tuple(tensor.shape), raw_dtype=GGUF_TYPES[own].number)
    finish(writer)
    return partial.replace(path)


def random_8b() -> Path:
    return random_llama("8B", intermediate_size=14336, num_key_value_heads=8, vocab_size=128256)


if __name__ == "__main__":
    print(random_8b() if sys.argv[1] == "8B" else smollm2(sys.argv[1]))

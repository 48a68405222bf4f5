"""GGUF files for the benchmarks and the tests, written as llama.cpp's converter writes them.

It shares nothing with the reader that it tests.

    python -m benchmarks.gguf_files 1.7B    # SmolLM2 in Q4_K_M; needs llama-cpp-python
    python -m benchmarks.gguf_files 8B      # Llama-3-8B's shape, with random weights
"""

from __future__ import annotations

import ctypes
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch
import transformers

from adazeta.runtime.files import cache_dir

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
# Where a block's fp16 scales are.
_SCALES_AT = {Kind.Q4_K: (0, 2), Kind.Q5_K: (0, 2), Kind.Q6_K: (208,)}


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


def random_blocks(shape: tuple[int, ...], kind: Kind, seed: int = 0) -> np.ndarray:
    """The bytes of random weights. The gguf package cannot quantize to the K types."""
    random = np.random.default_rng(seed)
    if kind not in _SCALES_AT:
        return gguf.quantize(random.normal(0, 0.02, shape).astype(np.float32), kind)
    size = gguf.GGML_QUANT_SIZES[kind][1]
    count = int(np.prod(shape)) // 256
    blocks = np.frombuffer(bytearray(random.bytes(count * size)), np.uint8).reshape(count, size)
    # A minimum of 7.5 steps centres four bits on zero.
    units = {Kind.Q4_K: (6e-5, 4.5e-4), Kind.Q5_K: (3e-5, 4.65e-4), Kind.Q6_K: (1e-5,)}[kind]
    for at, unit in zip(_SCALES_AT[kind], units, strict=True):
        blocks[:, at : at + 2] = np.array([unit], np.float16).view(np.uint8)
    return blocks.reshape(*shape[:-1], -1)


def _kept(name: str) -> tuple[Path, Path]:
    """A file's place in the cache, and where it is written first."""
    (folder := cache_dir() / "benchmark-models").mkdir(parents=True, exist_ok=True)
    return folder / f"{name}.gguf", folder / f"{name}.partial"


def smollm2(size: str) -> Path:
    """In Q4_K_M, by llama.cpp's own quantizer."""
    path, partial = _kept(f"SmolLM2-{size}-Instruct-Q4_K_M")
    if path.exists():
        return path
    import llama_cpp

    name, wide = f"HuggingFaceTB/SmolLM2-{size}-Instruct", path.with_suffix(".bf16")
    model = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.bfloat16)
    writer = writer_for(model.config, transformers.AutoTokenizer.from_pretrained(name), wide)
    add_weights(writer, model, Kind.BF16)
    finish(writer)
    options = llama_cpp.llama_model_quantize_default_params()
    options.ftype = llama_cpp.LLAMA_FTYPE_MOSTLY_Q4_K_M
    if llama_cpp.llama_model_quantize(bytes(wide), bytes(partial), ctypes.byref(options)):
        raise RuntimeError(f"llama.cpp could not quantize {wide}.")
    wide.unlink()
    return partial.replace(path)


def random_8b() -> Path:
    """With Q4_K_M's mix of types, and SmolLM2's tokens at the start of its vocabulary."""
    path, partial = _kept("random-8B-Q4_K_M")
    if path.exists():
        return path
    sizes = {"intermediate_size": 14336, "num_key_value_heads": 8, "vocab_size": 128256}
    config = transformers.LlamaConfig(max_position_embeddings=8192, **sizes)
    tokenizer = transformers.AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")
    with torch.device("meta"):
        model = transformers.LlamaForCausalLM(config)
    writer = writer_for(config, tokenizer, partial, use_temp_file=True)
    for seed, (name, tensor) in enumerate(tensors_of(model, "llama")):
        if tensor.dim() == 1:
            writer.add_tensor(name, np.ones(tensor.shape, np.float32))
            continue
        is_finer = "attn_v" in name or "ffn_down" in name
        is_finer = name == "output.weight" or (is_finer and int(name.split(".")[1]) % 2 == 0)
        kind = Kind.Q6_K if is_finer else Kind.Q4_K
        writer.add_tensor(name, random_blocks(tuple(tensor.shape), kind, seed), raw_dtype=kind)
    finish(writer)
    return partial.replace(path)


if __name__ == "__main__":
    print(random_8b() if sys.argv[1] == "8B" else smollm2(sys.argv[1]))

"""A LoRA file for llama.cpp."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gguf
import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.errors import InputError
from adazeta.integrations.export.tuned import Tuned
from adazeta.nn.anatomy import anatomy_of
from adazeta.nn.inject import require_installation

_ARCH = gguf.MODEL_ARCH
# llama.cpp rearranges some families' weights, so a type is listed only where it is known not to,
# but for the queries and keys of those below.
_ARCHITECTURES = {
    **dict.fromkeys(("llama", "mistral", "mixtral"), _ARCH.LLAMA),
    "smollm3": _ARCH.SMOLLM3,
    "granite": _ARCH.GRANITE,
    "qwen2": _ARCH.QWEN2,
    "qwen3": _ARCH.QWEN3,
    "qwen3_moe": _ARCH.QWEN3MOE,
    "gemma": _ARCH.GEMMA,
    "gemma2": _ARCH.GEMMA2,
    "gemma3_text": _ARCH.GEMMA3,
    "olmo2": _ARCH.OLMO2,
    "olmo3": _ARCH.OLMO2,
    "phi": _ARCH.PHI2,
    "phi3": _ARCH.PHI3,
    "gpt2": _ARCH.GPT2,
}
_INTERLEAVING = (_ARCH.LLAMA, _ARCH.SMOLLM3, _ARCH.GRANITE)


def _interleaved(up: Tensor, heads: int) -> Tensor:
    """llama.cpp rotates neighbouring units of a head, and transformers its two halves."""
    return up.view(heads, 2, -1, up.shape[1]).transpose(1, 2).reshape(up.shape)


def _tensors(tuned: Tuned, config: Any, architecture: gguf.MODEL_ARCH) -> dict[str, Tensor]:
    names = gguf.get_tensor_name_map(architecture, config.num_hidden_layers)
    found: dict[str, Tensor] = {}
    heads = {"attn_q": "num_attention_heads", "attn_k": "num_key_value_heads"}
    for site, lora in tuned.loras.items():
        name = names.get_name(site.replace("language_model.", ""))
        if name is None or not name.startswith("blk."):
            raise InputError(f"llama.cpp has no place for an adapter on {site}. Use --format peft.")
        up, count = lora.up.data, heads.get(name.rpartition(".")[2])
        if count and architecture in _INTERLEAVING:
            up = _interleaved(up, getattr(config, count))
        found |= {f"{name}.weight.lora_a": lora.down, f"{name}.weight.lora_b": up}
    return found


def write(tuned: Tuned, path: Path) -> None:
    anatomy, record = anatomy_of(tuned.model), require_installation(tuned.model)
    config = anatomy.config if anatomy else tuned.model.config
    if record.heads or config.model_type not in _ARCHITECTURES:
        what = "a trained head" if record.heads else f"a {config.model_type} model"
        raise InputError(
            f"A GGUF LoRA cannot be written for {what}. Use --format peft or --format merged."
        )
    architecture = _ARCHITECTURES[config.model_type]
    tensors, lora = _tensors(tuned, config, architecture), next(iter(tuned.loras.values()))
    writer = gguf.GGUFWriter(path, gguf.MODEL_ARCH_NAMES[architecture])
    writer.add_type(gguf.GGUFType.ADAPTER)
    writer.add_string("adapter.type", "lora")
    writer.add_float32("adapter.lora.alpha", lora.scale * len(lora.down))
    if tuned.invocation:
        kinds = gguf.GGUFValueType.ARRAY, gguf.GGUFValueType.UINT32
        writer.add_key_value("adapter.alora.invocation_tokens", list(tuned.invocation), *kinds)
    for name, tensor in tensors.items():
        writer.add_tensor(name, tensor.detach().float().cpu().contiguous().numpy())
    try:
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_tensors_to_file()
    finally:
        writer.close()


class LlamaCpp:
    """A base model and a LoRA, which is switched on for a prompt's last `window` tokens, as
    llama-server switches an activated one on. With no window it acts on all of them.
    """

    def __init__(self, base: Path, lora: Path, window: int) -> None:
        import llama_cpp

        self.library, self.window = llama_cpp, window
        threads = dict.fromkeys(("n_threads", "n_threads_batch"), torch.get_num_threads())
        self.llama = llama_cpp.Llama(
            str(base), lora_path=str(lora), n_ctx=512, verbose=False, **threads
        )

    def _read(self, tokens: Sequence[int], scale: float) -> None:
        adapters = (self.library.llama_adapter_lora_p_ctypes * 1)(self.llama._lora_adapter)
        self.library.llama_set_adapters_lora(
            self.llama.ctx, adapters, 1, (ctypes.c_float * 1)(scale)
        )
        if tokens:
            self.llama.eval(tokens)

    def logits(self, prompt: Sequence[int]) -> Tensor:
        self.llama.reset()
        self._read(prompt[: -self.window], 0.0)
        self._read(prompt[-self.window :], 1.0)
        last = self.library.llama_get_logits_ith(self.llama.ctx, -1)
        return torch.tensor(last[: self.llama.n_vocab()])


def read_back(path: Path, prompts: Sequence[Example], base: str, window: int) -> Tensor | str:
    if find_spec("llama_cpp") is None:
        return "llama-cpp-python is not installed"
    if not base.lower().endswith(".gguf"):
        return "llama.cpp needs the base model as a .gguf file; give that as --model"
    served = LlamaCpp(Path(base).expanduser(), path, window)
    return torch.stack([served.logits(prompt.prompt) for prompt in prompts])

"""Casting and quantizing a model whose weights still lie in their files, a tensor at a time."""

from __future__ import annotations

import json
import logging
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor, nn
from tqdm import tqdm
from transformers.pytorch_utils import Conv1D
from transformers.utils.hub import cached_file

from adazeta.models.quantized_cache import Quantized, QuantizedCache
from adazeta.models.separate_experts import SeparateStack
from adazeta.nn.anatomy import anatomy_of, takes_one_expert_at_a_time
from adazeta.nn.quantized import BLOCK, QuantizedLinear, QuantizedStack, quantize
from adazeta.nn.streaming import FromFile, FromMainMemory
from adazeta.runtime.memory import release_pages

logger = logging.getLogger(__name__)

_FEW_BYTES = 50 << 20
FLOAT_TYPES = {"F32": torch.float32, "BF16": torch.bfloat16, "F16": torch.float16}


def weight_files(source: str) -> list[Path]:
    """Of a folder or a hub id. Raises OSError if it has none."""
    names = ["model.safetensors"]
    index = cached_file(
        source, f"{names[0]}.index.json", _raise_exceptions_for_missing_entries=False
    )
    if index:
        names = sorted(set(json.loads(Path(index).read_bytes())["weight_map"].values()))
    return [Path(str(cached_file(source, name))) for name in names]


def stored_dtype(source: str) -> torch.dtype | None:
    """The type of most weights in a checkpoint's first file. A config may claim another."""
    sizes = Counter[str]()
    try:
        with safetensors.safe_open(weight_files(source)[0], "pt") as file:
            for part in map(file.get_slice, file.keys()):
                sizes[part.get_dtype()] += math.prod(part.get_shape())
    except OSError:  # loading it will say what is wrong
        return None
    return FLOAT_TYPES.get(max(sizes, key=sizes.__getitem__, default=""))


def quantizable(model: Any) -> list[str]:
    """The weights of the linear layers and the experts in a model's stacks of blocks. Embeddings
    and heads are left out.
    """
    stacks = [f"{path}." for path, m in model.named_modules() if isinstance(m, nn.ModuleList)]
    found = []
    for path, module in model.named_modules():
        if type(module) in (nn.Linear, Conv1D):
            found.append(f"{path}.weight")
        elif takes_one_expert_at_a_time(module):
            found += [f"{path}.{name}" for name, t in module.named_parameters() if t.dim() == 3]
        elif isinstance(module, SeparateStack):
            found.append(path)
    return [path for path in found if path.startswith(tuple(stacks))]


def _quantized(weight: Tensor | SeparateStack, kind: str, device: torch.device) -> Quantized:
    if isinstance(weight, Tensor):
        return quantize(weight.flatten(0, -2), kind, device)
    # One expert at a time, unless that would cut a block of weights that share a scale.
    step, done = BLOCK // math.gcd(math.prod(weight.shape[1:]), BLOCK), []
    for first in range(0, len(weight.experts), step):
        parts = [part for expert in weight.experts[first : first + step] for part in expert]
        done.append(quantize(torch.cat(parts), kind, device))
        for part in parts:
            release_pages(part)
    return torch.cat([data for data, _ in done]), torch.cat([scales for _, scales in done])


def _quantize(
    model: Any,
    dtype: torch.dtype,
    device: torch.device,
    home: torch.device,
    kind: str,
    cache: QuantizedCache,
) -> None:
    """It is done on `device`, and the result goes to `home`."""
    for name in tqdm(quantizable(model), "Quantizing", unit="layer", disable=None, leave=False):
        path, _, own_name = name.rpartition(".")
        layer = model.get_submodule(path)
        original = getattr(layer, own_name)
        weight = original.t() if isinstance(layer, Conv1D) else original
        data, scales = cache.get(name) or cache.put(name, _quantized(weight, kind, device))
        packed = data.to(home), scales.to(home)
        if len(weight.shape) == 2:
            model.set_submodule(path, QuantizedLinear(weight.shape, kind, *packed, layer.bias))
        else:
            delattr(layer, own_name)
            layer.add_module(own_name, QuantizedStack(weight.shape, kind, *packed, dtype))
            layer.config._experts_implementation = "eager"
        if isinstance(original, Tensor):
            release_pages(original)


def _move(model: Any, device: torch.device) -> None:
    for tensor in model.parameters():
        if tensor.device != device:
            old, tensor.data = tensor.data, tensor.data.to(device)
            release_pages(old)
    for module in model.modules():  # buffers keep their type: rotary frequencies need fp32
        for name, buffer in module.named_buffers(recurse=False):
            module._buffers[name] = buffer.to(device)


def _stream(model: Any, device: torch.device, count: int) -> None:
    anatomy = anatomy_of(model)
    assert anatomy is not None
    blocks = list(anatomy.blocks)
    if device.type != "cpu":
        FromMainMemory(model, blocks, count, device)
    elif (held := FromFile(model, blocks, count).unmapped_bytes) > _FEW_BYTES:
        logger.warning(
            "%.2f GB of the weights had to be rearranged as they were read, so they stay in "
            "memory, beyond the limit. Those of a quantized GGUF file would not.",
            held / 1e9,
        )


@torch.no_grad()
def convert(
    model: Any,
    dtype: torch.dtype,
    device: torch.device,
    quantization: str | None,
    files: Sequence[Path] = (),
    streamed: int = 0,
) -> None:
    """What is quantized is cached by the `files` that it came from, if they are given.

    The lowest `streamed` blocks stay where they are until they are needed.
    """
    home = torch.device("cpu") if streamed else device
    if quantization:
        _quantize(model, dtype, device, home, quantization, QuantizedCache(files, quantization))
    for tensor in model.parameters():
        if tensor.is_floating_point() and tensor.dtype != dtype:
            old, tensor.data = tensor.data, tensor.data.to(home, dtype)
            release_pages(old)
    if streamed:
        _stream(model, device, streamed)
    _move(model, device)
    model.config.dtype = dtype

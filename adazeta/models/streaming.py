"""Casting and quantizing a model whose weights still lie in their files, a tensor at a time."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import nn
from tqdm import tqdm
from transformers.pytorch_utils import Conv1D
from transformers.utils.hub import cached_file

from adazeta.models.quantized_cache import QuantizedCache
from adazeta.nn.anatomy import takes_one_expert_at_a_time
from adazeta.nn.quantized import QuantizedLinear, QuantizedStack, quantize
from adazeta.runtime.memory import release_pages

_TYPES = {"F32": torch.float32, "BF16": torch.bfloat16, "F16": torch.float16}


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
    return _TYPES.get(max(sizes, key=sizes.__getitem__, default=""))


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
    return [path for path in found if path.startswith(tuple(stacks))]


def _quantize(
    model: Any, dtype: torch.dtype, device: torch.device, kind: str, cache: QuantizedCache
) -> None:
    for name in tqdm(quantizable(model), "Quantizing", unit="layer", disable=None, leave=False):
        path, _, own_name = name.rpartition(".")
        layer, original = model.get_submodule(path), model.get_parameter(name)
        weight = original.t() if isinstance(layer, Conv1D) else original
        packed = cache.get(name, device) or quantize(weight.flatten(0, -2), kind, device)
        cache.put(name, packed)
        if weight.dim() == 2:
            model.set_submodule(path, QuantizedLinear(weight.shape, kind, *packed, layer.bias))
        else:
            delattr(layer, own_name)
            layer.add_module(own_name, QuantizedStack(weight.shape, kind, *packed, dtype))
            layer.config._experts_implementation = "eager"
        release_pages(original)
    cache.save()


@torch.no_grad()
def convert(
    model: Any,
    dtype: torch.dtype,
    device: torch.device,
    quantization: str | None,
    files: Sequence[Path] = (),
) -> None:
    """What is quantized is cached by the `files` that it came from, if they are given."""
    if quantization:
        _quantize(model, dtype, device, quantization, QuantizedCache(files, quantization))
    for tensor in model.parameters():
        if tensor.is_floating_point() and (tensor.dtype, tensor.device) != (dtype, device):
            old, tensor.data = tensor.data, tensor.data.to(device, dtype)
            release_pages(old)
    for module in model.modules():  # buffers keep their type: rotary frequencies need fp32
        for name, buffer in module.named_buffers(recurse=False):
            module._buffers[name] = buffer.to(device)
    model.config.dtype = dtype

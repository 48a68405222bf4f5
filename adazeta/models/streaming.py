"""Casting and quantizing a model whose weights still lie in their files, a tensor at a time."""

from __future__ import annotations

import json
import math
from collections import Counter
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import nn
from tqdm import tqdm
from transformers.pytorch_utils import Conv1D
from transformers.utils.hub import cached_file

from adazeta.nn.quantized import QuantizedLinear
from adazeta.runtime.memory import release_pages

_TYPES = {"F32": torch.float32, "BF16": torch.bfloat16, "F16": torch.float16}


def stored_dtype(source: str) -> torch.dtype | None:
    """The type of most weights in a checkpoint's first file. A config may claim another."""
    name = "model.safetensors"
    try:
        if index := cached_file(
            source, f"{name}.index.json", _raise_exceptions_for_missing_entries=False
        ):
            name = min(json.loads(Path(index).read_bytes())["weight_map"].values())
        sizes = Counter[str]()
        with safetensors.safe_open(cached_file(source, name), "pt") as file:
            for part in map(file.get_slice, file.keys()):
                sizes[part.get_dtype()] += math.prod(part.get_shape())
    except OSError:  # loading it will say what is wrong
        return None
    return _TYPES.get(max(sizes, key=sizes.__getitem__, default=""))


def quantizable(model: Any) -> list[str]:
    """The linear layers in a model's stacks of blocks. Embeddings and heads are left out."""
    stacks = [f"{path}." for path, m in model.named_modules() if isinstance(m, nn.ModuleList)]
    linear = [path for path, m in model.named_modules() if type(m) in (nn.Linear, Conv1D)]
    return [path for path in linear if path.startswith(tuple(stacks))]


@torch.no_grad()
def convert(model: Any, dtype: torch.dtype, device: torch.device, quantize: str | None) -> None:
    paths = quantizable(model) if quantize else []
    for path in tqdm(
        paths, "Quantizing", unit="layer", disable=None if paths else True, leave=False
    ):
        layer = model.get_submodule(path)
        weight = layer.weight.t() if isinstance(layer, Conv1D) else layer.weight
        model.set_submodule(path, QuantizedLinear(weight, layer.bias, str(quantize), device))
        release_pages(layer.weight)
    for tensor in model.parameters():
        if tensor.is_floating_point() and (tensor.dtype, tensor.device) != (dtype, device):
            old, tensor.data = tensor.data, tensor.data.to(device, dtype)
            release_pages(old)
    for module in model.modules():  # buffers keep their type: rotary frequencies need fp32
        for name, buffer in module.named_buffers(recurse=False):
            module._buffers[name] = buffer.to(device)
    model.config.dtype = dtype

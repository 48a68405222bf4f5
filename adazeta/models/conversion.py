"""Casting and quantizing a model whose weights still lie in their files, a tensor at a time.
Quantized weights are cached on disk, since a CPU takes minutes for a 7B model.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import logging
import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor, nn
from tqdm import tqdm
from transformers.pytorch_utils import Conv1D
from transformers.utils.hub import cached_file

from adazeta.errors import InputError
from adazeta.kernels.layout import FLOAT_TYPES
from adazeta.models.quantized import BLOCK, ExpertStack, QuantizedLinear, QuantizedStack, quantize
from adazeta.models.streaming import FromFile, FromMainMemory
from adazeta.models.structure import structure_of, takes_one_expert_at_a_time
from adazeta.ops.quantized_matmul import FloatWeight, PackedWeight
from adazeta.runtime.files import cache_dir
from adazeta.runtime.launcher import launched
from adazeta.runtime.memory import release_pages
from adazeta.runtime.tensor_files import read_tensors, write_tensors

logger = logging.getLogger(__name__)

Quantized = tuple[Tensor, Tensor]  # the bytes and the scales

_EXPERT = re.compile(r"(.*\.experts)\.(\d+)\.(\w+)\.weight")
# By its name in a checkpoint: the stack that a matrix goes into, and its place there.
_PLACES = {
    **dict.fromkeys(("gate_proj", "w1"), ("gate_up_proj", 0)),
    **dict.fromkeys(("up_proj", "w3"), ("gate_up_proj", 1)),
    **dict.fromkeys(("down_proj", "w2"), ("down_proj", 0)),
}

_FEW_BYTES = 50 << 20


class QuantizedCache:
    """A file for each layer, so that none has to wait in memory for the others.

    A checkpoint is known by its files' paths, sizes and times. With none, nothing is kept.
    """

    def __init__(self, files: Sequence[Path], kind: str) -> None:
        facts = [(str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns) for f in files]
        name = f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}-{kind}"
        self.folder = cache_dir() / "quantized" / name
        self._is_read, self._is_written = bool(files), bool(files) and not launched()[0]

    def get(self, name: str) -> Quantized | None:
        """Mapped from its file."""
        if self._is_read:
            with contextlib.suppress(InputError):  # missing or cut short: it is made again
                stored = read_tensors(self.folder / f"{name}.safetensors", mapped=True)[0]
                return stored["data"], stored["scales"]
        return None

    def put(self, name: str, quantized: Quantized) -> Quantized:
        """Returns the copy in its file, if there is one now."""
        if not self._is_written:
            return quantized
        try:
            if not self.folder.exists():
                self.folder.mkdir(parents=True, exist_ok=True)
                logger.info("Keeping the quantized weights in %s, for the next load.", self.folder)
            tensors = {"data": quantized[0], "scales": quantized[1]}
            write_tensors(self.folder / f"{name}.safetensors", tensors)
        except OSError as error:
            logger.warning("The quantized weights were not kept for the next load: %s.", error)
            self._is_written = False
        return self.get(name) or quantized


class SeparateStack(ExpertStack):
    def __init__(self, experts: Sequence[Sequence[Tensor]]) -> None:
        super().__init__()
        self.experts, first = experts, experts[0]
        self.shape = (len(experts), sum(map(len, first)), first[0].shape[1])
        self.dtype = first[0].dtype
        # What transformers is given in its place. It takes no memory, and is known by its address.
        self.stand_in = torch.zeros(1, dtype=self.dtype).expand(self.shape)

    def parts(self, expert: int) -> list[PackedWeight]:
        return [FloatWeight(part) for part in self.experts[expert]]


def split_off_experts(
    tensors: Mapping[str, Tensor],
) -> tuple[dict[str, Tensor], list[SeparateStack]]:
    """The checkpoint with a stand-in for each stack of experts, and those stacks."""
    rest: dict[str, Tensor] = {}
    found: dict[str, dict[int, dict[int, Tensor]]] = defaultdict(lambda: defaultdict(dict))
    for key, tensor in tensors.items():
        if (named := _EXPERT.fullmatch(key)) and named[3] in _PLACES:
            stack, place = _PLACES[named[3]]
            found[f"{named[1]}.{stack}"][int(named[2])][place] = tensor
        else:
            rest[key] = tensor
    stacks = {
        key: SeparateStack(
            [[own[place] for place in sorted(own)] for _, own in sorted(experts.items())]
        )
        for key, experts in found.items()
    }
    return rest | {key: stack.stand_in for key, stack in stacks.items()}, list(stacks.values())


def takes_separate_experts(skeleton: Any) -> bool:
    mixtures = list(filter(takes_one_expert_at_a_time, skeleton.modules()))
    return bool(mixtures) and all(each.has_gate and not each.is_transposed for each in mixtures)


def put_experts_back(model: Any, stacks: Sequence[SeparateStack]) -> bool:
    """Put the stacks of experts in place of their stand-ins. False if transformers has made
    something else of one.
    """
    by_address = {stack.stand_in.data_ptr(): stack for stack in stacks}
    for mixture in filter(takes_one_expert_at_a_time, list(model.modules())):
        for name, tensor in list(mixture.named_parameters(recurse=False)):
            if stack := by_address.pop(tensor.data_ptr(), None):
                delattr(mixture, name)
                mixture.add_module(name, stack)
            elif tensor.dim() == 3:
                return False
    return True


def weight_files(source: str, revision: str | None = None) -> list[Path]:
    """List the weight files of a folder or a hub id. Raises OSError if it has none."""
    names = ["model.safetensors"]
    index = cached_file(
        source,
        f"{names[0]}.index.json",
        revision=revision,
        _raise_exceptions_for_missing_entries=False,
    )
    if index:
        names = sorted(set(json.loads(Path(index).read_bytes())["weight_map"].values()))
    return [Path(str(cached_file(source, name, revision=revision))) for name in names]


def stored_dtype(source: str, revision: str | None = None) -> torch.dtype | None:
    """The type of most weights in a checkpoint's first file. A config may claim another."""
    sizes = Counter[str]()
    try:
        with safetensors.safe_open(weight_files(source, revision)[0], "pt") as file:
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
    """Quantize on `device`, and send the result to `home`."""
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
    structure = structure_of(model)
    assert structure is not None
    blocks = list(structure.blocks)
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

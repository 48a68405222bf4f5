"""The base model's folder, with the adapters added into its weights."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import safetensors
import torch
from torch import Tensor
from transformers.pytorch_utils import Conv1D

from adazeta.errors import InputError, libraries_quiet
from adazeta.integrations.export import base_files
from adazeta.integrations.export.checkpoint_copy import Change, Checkpoint
from adazeta.integrations.export.modelfile import MODELFILE, modelfile
from adazeta.integrations.export.tuned import Tuned
from adazeta.models.conversion import quantizable, stored_dtype, weight_files
from adazeta.models.gguf_file import is_gguf
from adazeta.nn.inject import CHILD, installation, remove_adapters
from adazeta.nn.lora import LoRA
from adazeta.nn.quantized import is_quantized, rounded
from adazeta.nn.sites import default_heads
from adazeta.nn.storage import as_os_error
from adazeta.runtime.files import write_atomically
from adazeta.runtime.memory import release_pages

_SHARDS, _SMALLEST_SHARD = 32, 100_000_000  # a shard is all that is held twice
_INDEX = "model.safetensors.index.json"


def _tuned_weight(tuned: Tuned, name: str, is_rounded: bool, weight: Tensor) -> Tensor:
    """As the run had it: rounded if that quantized it, and with its LoRA added."""
    site, _, own = name.rpartition(".")
    layer = tuned.model.get_submodule(site)
    is_transposed, lora = isinstance(layer, Conv1D), layer._modules.get(CHILD)
    weight = weight.T if is_transposed else weight
    if tuned.quantize and is_rounded:
        weight = rounded(weight, tuned.quantize)
    if isinstance(lora, LoRA) and own == "weight":
        weight = weight.to(lora.up.device) + lora.scale * lora.up @ lora.down
    return weight.T if is_transposed else weight


def _changes(tuned: Tuned) -> dict[str, Change]:
    """By the names of the model's weights."""
    quantized = set(quantizable(tuned.model)) if tuned.quantize else set()
    names = {*quantized, *(f"{site}.weight" for site in tuned.loras)}
    return {name: partial(_tuned_weight, tuned, name, name in quantized) for name in names}


def _stored_changes(tuned: Tuned, checkpoint: Checkpoint) -> dict[str, Change] | None:
    """By the checkpoint's keys. None if transformers has split or joined a tensor that changes."""
    model, found = tuned.model, dict[str | None, Change]()
    if installation(model):
        for name, change in _changes(tuned).items():
            found[checkpoint.key_of(name, model.get_parameter(name), is_unchanged=True)] = change
    else:
        own = dict(model.named_parameters())
        for name, tensor in model.named_parameters(remove_duplicate=False):
            if (key := checkpoint.key_of(name, tensor, is_unchanged=False)) or name in own:
                found[key] = partial(lambda new, old: new, tensor)
    return None if None in found else {str(key): change for key, change in found.items()}


def _write_as_the_base(tuned: Tuned, base: str, folder: Path) -> bool:
    """False if the base's files have no place for the tuned weights."""
    if is_gguf(base) or default_heads(tuned.model) or (usual := stored_dtype(base)) is None:
        return False
    checkpoint = Checkpoint(files := weight_files(base))
    if (changes := _stored_changes(tuned, checkpoint)) is None:
        return False
    size = checkpoint.write(folder, changes, usual, tuned.model.dtype)
    if (index := files[0].with_name(_INDEX)).exists():
        (folder / _INDEX).write_bytes(index.read_bytes())
        base_files.amend(folder / _INDEX, lambda c: c.get("metadata", {}).update(total_size=size))
    return True


def _write_anew(tuned: Tuned, folder: Path) -> None:
    """The model is used up."""
    model = tuned.model
    if installation(model):
        for name, change in _changes(tuned).items():
            weight = model.get_parameter(name)
            old = weight.data
            weight.data = change(old).to(old.dtype).contiguous()
            release_pages(old)
        remove_adapters(model)
    size = sum(tensor.nbytes for tensor in model.parameters())
    try:
        with libraries_quiet():
            model.save_pretrained(folder, max_shard_size=max(size // _SHARDS, _SMALLEST_SHARD))
    except safetensors.SafetensorError as error:
        raise as_os_error(error) from error


@torch.no_grad()
def write(tuned: Tuned, folder: Path) -> None:
    if is_quantized(tuned.model):
        raise InputError("Adapters cannot be merged into quantized weights. Use --format peft.")
    base = str(tuned.model.name_or_path)
    folder.mkdir()
    if not _write_as_the_base(tuned, base, folder):
        _write_anew(tuned, folder)
    if is_gguf(base):
        tuned.tokenizer.save_pretrained(folder)
    else:
        base_files.copy_missing(base, folder)
    base_files.fit_other_tools(folder, tuned)
    if tuned.task.head == "causal":
        write_atomically(folder / MODELFILE, modelfile(tuned))

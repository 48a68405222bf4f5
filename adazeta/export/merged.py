"""The base model's folder with the adapters added into its weights, written a tensor at a time."""

from __future__ import annotations

import contextlib
import json
import math
import re
import shutil
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import huggingface_hub
import safetensors
import torch
from torch import Tensor
from transformers.dynamic_module_utils import get_relative_import_files
from transformers.pytorch_utils import Conv1D

from adazeta.errors import InputError, libraries_quiet
from adazeta.export.tuned import Tuned
from adazeta.kernels.layout import FLOAT_TYPES
from adazeta.models.conversion import quantizable, stored_dtype, weight_files
from adazeta.models.quantized import is_quantized, rounded
from adazeta.models.structure import default_heads
from adazeta.nn.inject import CHILD, installation, remove_adapters
from adazeta.nn.lora import LoRA
from adazeta.nn.record import public_name
from adazeta.runtime.files import write_json
from adazeta.runtime.memory import release_pages
from adazeta.runtime.tensor_files import as_os_error

Change = Callable[[Tensor], Tensor]

# What loads a model, and its terms. A folder may hold anything else, such as its user's data.
_OWN_FILES = [
    *("config.json", "generation_config.json", "*processor_config.json", "params.json"),
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
    *("vocab.json", "vocab.txt", "merges.txt", "tekken.json", "*.tiktoken", "tokenizer.model*"),
    *("spiece.model", "spm.model", "sentencepiece*.model", "source.spm", "target.spm"),
    *("chat_template.json", "chat_template.jinja", "additional_chat_templates/*.jinja"),
    *("modules.json", "*sentence_transformers.json", "sentence_bert_config.json"),
    *("?_Pooling/config.json", "README.md", "LICEN[CS]E*", "NOTICE*", "USE_POLICY*"),
]
_CONFIGS = "config.json", "tokenizer_config.json", "generation_config.json"

_SHARDS, _SMALLEST_SHARD = 32, 100_000_000  # a shard is all that is held twice
_INDEX = "model.safetensors.index.json"


def _header(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        header: dict[str, Any] = json.loads(file.read(int.from_bytes(file.read(8), "little")))
    return header


class Checkpoint:
    def __init__(self, files: Sequence[Path]) -> None:
        self._headers = {path: _header(path) for path in files}
        self._by_shape: dict[tuple[int, ...], list[tuple[Path, str]]] = defaultdict(list)
        for path, header in self._headers.items():
            for key in header.keys() - {"__metadata__"}:
                self._by_shape[tuple(header[key]["shape"])].append((path, key))

    def key_of(self, name: str, tensor: Tensor, is_unchanged: bool) -> str | None:
        """transformers renames tensors as it loads them. So this is the one whose name ends most
        like `name`, among those that could be it. None if there is no such one, or several.
        """

        def likeness(key: str) -> int:
            pairs = zip(key.split(".")[::-1], name.split(".")[::-1], strict=False)
            return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))

        def could_be(path: Path, key: str) -> bool:
            if not is_unchanged:
                return likeness(key) >= min(key.count("."), name.count("."), 3) + 1
            with safetensors.safe_open(path, "pt") as file:
                return bool(file.get_slice(key)[-1:].to(tensor).equal(tensor[-1:]))

        by_likeness: dict[int, list[tuple[Path, str]]] = defaultdict(list)
        for path, key in self._by_shape[tuple(tensor.shape)]:
            by_likeness[likeness(key)].append((path, key))
        for level in sorted(by_likeness, reverse=True):
            if keys := [key for path, key in by_likeness[level] if could_be(path, key)]:
                return keys[0] if len(keys) == 1 else None
        return None

    def write(
        self, folder: Path, changes: Mapping[str, Change], usual: torch.dtype, dtype: torch.dtype
    ) -> int:
        """Tensors of the `usual` type get `dtype`. Returns the tensors' bytes."""
        return sum(
            _write(path, header, folder, changes, usual, dtype)
            for path, header in self._headers.items()
        )


def _write(
    source: Path,
    header: Mapping[str, Any],
    folder: Path,
    changes: Mapping[str, Change],
    usual: torch.dtype,
    dtype: torch.dtype,
) -> int:
    names = {kind: name for name, kind in FLOAT_TYPES.items()}
    keys = sorted(header.keys() - {"__metadata__"}, key=lambda key: header[key]["data_offsets"])
    entries, end = dict(header), 0
    for key in keys:
        entry, (start, stop) = dict(header[key]), header[key]["data_offsets"]
        size = stop - start
        if entry["dtype"] == names[usual]:
            entry["dtype"], size = names[dtype], math.prod(entry["shape"]) * dtype.itemsize
        entries[key], end = entry | {"data_offsets": [end, end + size]}, end + size
    text = json.dumps(entries, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    with safetensors.safe_open(source, "pt") as stored, (folder / source.name).open("wb") as out:
        out.write(len(text).to_bytes(8, "little") + text)
        for key in keys:
            old = stored.get_tensor(key)
            new = changes[key](old) if key in changes else old
            new = new.to("cpu", dtype if old.dtype == usual else old.dtype).contiguous()
            out.write(new.view(-1).view(torch.uint8).numpy().data)
            release_pages(old)
    return end


def base_folder(name: str, revision: str | None = None) -> Path:
    """Return the folder with a model's own files. Those of a hub model are downloaded."""
    if (path := Path(name).expanduser()).is_dir():
        return path
    with libraries_quiet():
        folder = Path(
            huggingface_hub.hf_hub_download(name, "config.json", revision=revision)
        ).parent
        with contextlib.suppress(Exception):  # offline, the cache has most of them
            # By its commit, so that the files are of the weights' revision on a mirror too.
            patterns = [*_OWN_FILES, "*.py"]
            huggingface_hub.snapshot_download(name, revision=folder.name, allow_patterns=patterns)
    return folder


def _own_code(base: Path) -> set[Path]:
    """The modules that a model's configs name, and those beside them that they import."""
    texts = [path.read_text("utf-8") for path in base.glob("*config.json")]
    names = {name for text in texts for name in re.findall(r'"(\w+)\.\w+"', text)}
    modules = {path for name in names if (path := base / f"{name}.py").is_file()}
    return modules | {Path(each) for path in modules for each in get_relative_import_files(path)}


def copy_missing(name: str, folder: Path) -> None:
    """Copy the base model's own files that the folder lacks."""
    base = base_folder(name)
    for path in {
        *(path for pattern in _OWN_FILES for path in base.glob(pattern)),
        *_own_code(base),
    }:
        if path.is_file() and not (copy := folder / path.relative_to(base)).exists():
            copy.parent.mkdir(exist_ok=True)
            shutil.copyfile(path, copy)


def _drop_local_paths(config: dict[str, Any]) -> None:
    for key, value in list(config.items()):
        if isinstance(value, dict):
            _drop_local_paths(value)
        elif isinstance(value, str) and key.endswith(("name_or_path", "_file", "_dir", "_path")):
            config[key] = public_name(value)


def amend(path: Path, change: Callable[[dict[str, Any]], None]) -> None:
    """A JSON file that needs no change keeps its bytes."""
    before, content = (json.loads(path.read_bytes() if path.exists() else "{}") for _ in range(2))
    change(content)
    if content != before:
        write_json(path, content)


def add_stop_tokens(folder: Path, tuned: Tuned) -> None:
    """Make `generate` stop at the first token that closes a reply."""
    own: Sequence[int] = tuned.stop_tokens
    if missing := [token for token in tuned.ending[:1] if token not in own]:
        if not (folder / "generation_config.json").exists():
            tuned.model.generation_config.to_json_file(folder / "generation_config.json")
        amend(folder / "generation_config.json", lambda c: c.update(eos_token_id=[*own, *missing]))


def _amend_configs(folder: Path, tuned: Tuned) -> None:
    def change_config(config: dict[str, Any]) -> None:
        for each in filter(None, (config, config.get("text_config"))):
            each.update(dict.fromkeys(each.keys() & {"dtype", "torch_dtype"}, tuned.dtype))

    amend(folder / "config.json", change_config)
    for name in _CONFIGS:
        amend(folder / name, _drop_local_paths)
    add_stop_tokens(folder, tuned)


def _tuned_weight(tuned: Tuned, name: str, is_rounded: bool, weight: Tensor) -> Tensor:
    """Return a weight as the run had it: rounded if the run quantized it, and with its
    LoRA added.
    """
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
    """Return the changes to the model's weights, by their names."""
    quantized = set(quantizable(tuned.model)) if tuned.quantize else set()
    names = {*quantized, *(f"{site}.weight" for site in tuned.loras)}
    return {name: partial(_tuned_weight, tuned, name, name in quantized) for name in names}


def _stored_changes(tuned: Tuned, checkpoint: Checkpoint) -> dict[str, Change] | None:
    """Return the changes by the checkpoint's keys. None if transformers has split or joined a
    tensor that changes.
    """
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
    if tuned.file or default_heads(tuned.model) or (usual := stored_dtype(base)) is None:
        return False
    checkpoint = Checkpoint(files := weight_files(base))
    if (changes := _stored_changes(tuned, checkpoint)) is None:
        return False
    size = checkpoint.write(folder, changes, usual, tuned.model.dtype)
    if (index := files[0].with_name(_INDEX)).exists():
        (folder / _INDEX).write_bytes(index.read_bytes())
        amend(folder / _INDEX, lambda c: c.get("metadata", {}).update(total_size=size))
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
    if tuned.file:
        tuned.tokenizer.save_pretrained(folder)
    else:
        copy_missing(base, folder)
    _amend_configs(folder, tuned)

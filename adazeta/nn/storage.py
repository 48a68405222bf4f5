"""Adapter folders: adapters.safetensors and adazeta.json (docs/formats.md)."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from adazeta.errors import InputError, first_line, libraries_quiet
from adazeta.models.structure import is_model, model_type
from adazeta.nn import peft_format
from adazeta.nn.config import AdapterConfig, kind_of
from adazeta.nn.inject import (
    CHILD,
    Model,
    build_adapters,
    find_heads,
    install,
    installation,
    placed_by_hand,
    require_installation,
    set_window,
)
from adazeta.nn.record import (
    RECORD_FILE,
    AdapterRecord,
    Fingerprint,
    different_weights,
    fingerprint,
    is_of_type,
    path_in,
    read_record,
    write_record,
)
from adazeta.runtime.tensor_files import read_tensors, write_tensors

WEIGHTS_FILE = "adapters.safetensors"
START_FILE = "start.safetensors"  # the weights that a run began with, if it had some


def _tensors_of(modules: Mapping[str, nn.Module]) -> dict[str, Tensor]:
    return {
        f"{path}.{name}".removeprefix("."): tensor
        for path, module in modules.items()
        for name, tensor in module.state_dict().items()
    }


def _state(
    model: nn.Module, adapters: Mapping[str, nn.Module], heads: Sequence[str]
) -> dict[str, Tensor]:
    modules = {f"{path}.{CHILD}": adapter for path, adapter in adapters.items()}
    modules |= {path: model.get_submodule(path) for path in heads}
    if heads:  # BERT's pooler feeds its head, and is new on each load if the checkpoint has none
        modules |= {path: m for path, m in model.named_modules() if path.endswith(".pooler")}
    return _tensors_of(modules)


def adapter_state(model: nn.Module) -> dict[str, Tensor]:
    """Every tensor that is stored, by name; these are the model's own, not copies."""
    if (placed := _tensors_of(placed_by_hand(model))) and installation(model) is None:
        return placed
    record = require_installation(model)
    adapters = {path: model.get_submodule(f"{path}.{CHILD}") for path in record.sites}
    return _state(model, adapters, record.heads) | placed


def adapter_record(model: nn.Module) -> AdapterRecord:
    if installation(model) is None and placed_by_hand(model):
        return AdapterRecord(kind="placed", base_model=fingerprint(model))
    installed = require_installation(model)
    return AdapterRecord(
        kind=kind_of(installed.config),
        base_model=fingerprint(model, installed.sites),
        config=installed.config,
        window=installed.window.size if installed.window else None,
    )


def write_folder(folder: Path, tensors: Mapping[str, Tensor], record: AdapterRecord) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_tensors(folder / WEIGHTS_FILE, tensors)
    write_record(folder, record)


def save_adapters(model: nn.Module, folder: str | os.PathLike[str]) -> None:
    """Write the model's adapters, and its trained head if it has one, into a folder."""
    write_folder(Path(folder), adapter_state(model), adapter_record(model))


def copy_strictly(stored: Mapping[str, Tensor], wanted: Mapping[str, Tensor], path: Path) -> None:
    """Copy all of `stored` into `wanted`, or raise and copy none."""
    for problem, names in (
        ("is missing", wanted.keys() - stored.keys()),
        ("has no place in this model for", stored.keys() - wanted.keys()),
    ):
        if names:
            more = f" and {len(names) - 1} more" if len(names) > 1 else ""
            raise InputError(
                f"{path} {problem} the key {min(names)}{more}. "
                "It is damaged, or was made for another base model."
            )
    for name, tensor in wanted.items():
        if stored[name].shape != tensor.shape:
            raise InputError(
                f"{path}: {name} has shape {list(stored[name].shape)}, and this model needs "
                f"{list(tensor.shape)}. It is damaged, or was made for another base model."
            )
        if not stored[name].isfinite().all():
            raise InputError(f"{path}: {name} holds values that are not finite.")
    with torch.no_grad():
        for name, tensor in wanted.items():
            tensor.copy_(stored[name])


def digest(tensors: Mapping[str, Tensor]) -> str:
    """Identify adapters by their values."""
    parts = sorted(
        hashlib.sha256(t.detach().float().cpu().numpy().tobytes()).digest()
        for t in tensors.values()
    )
    return hashlib.sha256(b"".join(parts)).hexdigest()


def check_base_model(model: nn.Module, base: Fingerprint, folder: Path) -> None:
    trained_on = f"The adapters in {folder} are for another base model, {base.name or 'unnamed'}"
    if not is_of_type(model, base.type):
        raise InputError(f"{trained_on}, of type {base.type}; this is {model_type(model)}.")
    if path := different_weights(model, base):
        raise InputError(f"{trained_on}: this model's {path} differs in its weights or its shape.")


def adapter_folder(name: str | os.PathLike[str]) -> Path:
    """A folder here, or else a hub repository's adapters, which are downloaded."""
    path = Path(name).expanduser()
    is_hub_id = isinstance(name, str) and re.fullmatch(r"\w[\w.-]*/[\w.-]+", name)
    if not is_hub_id or path.exists():
        return path
    import huggingface_hub

    try:
        with libraries_quiet():
            files = [
                RECORD_FILE,
                WEIGHTS_FILE,
                START_FILE,
                peft_format.CONFIG_FILE,
                peft_format.WEIGHTS_FILE,
            ]
            return Path(huggingface_hub.snapshot_download(str(name), allow_patterns=files))
    except Exception as error:  # the hub's client raises errors of many types
        raise InputError(
            f"{name} is not a folder here, and the hub does not give it. ({first_line(error)})"
        ) from None


def stored_sites(names: Iterable[str]) -> list[str]:
    paths = (name.partition(f".{CHILD}.") for name in names)
    return list(dict.fromkeys(site for site, found, _ in paths if found))


def record_of(folder: Path) -> AdapterRecord:
    """Read the record of our adapters. peft's get one with no fingerprint and no task."""
    if not peft_format.is_peft_folder(folder):
        return read_record(folder)
    config = peft_format.read_config(folder)
    base = Fingerprint("", str(config.get("base_model_name_or_path") or ""), {})
    return AdapterRecord(
        kind="lora", base_model=base, has_head=config.get("task_type") == "SEQ_CLS"
    )


def add_stored(
    model: nn.Module,
    config: AdapterConfig,
    stored: Mapping[str, Tensor],
    path: Path,
    backend: str = "auto",
) -> None:
    """New adapters with these weights. What is not stored of a head stays as it is."""
    if installation(model) is None:
        with torch.random.fork_rng(devices=[]):
            adapters = build_adapters(model, config, backend)
        heads = find_heads(model, config)
        placed = _tensors_of(placed_by_hand(model))
        held, wanted = _state(model, {}, heads) | placed, _state(model, adapters, heads) | placed
        copy_strictly({**held, **stored}, wanted, path)
        install(model, config, adapters, heads)
    elif require_installation(model).config != config:
        raise InputError(f"This model has other adapters than {path}. Call remove_adapters first.")
    copy_strictly({**adapter_state(model), **stored}, adapter_state(model), path)
    require_installation(model).trained_by = None


def load_adapters(
    model: Model, folder: str | os.PathLike[str], *, backend: str = "auto", check_base: bool = True
) -> Model:
    """Put saved adapters into the model, in place, or refill the ones that it has.

    `folder` may be a hub id, and may hold a peft LoRA. Any mismatch is an error, and leaves the
    model as it was. `check_base=False` allows a base model of the same shape with other weights.
    Returns the model.
    """
    folder = adapter_folder(folder)
    if peft_format.is_peft_folder(folder):
        described, path = peft_format.read_config(folder), folder / peft_format.WEIGHTS_FILE
        lora = peft_format.PeftLoRA(folder, described, read_tensors(path)[0], model)
        add_stored(model, lora.config, lora.as_ours(), path)
        return model
    record = read_record(folder)
    if check_base:
        check_base_model(model, record.base_model, folder)
    stored = {path_in(model, name): t for name, t in read_tensors(folder / WEIGHTS_FILE)[0].items()}
    if check_base and (merged := vars(model).get("adazeta_merged")) and merged == digest(stored):
        raise InputError(
            f"The adapters in {folder} are merged into this model already. Give it without them, "
            "or give them with their base model."
        )
    if record.kind == "full":
        copy_strictly(stored, dict(model.named_parameters()), folder / WEIGHTS_FILE)
        return model
    if record.kind == "probe":
        raise InputError(f"{folder} holds a linear probe. Use it with adazeta eval or predict.")
    placed = _tensors_of(placed_by_hand(model))
    if record.kind == "placed":
        if not placed:
            raise InputError(
                f"{folder} holds layers that were placed by hand, such as {min(stored)}. Put the "
                "same FusedTTAdapter layers into this model first."
            )
        copy_strictly(stored, placed, folder / WEIGHTS_FILE)
        return model
    if placed.keys().isdisjoint(stored):  # they keep their weights, unless the file has some
        stored |= placed
    config, window = record.config, record.window
    assert config is not None
    if config.target_modules and not isinstance(config.target_modules, str):
        config = replace(
            config, target_modules=[path_in(model, path) for path in config.target_modules]
        )
    if installation(model) is not None:
        copy_strictly(stored, adapter_state(model), folder / WEIGHTS_FILE)
        set_window(model, window)
        require_installation(model).trained_by = None
        return model
    with torch.random.fork_rng(devices=[]):
        adapters = build_adapters(model, config, backend)
    heads = find_heads(model, config)
    if config.modules_to_save is None and not is_model(model):  # its head may not have been trained
        heads = [path for path in heads if any(name.startswith(f"{path}.") for name in stored)]
    copy_strictly(stored, _state(model, adapters, heads) | placed, folder / WEIGHTS_FILE)
    install(model, config, adapters, heads)
    set_window(model, window)
    wanted = adapter_state(model)  # a 16-bit head has only now become fp32
    copy_strictly({name: stored[name] for name in wanted}, wanted, folder / WEIGHTS_FILE)
    return model

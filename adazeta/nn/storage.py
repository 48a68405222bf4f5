"""Adapter folders: adapters.safetensors and adazeta.json (docs/formats.md)."""

from __future__ import annotations

import errno
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from adazeta.errors import InputError, first_line, require_count
from adazeta.files import replacing, write_json
from adazeta.kernels.layout import NOISE_VERSION
from adazeta.nn import identity
from adazeta.nn.config import CONFIGS
from adazeta.nn.families import model_type
from adazeta.nn.inject import (
    CHILD,
    Model,
    build_adapters,
    find_heads,
    install,
    installation,
    require_installation,
    set_window,
)

FORMAT_VERSION = 1
WEIGHTS_FILE = "adapters.safetensors"
# Not adapter_config.json: transformers would take the folder for PEFT's.
RECORD_FILE = "adazeta.json"


def _state(
    model: nn.Module, adapters: Mapping[str, nn.Module], heads: Sequence[str]
) -> dict[str, Tensor]:
    modules = {f"{path}.{CHILD}": adapter for path, adapter in adapters.items()}
    modules |= {path: model.get_submodule(path) for path in heads}
    if heads:  # BERT's pooler feeds its head, and is new on each load if the checkpoint has none
        modules |= {path: m for path, m in model.named_modules() if path.endswith(".pooler")}
    return {
        f"{path}.{name}": tensor
        for path, module in modules.items()
        for name, tensor in module.state_dict().items()
    }


def adapter_state(model: nn.Module) -> dict[str, Tensor]:
    """Every tensor that is stored, by name; these are the model's own, not copies."""
    record = require_installation(model)
    adapters = {path: model.get_submodule(f"{path}.{CHILD}") for path in record.sites}
    return _state(model, adapters, record.heads)


def new_record(kind: str, model: nn.Module, sites: Sequence[str] = ()) -> dict[str, Any]:
    """`kind` is tt, lora, full or probe. The model's weights must still be the pretrained ones."""
    return {
        "format_version": FORMAT_VERSION,
        "noise_version": NOISE_VERSION,
        "kind": kind,
        "base_model": identity.describe(model, sites),
    }


def adapter_record(model: nn.Module) -> dict[str, Any]:
    record = require_installation(model)
    kind = next(name for name, config in CONFIGS.items() if isinstance(record.config, config))
    window = {} if record.window is None else {"window": record.window.size}
    return new_record(kind, model, record.sites) | {"config": asdict(record.config)} | window


def write_tensors(
    path: Path, tensors: Mapping[str, Tensor], metadata: dict[str, str] | None = None
) -> None:
    with replacing(path) as partial:
        try:
            dense = {name: tensor.detach().contiguous() for name, tensor in tensors.items()}
            safetensors.torch.save_file(dense, partial, metadata)
        except safetensors.SafetensorError as error:  # how it reports a full disk
            raise OSError(errno.EIO, first_line(error)) from error


def write_folder(folder: Path, tensors: Mapping[str, Tensor], record: Mapping[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_tensors(folder / WEIGHTS_FILE, tensors)
    write_json(folder / RECORD_FILE, record)


def save_adapters(model: nn.Module, folder: str | os.PathLike[str]) -> None:
    """Write the model's adapters, and its trained head if it has one, into a folder."""
    write_folder(Path(folder), adapter_state(model), adapter_record(model))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """A safetensors file's tensors and metadata."""
    if not path.is_file():
        raise InputError(f"{path} is missing.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            return {name: file.get_tensor(name) for name in file.keys()}, file.metadata() or {}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(
            f"{path} is cut short, or is not a safetensors file ({first_line(error)}). "
            "Copy it again from its source."
        ) from None


def check_format(path: Path, record: object, newest: int) -> None:
    version = record.get("format_version") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path} was not written by adazeta: it has no format version.")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this adazeta reads up to {newest}. "
            "Upgrade adazeta."
        )


def read_record(folder: Path) -> dict[str, Any]:
    path = folder / RECORD_FILE
    if not path.is_file():
        hint = " It holds a PEFT adapter." if (folder / "adapter_config.json").exists() else ""
        raise InputError(f"{folder} is not a folder of adazeta adapters: no {RECORD_FILE}.{hint}")
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is cut short, or is not JSON ({first_line(error)}).") from None
    check_format(path, record, FORMAT_VERSION)
    base = record.get("base_model")
    if not isinstance(base, dict) or not {"type", "name", "samples"} <= base.keys():
        raise InputError(f"{path} is damaged: it does not describe the base model.")
    return record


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


def check_base_model(model: nn.Module, record: Mapping[str, Any], folder: Path) -> None:
    base = record["base_model"]
    trained_on = f"The adapters in {folder} are for another base model, {base['name'] or 'unnamed'}"
    if base["type"] != model_type(model):
        raise InputError(f"{trained_on}, of type {base['type']}; this is {model_type(model)}.")
    if path := identity.different_weights(model, base):
        raise InputError(f"{trained_on}: this model's {path} differs in its weights or its shape.")


def load_adapters(
    model: Model, folder: str | os.PathLike[str], *, backend: str = "auto", check_base: bool = True
) -> Model:
    """Put saved adapters into the model, in place, or refill the ones that it has.

    Any mismatch is an error, and leaves the model as it was. `check_base=False` allows a base
    model of the same shape with other weights. Returns the same model.
    """
    folder = Path(folder)
    record = read_record(folder)
    if check_base:
        check_base_model(model, record, folder)
    stored, _ = read_tensors(folder / WEIGHTS_FILE)
    if record.get("kind") == "full":
        copy_strictly(stored, dict(model.named_parameters()), folder / WEIGHTS_FILE)
        return model
    if record.get("kind") == "probe":
        raise InputError(f"{folder} holds a linear probe. Use it with adazeta eval or predict.")
    try:
        config = CONFIGS[record["kind"]](**record["config"])
        if (window := record.get("window")) is not None:
            require_count("window", window)
    except (KeyError, TypeError, InputError) as error:
        raise InputError(f"{folder / RECORD_FILE} has no usable config: {error}") from None
    if installation(model) is not None:
        copy_strictly(stored, adapter_state(model), folder / WEIGHTS_FILE)
        set_window(model, window)
        return model
    with torch.random.fork_rng(devices=[]):
        adapters = build_adapters(model, config, backend)
    heads = find_heads(model, config)
    copy_strictly(stored, _state(model, adapters, heads), folder / WEIGHTS_FILE)
    install(model, config, adapters, heads)
    set_window(model, window)
    wanted = adapter_state(model)  # a 16-bit head has only now become fp32
    copy_strictly({name: stored[name] for name in wanted}, wanted, folder / WEIGHTS_FILE)
    return model

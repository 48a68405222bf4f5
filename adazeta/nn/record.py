"""adazeta.json: what describes a folder's weights and their base model (docs/formats.md).

Names and paths change, and a checksum would tell a model from its own bf16 copy. So a base model's
fingerprint is a few of its weights, which are compared to within rounding.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path, PureWindowsPath
from typing import Any, Literal

import torch
from torch import Tensor, nn

from adazeta.errors import InputError, first_line, require_count
from adazeta.kernels.layout import NOISE_VERSION
from adazeta.models.quantized import GGUFEmbedding, GGUFLinear
from adazeta.models.streaming import fetched
from adazeta.models.structure import model_type
from adazeta.nn.config import CONFIGS, AdapterConfig, AdapterKind
from adazeta.runtime.files import write_json

_SAMPLES = 32
_ROWS = 1000  # that they come from: added tokens do not make another model
_TOLERANCE = 0.01  # relative RMS; a cast to bf16 gives 0.002

FORMAT_VERSION = 4
# Not adapter_config.json: transformers would take the folder for PEFT's.
RECORD_FILE = "adazeta.json"

WeightsKind = AdapterKind | Literal["placed", "full", "probe"]


@dataclass(frozen=True)
class Fingerprint:
    type: str
    name: str
    samples: dict[str, list[float]]  # of some modules' weights, by path


def _sample(module: nn.Module) -> list[float] | None:
    """None for weights that are offloaded, or that were quantized after they were read."""
    weight = getattr(module, "weight", None)
    if isinstance(module, GGUFLinear | GGUFEmbedding):
        weight = module.first_rows(_ROWS)
    if type(weight) not in (nn.Parameter, Tensor) or not isinstance(weight, Tensor):
        return None
    if not weight.is_floating_point() or weight.itemsize < 2 or weight.is_meta:
        return None
    flat = weight.detach()[:_ROWS].flatten()
    values = flat[:: max(len(flat) // _SAMPLES, 1) | 1][:_SAMPLES].float().nan_to_num()
    return [float(f"{value:.5g}") for value in values.tolist()]


def public_name(model: object) -> str:
    """A hub id as it is. Of a local path, which may name its user, only the last part."""
    name = str(getattr(model, "name_or_path", model if isinstance(model, str) else ""))
    is_hub_id = re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) and not Path(name).exists()
    if is_hub_id or not name:
        return name
    if cached := re.search(r"models--([\w.-]+?)--([\w.-]+)[/\\]snapshots[/\\]\w+[/\\]?$", name):
        return f"{cached[1]}/{cached[2]}"
    return PureWindowsPath(os.path.abspath(name)).name  # it splits at both kinds of slash


def fingerprint(model: nn.Module, sites: Sequence[str] = ()) -> Fingerprint:
    """The model's weights must still be the pretrained ones."""
    embeddings = [path for path, m in model.named_modules() if isinstance(m, nn.Embedding)]
    paths = [*embeddings[:1], *sites[:1], *sites[-1:]]
    samples = {path: _sample(fetched(model, model.get_submodule(path))) for path in paths}
    found = {path: values for path, values in samples.items() if values}
    return Fingerprint(model_type(model), public_name(model), found)


def different_weights(model: nn.Module, recorded: Fingerprint) -> str | None:
    """The path of a module whose weights are not the recorded ones, if there is one."""
    modules = dict(model.named_modules())
    for path, expected in recorded.samples.items():
        values = _sample(fetched(model, modules[path])) if path in modules else None
        if values is None:
            continue
        ours, theirs = torch.tensor(values), torch.tensor(expected)
        if ours.shape != theirs.shape or (ours - theirs).norm() > _TOLERANCE * theirs.norm():
            return str(path)
    return None


@dataclass(frozen=True, kw_only=True)
class AdapterRecord:
    format_version: int = FORMAT_VERSION
    noise_version: int = NOISE_VERSION
    kind: WeightsKind
    base_model: Fingerprint
    config: AdapterConfig | None = None
    window: int | None = None
    # A run adds these, so that eval and predict need no flags.
    method: str | None = None
    task: Mapping[str, object] | None = None  # the fields of data.task.Task
    dtype: str | None = None
    max_length: int | None = None
    quantize: str | None = None
    integers: bool | None = None  # true if quantized weights were multiplied in those
    step: int | None = None  # at which the run had these weights
    beta: float | None = None  # of a run on preferences, if it was given
    has_head: bool | None = None  # for peft's, which have no task to say that


def record_as_json(record: AdapterRecord) -> dict[str, Any]:
    content = {name: value for name, value in asdict(record).items() if value is not None}
    content.get("config", {}).pop("linear", None)  # the kind says that
    return content


def write_record(folder: Path, record: AdapterRecord) -> None:
    write_json(folder / RECORD_FILE, record_as_json(record))


def check_format(path: Path, record: object, newest: int) -> None:
    version = record.get("format_version") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path} was not written by adazeta: it has no format version.")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this adazeta reads up to {newest}. "
            "Upgrade adazeta."
        )


def read_record(folder: Path) -> AdapterRecord:
    path = folder / RECORD_FILE
    if not path.is_file():
        raise InputError(
            f"{folder} is not a folder of adapters: no {RECORD_FILE}, and no adapter_config.json."
        )
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is cut short, or is not JSON ({first_line(error)}).") from None
    return record_from_json(content, path)


def record_from_json(content: Any, path: Path) -> AdapterRecord:
    check_format(path, content, FORMAT_VERSION)
    content = dict(content)
    try:
        content["base_model"] = Fingerprint(**content["base_model"])
    except (KeyError, TypeError):
        raise InputError(f"{path} is damaged: it does not describe the base model.") from None
    try:
        if content["kind"] not in ("placed", "full", "probe"):
            content["config"] = CONFIGS[content["kind"]](**content["config"])
        if content.get("window") is not None:
            require_count("window", content["window"])
    except (KeyError, TypeError, InputError) as error:
        raise InputError(f"{path} has no usable config: {error}") from None
    known = {item.name for item in fields(AdapterRecord)}
    return AdapterRecord(**{name: value for name, value in content.items() if name in known})

"""adazeta.json: what describes a folder's weights and their base model (docs/formats.md).

Names and paths change, and a checksum would tell a model from its own bf16 copy. So a base model's
fingerprint is a few of its weights, which are compared to within rounding. Where that is a
quantization's, it could hide a relative of the model. So the norms' gains, which are never
quantized, must then agree too.
"""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path, PureWindowsPath
from typing import Any, Literal

import torch
from torch import Tensor, nn

from adazeta.errors import InputError, first_line, require_count
from adazeta.kernels.layout import GGUF_TYPES, NOISE_VERSION
from adazeta.models.families import ARCHITECTURES
from adazeta.models.quantized import GGUFEmbedding, GGUFLinear
from adazeta.models.streaming import fetched
from adazeta.models.structure import is_norm, model_type, structure_of
from adazeta.nn.config import CONFIGS, AdapterConfig, AdapterKind
from adazeta.runtime.files import write_json

_SAMPLES = 32
_ROWS = 1000  # that they come from: added tokens do not make another model
_TOLERANCE = 0.01  # relative RMS; a cast to bf16 gives 0.002
_NORMS = 4
_SPREAD = 2.5  # times the expected error of quantizing: a few samples may have so much
_UNRELATED = 0.9  # independent weights are 1.4 apart
_USUAL_ROUNDING = 0.09  # of a GGUF base whose record does not say: that of 4.5 bits

FORMAT_VERSION = 4
# Not adapter_config.json: transformers would take the folder for PEFT's.
RECORD_FILE = "adazeta.json"

WeightsKind = AdapterKind | Literal["placed", "full", "probe"]


@dataclass(frozen=True)
class Fingerprint:
    type: str
    name: str
    samples: dict[str, list[float]]  # of some modules' weights, by path
    rounding: dict[str, float] = field(default_factory=dict)  # the expected error of each of those
    norms: dict[str, list[float]] = field(default_factory=dict)  # samples of some norms' gains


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
    is_hub_id = (
        re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?(:[\w.-]+)?", name)
        and not Path(name.partition(":")[0]).exists()
    )
    if is_hub_id or not name or name.startswith("ollama:"):
        return name
    if cached := re.search(r"models--([\w.-]+?)--([\w.-]+)[/\\]snapshots[/\\]\w+[/\\]?$", name):
        return f"{cached[1]}/{cached[2]}"
    return PureWindowsPath(os.path.abspath(name)).name  # it splits at both kinds of slash


def _rounding(module: nn.Module) -> float:
    """Estimate the relative error of a layer's weights, if a GGUF file has quantized them."""
    kind = GGUF_TYPES.get(getattr(module, "kind", ""))
    return 0.0 if kind is None else float(f"{2 * 2 ** (-8 * kind.nbytes / kind.weights):.2g}")


def fingerprint(model: nn.Module, sites: Sequence[str] = ()) -> Fingerprint:
    """The model's weights must still be the pretrained ones."""
    modules = dict(model.named_modules())
    embeddings = [path for path, m in modules.items() if isinstance(m, nn.Embedding)]
    paths = [*embeddings[:1], *sites[:1], *sites[-1:]]
    samples = {path: _sample(fetched(model, modules[path])) for path in paths}
    found = {path: values for path, values in samples.items() if values}
    rounding = {path: _rounding(modules[path]) for path in found}
    structure = structure_of(model)
    blocks = structure.blocks.named_modules(prefix=structure.path) if structure else ()
    gains = [(path, values) for path, m in blocks if is_norm(m) and (values := _sample(m))]
    norms = dict(gains[:: max(len(gains) // _NORMS, 1)][-_NORMS:])
    return Fingerprint(model_type(model), public_name(model), found, rounding, norms)


def path_in(model: nn.Module, path: str) -> str:
    """Translate a path between a multimodal model and its text model, which is all of its GGUF."""
    wraps = isinstance(getattr(getattr(model, "model", None), "language_model", None), nn.Module)
    is_text = getattr(getattr(model, "config", None), "vision_config", None) is None
    if wraps:
        return re.sub(r"^model\.(?=layers\.|embed_tokens)", "model.language_model.", path)
    return re.sub(r"^model\.language_model\.", "model.", path) if is_text else path


def is_of_type(model: nn.Module, kind: str) -> bool:
    """A GGUF file does not tell apart the types that share its architecture."""
    own, theirs = (
        ARCHITECTURES.get(each, ARCHITECTURES.get(f"{each}_text", each))
        for each in (model_type(model), kind)
    )
    return own == theirs


def different_weights(model: nn.Module, recorded: Fingerprint) -> str | None:
    """The path of a module whose weights are not the recorded ones, if there is one."""
    modules, is_coarse = dict(model.named_modules()), False

    def compared(samples: Mapping[str, list[float]]) -> Iterator[tuple[str, Tensor, Tensor]]:
        for path, expected in samples.items():
            module = modules.get(path_in(model, path))
            if values := _sample(fetched(model, module)) if module is not None else None:
                yield path, torch.tensor(values), torch.tensor(expected)

    unknown = _USUAL_ROUNDING if recorded.name.lower().endswith(".gguf") else 0.0
    for path, ours, theirs in compared(recorded.samples):
        rounding = _rounding(modules[path_in(model, path)]), recorded.rounding.get(path, unknown)
        tolerance = min(_TOLERANCE + _SPREAD * math.hypot(*rounding), _UNRELATED)
        scale = max(ours.norm(), theirs.norm()) if any(rounding) else theirs.norm()
        if ours.shape != theirs.shape or (ours - theirs).norm() > tolerance * scale:
            return path
        is_coarse |= bool((ours - theirs).norm() > _TOLERANCE * scale)
    for path, ours, theirs in compared(recorded.norms if is_coarse else {}):
        if ours.shape != theirs.shape or not ours.allclose(theirs, rtol=2**-8, atol=1e-6):
            return path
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
    revision: str | None = None  # of a base model on the hub, if one was named
    integers: bool | None = None  # true if the weights were multiplied in those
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

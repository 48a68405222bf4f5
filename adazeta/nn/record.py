"""adazeta.json: what describes a folder's weights (docs/formats.md)."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Literal

from adazeta.errors import InputError, first_line, require_count
from adazeta.kernels.layout import NOISE_VERSION
from adazeta.nn.config import CONFIGS, AdapterConfig, AdapterKind
from adazeta.nn.identity import Fingerprint
from adazeta.runtime.files import write_json

FORMAT_VERSION = 4
# Not adapter_config.json: transformers would take the folder for PEFT's.
RECORD_FILE = "adazeta.json"

WeightsKind = AdapterKind | Literal["placed", "full", "probe"]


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

"""What must be the same for a run to go on from a checkpoint."""

from __future__ import annotations

import hashlib
import inspect
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from adazeta.data.splits import Splits
from adazeta.data.tokens import Encoder
from adazeta.errors import InputError
from adazeta.nn.identity import Fingerprint
from adazeta.runtime.hardware import Hardware
from adazeta.settings import TrainSettings, flag

# Files and the model are compared by their content, so that they can move.
_MAY_CHANGE = (
    *("model", "output", "train", "validation", "test", "test_rows", "encoding"),
    *("steps", "epochs", "max_seconds", "save_every", "resume", "overwrite"),
    *("device", "device_map", "max_memory", "trust_remote_code", "dry_run", "report_to", "adapter"),
)
# Of a config: those that change a model's result, and none of its weights' shapes.
_MODEL_SETTINGS = (
    *("rope_parameters", "sliding_window", "layer_types", "hidden_act", "rms_norm_eps"),
    *("attn_logit_softcapping", "final_logit_softcapping", "num_experts_per_tok"),
)


def recorded_settings(settings: TrainSettings) -> dict[str, object]:
    """The settings as JSON. An object from Python is noted by its name or its type."""

    def plain(value: Any) -> Any:
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if inspect.isroutine(value):
            return f"<{value.__name__}>"
        if isinstance(value, list | tuple) and not any(isinstance(v, dict) for v in value[:1]):
            return list(map(plain, value))
        if isinstance(value, dict):
            return {str(key): str(item) for key, item in value.items()}
        return str(getattr(value, "name_or_path", "")) or f"<{type(value).__name__}>"

    return {item.name: plain(getattr(settings, item.name)) for item in fields(settings)}


@dataclass(frozen=True)
class Identity:
    """What a checkpoint says of its run."""

    fixed: Mapping[str, object]  # by flag or by description; a resumed run must have the same
    base_model: Fingerprint
    host: Hardware
    matmul: str | None  # on the same host a resumed run takes it again, to round alike

    @property
    def dtype(self) -> str:
        return str(self.fixed[flag("dtype")])

    @property
    def batch_size(self) -> int:
        return int(str(self.fixed[flag("batch_size")]))

    @property
    def lr(self) -> object:
        return self.fixed[flag("lr")]

    def to_json(self) -> dict[str, object]:
        own = {"base_model": asdict(self.base_model), "host": asdict(self.host)}
        return {**self.fixed, **own, "matmul": self.matmul}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Identity:
        fixed = dict(content)
        base_model, host = Fingerprint(**fixed.pop("base_model")), Hardware(**fixed.pop("host"))
        matmul = fixed.pop("matmul")
        return cls(fixed, base_model, host, matmul)


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def fixed_facts(
    settings: Mapping[str, object], splits: Splits, encoder: Encoder, config: Any
) -> dict[str, object]:
    """Of recorded settings, the data and the model, what cannot change when a run is resumed."""
    flags = {flag(name): value for name, value in settings.items() if name not in _MAY_CHANGE}
    config, first = config.get_text_config(), encoder(splits.train.rows[0])
    return flags | {
        "the training data": splits.train.digest(),
        "the validation data": splits.validation.digest(),
        "the chat template": encoder.template and _digest(encoder.tokenizer.chat_template),
        "the tokenizer's reading of a row": _digest(
            [*first.source, *first.prompt, *map(list, first.answers)]
        ),
        **{
            f"the model's {name}": json.dumps(getattr(config, name, None), sort_keys=True)
            for name in _MODEL_SETTINGS
        },
    }


def require_same(folder: object, then: Mapping[str, object], now: Mapping[str, object]) -> None:
    def shown(value: Any) -> str:
        return "the default" if value is None else str(value)

    changes = [
        f"{name} was {shown(then[name])} and is now {shown(value)}"
        for name, value in now.items()
        if name in then and then[name] not in (value, [value]) and [then[name]] != value
    ]
    if changes:
        raise InputError(
            f"The run in {folder} cannot be resumed like this: {'; '.join(changes)}. "
            "Put that back, or start a new run in another --output."
        )

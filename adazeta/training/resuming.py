"""What must be the same for a run to go on from a checkpoint."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from adazeta.errors import InputError
from adazeta.settings import TrainSettings, flag

# Files and the model are compared by their content, so that they can move.
_MAY_CHANGE = (
    *("model", "output", "train", "validation", "test", "test_rows", "encoding"),
    *(
        "steps",
        "epochs",
        "max_seconds",
        "save_every",
        "resume",
        "overwrite",
        "device",
        "device_map",
        "max_memory",
        "trust_remote_code",
    ),
)


def recorded_settings(settings: TrainSettings) -> dict[str, Any]:
    """The settings as JSON. An object from Python is noted by its name or its type."""

    def plain(value: Any) -> Any:
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, list | tuple) and all(isinstance(v, str | int) for v in value):
            return list(value)
        if isinstance(value, dict):
            return {str(key): str(item) for key, item in value.items()}
        return str(getattr(value, "name_or_path", "")) or f"<{type(value).__name__}>"

    return {item.name: plain(getattr(settings, item.name)) for item in fields(settings)}


def fixed_settings(settings: TrainSettings, **resolved: Any) -> dict[str, Any]:
    values = recorded_settings(settings) | resolved
    return {flag(name): value for name, value in values.items() if name not in _MAY_CHANGE}


def require_same(folder: object, then: dict[str, Any], now: dict[str, Any]) -> None:
    def shown(value: Any) -> str:
        return "the default" if value is None else str(value)

    changes = [
        f"{name} was {shown(then[name])} and is now {shown(value)}"
        for name, value in now.items()
        if name in then and then[name] != value
    ]
    if changes:
        raise InputError(
            f"The run in {folder} cannot be resumed like this: {'; '.join(changes)}. "
            "Put that back, or start a new run in another --output."
        )

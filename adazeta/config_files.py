"""`--config`: training settings from a TOML file. Flags override it."""

from __future__ import annotations

import tomllib
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from adazeta.errors import InputError
from adazeta.settings import METHODS, TrainSettings, flag

_SHIPPED = Path(__file__).parent / "configs"


def shipped_configs() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def _checked(path: Path, table: object) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{path}: expected a table of settings, not {table!r}.")
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if unknown := values.keys() - {item.name for item in fields(TrainSettings)}:
        raise InputError(f"{path}: {min(unknown)} is not a setting of adazeta train.")
    return values


def overlay(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """`steps` and `epochs` are one setting: either one replaces both."""
    length = {"steps", "epochs"} if over.keys() & {"steps", "epochs"} else set()
    return {name: value for name, value in under.items() if name not in length} | over


def _read(config: object, method: str | None) -> dict[str, Any]:
    """The file's settings, under those of its `[methods.NAME]` table."""
    path = Path(str(config)).expanduser()
    if not path.is_file() and config in shipped_configs():
        path = _SHIPPED / f"{config}.toml"
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        shipped = ", ".join(shipped_configs())
        raise InputError(f"--config {path}: {error.strerror}. Built in are: {shipped}.") from None
    except ValueError as error:
        raise InputError(f"--config {path} is not TOML in UTF-8: {error}.") from None
    methods = content.pop("methods", {})
    if not isinstance(methods, dict) or methods.keys() - set(METHODS):
        raise InputError(f"{path}: [methods.NAME] tables take one of {', '.join(METHODS)}.")
    common = _checked(path, content)
    own = _checked(path, methods.get(method or common.get("method", "adazeta"), {}))
    return overlay(common, own)


def train_settings(given: dict[str, Any], config: object = None) -> TrainSettings:
    values = overlay({} if config is None else _read(config, given.get("method")), given)
    if values.get("dry_run") and values.get("output") is None:
        values["output"] = "unused"
    for item in fields(TrainSettings):
        if item.default is MISSING and values.get(item.name) is None:
            raise InputError(f"{flag(item.name)} is required.")
    return TrainSettings(**values)

"""A task as adazeta.json holds it. Its `reading` names the rules that its run began with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from adazeta.data.shapes.registry import KINDS
from adazeta.data.task import Rules, Task
from adazeta.errors import InputError

READINGS = {
    1: Rules(keeps_whitespace=False, whole_chats=False, stratifies=False, as_served=False),
    2: Rules(as_served=False),
    3: Rules(),
}


def recorded_task(fields: Mapping[str, Any], where: object) -> Task:
    own = dict(fields)
    try:
        rules, kind = READINGS[own.pop("reading", 1)], KINDS[own.pop("kind")]
        return Task(kind=kind, rules=rules, **own)
    except (KeyError, TypeError) as error:
        raise InputError(f"{where} is damaged: its task cannot be read ({error!r}).") from None


def task_fields(task: Task) -> dict[str, object]:
    fields = {name: value for name, value in asdict(task).items() if name != "rules"}
    reading = next(number for number, rules in READINGS.items() if rules == task.rules)
    return fields | {"kind": task.kind.name, "reading": reading}

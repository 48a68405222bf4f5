"""A task as adazeta.json holds it. Its `reading` names the rules that its run began with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from adazeta.data.formats.detect import KINDS
from adazeta.data.task import Rules, Task
from adazeta.errors import InputError

_THIRD = Rules(dedupes=False, cuts_middle=False, joins_pairs=False, knows_dialects=False)
_SECOND = replace(_THIRD, as_served=False)
_FIRST = replace(_SECOND, keeps_whitespace=False, whole_chats=False, stratifies=False)
READINGS = {1: _FIRST, 2: _SECOND, 3: _THIRD, 4: Rules()}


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

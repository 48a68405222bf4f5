"""Runs of the default recipe from before it took exact gradients.

Their adapters are LoRAs, and go on as they are. What their optimizer held is of no use to Adam.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from adazeta.compat.readings import READINGS
from adazeta.data.task import Task


def has_earlier_rule(optimizer: Mapping[str, Any]) -> bool:
    """Of the state of an optimizer that has trained the default recipe's LoRAs."""
    return "rule" not in optimizer["param_groups"][0]


def window(task: Task, plain_lora: bool) -> int | None:
    """On how many of a prompt's last positions such a run's adapters act. None: on all."""
    windowed = task.is_multiple_choice or task.rules == READINGS[1]
    return 1 if windowed and task.head == "causal" and not plain_lora else None

"""Where the default had no gradient, earlier releases divided each step by its probes' RMS."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def has_earlier_rule(optimizer: Mapping[str, Any]) -> bool:
    """That rule kept its running sums in the first group, or before any step, a gain."""
    return not {"squares", "gain"}.isdisjoint(optimizer["param_groups"][0])

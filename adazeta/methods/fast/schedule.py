"""What multiplies the default recipe's rate at each step."""

from __future__ import annotations

import math

_WARM_UP = 3  # steps
FULL_STEPS = 100  # after so many, the noise of a small batch costs more than the speed gains
_LAST_PACE = 0.03


def pace(steps: int, time_left: float | None, full_steps: int = FULL_STEPS) -> float:
    """After `steps` steps. `time_left` is a share of the time limit, or 1 if there is none.

    With None the rate is the user's, and it only warms up. Nothing depends on how many steps are
    still to come, so that a run that is extended equals one that was asked for at that length.
    """
    warmth = min((steps + 1) / _WARM_UP, 1.0)
    if time_left is None:
        return warmth
    return warmth * math.sqrt(full_steps / max(steps, full_steps)) * max(time_left, _LAST_PACE)

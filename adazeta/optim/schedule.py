"""How many queries a step makes."""

import math
from dataclasses import dataclass

from adazeta.errors import require_count, require_number


@dataclass(frozen=True)
class QuerySchedule:
    """min(max(floor(alpha * epoch^beta), 1), max_queries), with epochs counted from 0."""

    steps_per_epoch: int
    alpha: float = 0.85
    beta: float = 0.45
    max_queries: int = 20

    def __post_init__(self) -> None:
        require_count("steps_per_epoch", self.steps_per_epoch)
        require_count("max_queries", self.max_queries)
        require_number("alpha", self.alpha, positive=True)
        require_number("beta", self.beta)

    def __call__(self, step: int) -> int:
        """The number of queries at a step, counted from 0."""
        epoch = step // self.steps_per_epoch
        return min(max(math.floor(self.alpha * math.pow(epoch, self.beta)), 1), self.max_queries)

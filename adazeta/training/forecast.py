"""A run's time and memory, estimated from the model's config and this host's matmuls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch

from adazeta.data.example import Example
from adazeta.models import estimates
from adazeta.models.budget import Costs
from adazeta.models.loading import forecast_need
from adazeta.ops.matmul import cpu_rates
from adazeta.settings import TrainSettings, size_in_bytes

_MATMUL_SHARE = 0.75  # of a step's time
_VALIDATIONS = 8  # about so many, in a run of the usual length


@dataclass(frozen=True)
class Forecast:
    """The times are None on a GPU, where they depend on more than its matmuls."""

    peak_memory_bytes: int
    batch_size: int
    steps: int | None  # the most
    seconds_per_step: float | None
    seconds: float | None


def _flops(config: Any, examples: Sequence[Example]) -> float:
    """Of one forward pass over an average example."""
    costs, words = Costs.of(config), getattr(config.get_text_config(), "vocab_size", 0)
    tokens = fmean(example.tokens for example in examples)
    reads = fmean(e.reads if e.generated or e.reads > 1 else 0 for e in examples)
    return 2 * (tokens * costs.weights * costs.blocks + reads * costs.width * words)


def forecast(
    settings: TrainSettings,
    config: Any,
    examples: Sequence[Example],
    passes: float,
    steps: int | None,
    validation_rows: int,
) -> Forecast:
    """A step costs `passes` forward passes over its rows, of which `examples` are a sample."""
    need = forecast_need(settings, config, max(example.tokens for example in examples))
    limit = size_in_bytes(settings.max_memory) if settings.max_memory else None
    memory, size = estimates.peak_bytes(need, limit), settings.rows_per_step
    if need.device.type != "cpu":
        return Forecast(memory, size, steps, None, settings.max_seconds)
    dtypes = {need.dtype, *[torch.float32] * need.came_quantized}
    rate = max(rate for dtype in dtypes for rate in cpu_rates(dtype, settings.backend).values())
    row_seconds = _flops(config, examples) / (1e9 * rate * _MATMUL_SHARE)
    step_seconds = row_seconds * size * passes
    by_steps = (
        None
        if steps is None
        else steps * step_seconds + _VALIDATIONS * validation_rows * row_seconds
    )
    seconds = min(limit for limit in (by_steps, settings.max_seconds) if limit is not None)
    steps = int(seconds / step_seconds) if seconds == settings.max_seconds else steps
    return Forecast(memory, size, steps, float(f"{step_seconds:.2g}"), float(f"{seconds:.2g}"))

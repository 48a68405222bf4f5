"""`train --dry-run`: the data, the plan and a forecast. No weight is read, and nothing written."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from statistics import fmean
from typing import Any

import torch

from adazeta.data.example import Example, shared_prefix
from adazeta.data.splits import TrainingData
from adazeta.evaluation.rewards import Rewards
from adazeta.methods.plan import Plan, resolve_plan, sizing_examples
from adazeta.methods.registry import METHODS
from adazeta.models import estimates
from adazeta.models.budget import Costs
from adazeta.models.loading import device_for, forecast_need, row_limit
from adazeta.models.preview import preview
from adazeta.ops.matmul import cpu_rates
from adazeta.runtime.ranks import Ranks
from adazeta.settings import TrainSettings, size_in_bytes
from adazeta.workflows.preparation import fit_data, wanted_head
from adazeta.workflows.stored_adapters import start_of, with_base_model

_MATMUL_SHARE = 0.75  # of a step's time
_VALIDATING = 1.1  # what validations make of the steps' time


@dataclass(frozen=True)
class Forecast:
    """The times are None on a GPU, where they depend on more than its matmuls."""

    peak_memory_bytes: int
    batch_size: int
    steps: int | None  # the most
    seconds_per_step: float | None
    seconds: float | None


def _flops(config: Any, examples: Sequence[Example], batch_size: int) -> float:
    """Of one forward pass over an average example. A batch computes its shared prefix once."""
    costs, words = Costs.of(config), getattr(config.get_text_config(), "vocab_size", 0)
    tokens = fmean(e.tokens for e in examples) - shared_prefix(examples) * (1 - 1 / batch_size)
    reads = fmean(e.reads if e.generated or e.reads > 1 else 0 for e in examples)
    return 2 * (tokens * costs.weights * costs.blocks + reads * costs.width * words)


def _forecast(
    settings: TrainSettings, plan: Plan, config: Any, examples: Sequence[Example], passes: float
) -> Forecast:
    """A step costs `passes` forward passes over its rows, of which `examples` are a sample."""
    need = forecast_need(settings, config, max(example.tokens for example in examples))
    limit = size_in_bytes(settings.max_memory) if settings.max_memory else None
    memory, size = estimates.peak_bytes(need, limit), plan.batch_size
    if need.device.type != "cpu":
        return Forecast(memory, size, plan.steps, None, plan.seconds)
    dtypes = {need.dtype, *[torch.float32] * need.came_quantized}
    rate = max(rate for dtype in dtypes for rate in cpu_rates(dtype, settings.backend).values())
    step_seconds = _flops(config, examples, size) / (1e9 * rate * _MATMUL_SHARE) * size * passes
    by_steps = None if plan.steps is None else plan.steps * step_seconds * _VALIDATING
    seconds = min(limit for limit in (by_steps, plan.seconds) if limit is not None)
    steps = int(seconds / step_seconds) if seconds == plan.seconds else plan.steps
    steps = steps if plan.steps is None or steps is None else min(steps, plan.steps)
    return Forecast(memory, size, steps, float(f"{step_seconds:.2g}"), float(f"{seconds:.2g}"))


def dry_run(settings: TrainSettings, tokenizer: Any = None) -> dict[str, Any]:
    settings = with_base_model(settings)
    method, start = METHODS[settings.method_name], start_of(settings)
    data = TrainingData(settings, earlier=start.task if start else None)
    method.check(settings, data.task)
    if settings.reward is not None:
        Rewards(settings.reward)  # raises if it cannot be loaded
    task, head = wanted_head(settings, data, start)
    model = preview(settings, tokenizer)
    model, config = replace(model, head=head or model.head), model.config
    max_length = row_limit(settings.max_length, config)
    fitted = fit_data(settings, method, data, task, model, max_length, Ranks())
    encoder, splits = fitted.encoder, fitted.splits
    plan = resolve_plan(settings, method.defaults, encoder, splits, config, device_for(settings))
    examples, rows = sizing_examples(encoder, splits, plan.seed)
    passes = method.passes * (plan.queries or 1) * len(examples) / rows
    found = _forecast(settings, plan, config, examples, passes)
    return asdict(fitted.overview) | {"plan": asdict(plan), "estimates": asdict(found)}

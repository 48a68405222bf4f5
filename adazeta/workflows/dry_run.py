"""`train --dry-run`: the data as the model would get it. No weight is read, and nothing written."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

from adazeta.data.sampling import sample, steps_per_epoch
from adazeta.data.splits import TrainingData
from adazeta.data.tokens import Encoder
from adazeta.evaluation.rewards import Rewards
from adazeta.methods.registry import method_of
from adazeta.models.loading import device_for, row_limit
from adazeta.models.preview import preview
from adazeta.settings import TrainSettings
from adazeta.training.forecast import forecast
from adazeta.training.going_on import start_of, with_base_model
from adazeta.training.opening import SIZING_ROWS
from adazeta.training.preparation import fit_data, wanted_head


def dry_run(settings: TrainSettings, tokenizer: Any = None) -> dict[str, Any]:
    settings = with_base_model(settings)
    method, start = method_of(settings), start_of(settings)
    data = TrainingData(settings, earlier=start.task if start else None)
    method.check(settings, data.task)
    if settings.reward is not None:
        Rewards(settings.reward)  # raises if it cannot be loaded
    task, head = wanted_head(settings, data, start)
    model = preview(settings, tokenizer)
    fitted = fit_data(settings, method, data, task, replace(model, head=head or model.head))

    encoder = Encoder(model.tokenizer, fitted.task, row_limit(settings, model.config))
    rows, validation = fitted.splits.train.rows, fitted.splits.validation.rows
    examples = [e for row in sample(rows, SIZING_ROWS, settings.seed) for e in encoder.passes(row)]
    size = settings.batch_size or method.batch_size(
        fitted.task, examples, device_for(settings), model.config, settings.max_seconds
    )
    steps = settings.total_steps(steps_per_epoch(len(rows), size))
    passes = method.passes * (settings.queries or 1) * len(examples) / min(len(rows), SIZING_ROWS)
    found = forecast(
        replace(settings, batch_size=size), model.config, examples, passes, steps, len(validation)
    )
    return asdict(fitted.overview) | {"estimates": asdict(found)}

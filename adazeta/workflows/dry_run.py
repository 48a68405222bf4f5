"""`train --dry-run`: the data as the model would get it. No weight is read, and nothing written."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from adazeta.data.overview import Overview
from adazeta.data.splits import TrainingData
from adazeta.evaluation.rewards import Rewards
from adazeta.methods.registry import method_of
from adazeta.models.preview import preview
from adazeta.settings import TrainSettings
from adazeta.training.preparation import fit_data, wanted_head


def dry_run(settings: TrainSettings, tokenizer: Any = None) -> Overview:
    method, data = method_of(settings), TrainingData(settings)
    method.check(settings, data.task)
    if settings.reward is not None:
        Rewards(settings.reward)  # raises if it cannot be loaded
    task, head = wanted_head(settings, data)
    model = preview(settings, tokenizer)
    return fit_data(settings, method, data, task, replace(model, head=head or model.head)).overview

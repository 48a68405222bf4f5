"""How far a model's predictions have moved: from before a run, or within one step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import torch

from adazeta.data import general
from adazeta.data.example import Example
from adazeta.engine.engine import Engine
from adazeta.evaluation.evaluator import Evaluator
from adazeta.nn.inject import installation

_TOP_K = 16  # they hold nearly all of a chat model's probability


def with_teachers(engine: Engine, examples: Sequence[Example]) -> list[Example]:
    """Each with the model's predictions at the current weights, to be compared with later ones."""
    teachers = engine.uncached.teachers(examples, _TOP_K) if examples else []
    return [replace(e, teacher=teacher) for e, teacher in zip(examples, teachers, strict=True)]


@torch.no_grad()
def kl_divergences(engine: Engine, examples: Sequence[Example]) -> list[float]:
    """Of the model from each example's teacher, in nats for each token."""
    return (-engine.scores(examples)[:, 0]).tolist() if examples else []


def general_drift(evaluator: Evaluator, engine: Engine, chats: int) -> float | None:
    """The KL divergence from the reference, on so many ordinary chats that no run trains on."""
    if not (evaluator.task.writes and installation(evaluator.model)):
        return None
    with evaluator.reference.in_place():
        examples = with_teachers(
            engine, general.examples(evaluator.encoder, general.MEASURED[:chats])
        )
    return fmean(kl_divergences(engine.uncached, examples)) if examples else None

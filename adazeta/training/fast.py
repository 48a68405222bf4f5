"""The fast recipe: its adapters, its optimizer and its plan (docs/fast.md has the evidence)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import torch
from torch import nn

from adazeta.engine.lanes import LaneEngine
from adazeta.engine.support import obstacle
from adazeta.engine.tails import Tails
from adazeta.nn.codes import AdapterCode, Code, HeadCode
from adazeta.nn.config import TTAdapterConfig
from adazeta.nn.families import family_of
from adazeta.nn.inject import (
    CHILD,
    ensure_adapters,
    installation,
    remove_adapters,
    require_installation,
    set_window,
)
from adazeta.nn.sites import default_sites
from adazeta.nn.tt import FusedTTAdapter
from adazeta.optim.codes import CodeOptimizer
from adazeta.settings import TrainSettings
from adazeta.tasks.sampling import Replay, batch_at, sample
from adazeta.tasks.task import Row, Task
from adazeta.training.evaluation import Evaluator

WINDOW = 1
ADAPTED_SHARE = 0.5  # of the blocks, from the top
CACHE_BYTES = 128 << 20
_GAIN = 0.25  # about how much a row's step changes its own loss, with the rate left to the recipe
_PROBE = {"loss": 0.1, "accuracy": 1.0, "f1": 1.0}  # about how much a probe changes a row's loss
_QUERIES = 8, 15
_MOST_VISITS = 4


def codes_of(model: Any) -> list[Code]:
    record = require_installation(model)
    codes: list[Code] = [AdapterCode(model.get_submodule(f"{s}.{CHILD}")) for s in record.sites]
    heads = [model.get_submodule(path).modules() for path in record.heads]
    layers = [layer for head in heads for layer in head if isinstance(layer, nn.Linear)]
    return codes + [HeadCode(layer) for layer in layers[-1:]]


def _upper_sites(model: Any) -> list[str]:
    sites = default_sites(model)
    return sites[2 * int(len(sites) // 2 * (1 - ADAPTED_SHARE)) :]


def prepare(model: Any, config: TTAdapterConfig, settings: TrainSettings, task: Task) -> bool:
    """Give the model adapters whose codes can be probed, if it can take them. True if it has."""
    family = family_of(model)
    if family is None or (task.generates and settings.objective != "loss"):
        return False
    if (record := installation(model)) is not None:
        adapters = [model.get_submodule(f"{site}.{CHILD}") for site in record.sites]
        linear = all(isinstance(a, FusedTTAdapter) and AdapterCode(a).is_linear() for a in adapters)
        return linear and not obstacle(model)
    config = replace(config, target_modules=config.target_modules or _upper_sites(model))
    if obstacle(ensure_adapters(model, config, settings.seed, settings.backend)):
        remove_adapters(model)
        return False
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(settings.seed)
        for code in codes_of(model):
            if isinstance(code, AdapterCode):
                code.reset()
    set_window(model, WINDOW if family.causal else None)
    return True


def _plan(
    tails: Tails, settings: TrainSettings, evaluator: Evaluator, rows: Sequence[Row]
) -> tuple[int, Replay]:
    """Queries and visits such that probing a row costs about as much as reading its prompt."""
    examples = evaluator.trained_on(sample(rows, 64, settings.seed), settings.objective)
    prompt = fmean(example.tokens for example in examples)
    query = fmean(map(tails.tail_tokens, examples)) * tails.share
    batches = int(CACHE_BYTES / fmean(map(tails.nbytes, examples)) / settings.batch_size)
    visits = _MOST_VISITS if batches else 1
    queries = settings.queries or min(max(round(prompt / query / visits), _QUERIES[0]), _QUERIES[1])
    visits = min(max(round(2 * prompt / (query * queries)), 1), visits)
    return queries, Replay(visits, max(3 * batches // 4, 1))


def start(
    engine: LaneEngine, settings: TrainSettings, evaluator: Evaluator, rows: Sequence[Row]
) -> tuple[Tails, CodeOptimizer, Replay]:
    codes = codes_of(engine.model)
    tails = Tails(engine, codes, CACHE_BYTES)
    queries, replay = _plan(tails, settings, evaluator, rows)
    # After calibration, this is the RMS of a row's projected gradients.
    rms = math.sqrt(sum(code.size for code in codes))
    noise = min(16 / settings.batch_size, 1) * min(queries / _QUERIES[0], 1)
    optimizer = CodeOptimizer(
        codes,
        _GAIN * math.sqrt(noise) / rms if settings.lr is None else settings.lr,
        settings.eps or _PROBE[settings.objective] / rms,
        settings.seed,
        queries=queries,
        weight_decay=settings.weight_decay or 0.0,
        backend=settings.backend,
    )
    if not codes[0].trained[0].any():  # else they are an earlier run's
        first = batch_at(rows, 16, settings.seed, 0)
        optimizer.calibrate(evaluator.closure(tails, first, "loss"), tails.read_directions)
    return tails, optimizer, replay

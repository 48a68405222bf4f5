"""The fast recipe: its adapters, its optimizer and its plan (docs/fast.md has the evidence)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import torch
from torch import nn

from adazeta.data.example import Example
from adazeta.data.sampling import Replay, batch_at, sample
from adazeta.data.task import Task
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.selection import obstacle
from adazeta.methods import weights
from adazeta.methods.base import Learner, Method, Setup
from adazeta.methods.fast.aim import answer_directions
from adazeta.methods.fast.codes import AdapterCode, Code, HeadCode
from adazeta.methods.fast.learner import CodeLearner, NormalizedLearner
from adazeta.methods.fast.normalized import NormalizedOptimizer
from adazeta.methods.fast.optimizer import CodeOptimizer
from adazeta.methods.fast.step import CodeStep
from adazeta.methods.fast.suffixes import SuffixEngine
from adazeta.methods.paper import probe_size, query_plan
from adazeta.models.budget import Budget, retrying
from adazeta.nn.config import TTAdapterConfig
from adazeta.nn.families import family_of
from adazeta.nn.inject import (
    CHILD,
    adapter_parameters,
    ensure_adapters,
    installation,
    remove_adapters,
    require_installation,
    set_window,
    window_of,
)
from adazeta.nn.sites import default_sites
from adazeta.nn.storage import copy_strictly
from adazeta.nn.tt import FusedTTAdapter
from adazeta.optim.zo import decay_groups
from adazeta.settings import TrainSettings

RANK = 8
WINDOW = 1
AIM = True
ADAPTED_SHARE = 0.5  # of the blocks, from the top
_GAIN, _AIMED_GAIN = 0.1, 0.05  # about how much a first step changes a term's own loss
_FULL_RATE = {False: 16, True: 128}  # most terms in a batch for that: rows, or generated tokens
_PROBE = {"loss": 0.1, "accuracy": 1.0, "f1": 1.0}  # about how much a probe changes a row's loss
_QUERIES = 8, 15
_MOST_VISITS = 4  # to a row; twice as many with aimed adapters
_TOKENS_A_VISIT = 8  # of prompt, with aimed adapters
_TRIAL_ROWS, _TRIAL_TOKENS = 16, 8  # for calibration: its rows, and tokens of a generated answer
# Where the weights are probed: the most rate, the loss that a query may change, and the decay.
_WEIGHT_LR, _WEIGHT_GAIN, _WEIGHT_DECAY = 1e-2, 5e-3, 0.01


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
    targets = config.target_modules or _upper_sites(model)
    config = replace(config, rank=settings.rank or RANK, target_modules=targets)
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


def _default_cache(suffixes: SuffixEngine) -> int:
    """Plans go by this, so that --max-memory changes a run's speed and not its result."""
    return Budget.default(suffixes.engine.model.config, suffixes.engine.state.device).cache_bytes


def _per_term(settings: TrainSettings, examples: Sequence[Example]) -> float:
    """A row's loss is a mean over its terms, and each term is to get a whole step."""
    generated = all(example.generated for example in examples)
    terms = fmean(len(example.answers[0]) for example in examples) if generated else 1
    crowding = _FULL_RATE[generated] / (terms * settings.batch_size)
    return terms * math.sqrt(min(crowding, 1))


def _within(value: float, least: int, most: int) -> int:
    return min(max(round(value), least), most)


def _plan(
    suffixes: SuffixEngine, settings: TrainSettings, examples: Sequence[Example], aimed: int
) -> tuple[int, Replay]:
    """Queries and visits such that probing a row costs about as much as reading its prompt."""
    prompt = fmean(example.tokens for example in examples)
    query = fmean(map(suffixes.suffix_tokens, examples)) * suffixes.share
    batches = int(
        _default_cache(suffixes) / fmean(map(suffixes.nbytes, examples)) / settings.batch_size
    )
    visits = _MOST_VISITS if batches else 1
    queries = settings.queries or aimed or _within(prompt / query / visits, *_QUERIES)
    if aimed and batches:  # so few tokens cost what reading the weights does, whatever the queries
        visits = _within(prompt / _TOKENS_A_VISIT, visits, 2 * visits)
    else:
        visits = _within(2 * prompt / (query * queries), 1, visits)
    return queries, Replay(visits, max(3 * batches // 4, 1))


def _shortened(suffixes: SuffixEngine, examples: Sequence[Example]) -> Sequence[Example]:
    """Calibration probes its rows many times. If they overrun the cache, their ends will do."""
    room, needed = _default_cache(suffixes), sum(map(suffixes.nbytes, examples))
    share = min(room / needed, 1.0) if suffixes.engine.window else 1.0
    return [
        replace(
            example,
            prompt=example.prompt[-max(int(share * len(example.prompt)), 8) :],
            answers=[a[:_TRIAL_TOKENS] for a in example.answers]
            if example.generated
            else example.answers,
        )
        for example in examples
    ]


@torch.no_grad()
def _aim(model: Any, codes: Sequence[Code], examples: Sequence[Example], new: bool) -> int:
    """Point new adapters at the answers, if all rows share a few of one token each.

    Returns how many directions of every adapter point there.
    """
    answers, sites = examples[0].answers, require_installation(model).sites
    adapters = [code for code in codes if isinstance(code, AdapterCode)]
    if not (
        AIM
        and window_of(model)
        and set(sites) <= set(default_sites(model))
        and model.get_output_embeddings().in_features == adapters[0].layer.hidden_size
        and 0 < len(answers) - 1 <= adapters[0].size
        and all(len(answer) == 1 for answer in answers)
        and all(example.answers == answers for example in examples)
    ):
        return 0
    wanted = answer_directions(model, [token for (token,) in answers])
    for code in adapters if new else ():
        code.aim(wanted)
    return len(wanted) if all(code.is_aimed(wanted) for code in adapters) else 0


def _start(engine: LaneEngine, setup: Setup) -> tuple[SuffixEngine, CodeOptimizer, Replay]:
    settings, rows, resumed = setup.settings, setup.rows, setup.saved is not None
    codes = codes_of(engine.model)
    new = not (resumed or codes[0].trained[0].any())  # else they are an earlier run's
    examples = setup.objective.examples(sample(rows, 64, settings.seed))
    aimed = _aim(engine.model, codes, examples, new)
    suffixes = SuffixEngine(engine, codes)
    aimed = aimed if aimed <= (settings.queries or aimed) else 0  # each needs a query
    queries, replay = _plan(suffixes, settings, examples, aimed)
    # After calibration, this is the RMS of a row's projected gradients.
    rms = math.sqrt(sum(code.size for code in codes))
    gain = _AIMED_GAIN if aimed else _GAIN * math.sqrt(min(queries / _QUERIES[0], 1))
    optimizer = CodeOptimizer(
        codes,
        gain * _per_term(settings, examples) / rms if settings.lr is None else settings.lr,
        settings.eps or _PROBE[settings.objective] / rms,
        settings.seed,
        aimed,
        queries=queries,
        weight_decay=settings.weight_decay or 0.0,
        backend=settings.backend,
    )
    optimizer.cools = settings.lr is None
    if new:
        first = setup.objective.examples(batch_at(rows, _TRIAL_ROWS, settings.seed, 0))
        closure = CodeStep(suffixes, _shortened(suffixes, first))
        retrying(lambda: optimizer.calibrate(closure), engine.budget, suffixes.release)
        suffixes.read_directions()
    return suffixes, optimizer, replay


def _weight_optimizer(setup: Setup) -> NormalizedOptimizer:
    settings = setup.settings
    decay = _WEIGHT_DECAY if settings.weight_decay is None else settings.weight_decay
    groups = decay_groups(adapter_parameters(setup.model), decay)
    if settings.lr is None:
        for group in groups:
            group["gain"] = _WEIGHT_GAIN * math.sqrt(settings.queries or 1)
    return NormalizedOptimizer(
        groups,
        _WEIGHT_LR if settings.lr is None else settings.lr,
        probe_size(settings),
        settings.seed,
        queries=query_plan(setup),
        backend=settings.backend,
    )


@dataclass(frozen=True, kw_only=True)
class Fast(Method):
    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        config = weights.tt_config(setup.settings)
        has_codes = prepare(setup.model, config, setup.settings, setup.task)
        trained = weights.adapters(setup, config)
        engine = setup.open_engine(stack)
        if not (has_codes and isinstance(engine, LaneEngine)):
            return NormalizedLearner(setup, engine, trained, _weight_optimizer(setup))
        if setup.saved:  # the probes and the plan follow the adapters' directions
            copy_strictly(setup.saved.weights, trained.tensors, setup.saved.path)
        return CodeLearner(setup, trained, *_start(engine, setup))

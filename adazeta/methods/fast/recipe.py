"""The fast recipe's set-up: which adapters it trains, and which of its two learners runs."""

from __future__ import annotations

import logging
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from adazeta.compat import fast_format_1
from adazeta.data.task import Task
from adazeta.engine.lanes import LaneEngine
from adazeta.errors import InputError
from adazeta.methods import weights
from adazeta.methods.fast.adapters import FOR_CLASSES, FOR_TEXT, WINDOW, add_low_rank, is_factored
from adazeta.methods.fast.learner import SlopeLearner
from adazeta.methods.fast.reward_learner import RewardLearner
from adazeta.methods.forward.weight_probing import ProbingLearner
from adazeta.methods.learner import Learner, Setup
from adazeta.methods.method import Method
from adazeta.nn import sites, storage
from adazeta.nn.anatomy import anatomy_of
from adazeta.nn.config import AdapterConfig, LoraConfig, TTAdapterConfig
from adazeta.nn.inject import (
    installation,
    remove_adapters,
    require_installation,
)

logger = logging.getLogger(__name__)


def _why_no_slopes(setup: Setup, paths: list[str] | None = None) -> str | None:
    """Why the head's slope cannot train adapters on these modules, or on the default ones."""
    if anatomy_of(setup.model) is None:
        return "the model has no list of blocks"
    if paths and not set(paths) <= set(sites.default_sites(setup.model)):
        return "the adapted modules do not all write to the residual stream"
    return None


def _window(task: Task) -> int | None:
    """Adapters on every position learn as well, and any server takes them. A multiple choice keeps
    a window, so that its validation need not read a prompt again for each answer.
    """
    windowed = task.kind == "choice" or task.reading == 1
    return WINDOW if windowed and task.head == "causal" else None


def _add_low_rank(setup: Setup, config: LoraConfig) -> None:
    add_low_rank(
        setup.model,
        config,
        setup.settings.seed,
        None if setup.settings.plain_lora else _window(setup.task),
    )


def _add_new_adapters(setup: Setup) -> None:
    """Unless the slope cannot serve: then the paper's are added later."""
    model, targets = setup.model, weights.target_modules(setup.settings)
    paths = sites.matching(model, targets, "target_modules") if targets else None
    if not _why_no_slopes(setup, paths):
        form = FOR_CLASSES if setup.task.has_fixed_answers else FOR_TEXT
        _add_low_rank(setup, form.config(model, setup.settings.rank, paths))


def _choose_adapters(setup: Setup) -> AdapterConfig:
    """Give the model the adapters that the run goes on from, or new ones. Returns their config."""
    model, saved = setup.model, setup.saved
    if installation(model) and fast_format_1.in_linear_range(held := storage.adapter_state(model)):
        converted = fast_format_1.as_low_rank(remove_adapters(model), held)
        _add_low_rank(setup, fast_format_1.low_rank_config(held))
        storage.copy_strictly(converted, storage.adapter_state(model), Path("the model"))
    elif installation(model) is None:
        if saved is None:
            _add_new_adapters(setup)
        elif fast_format_1.probed_codes(saved.optimizer):
            _add_low_rank(setup, fast_format_1.low_rank_config(saved.weights))
        elif config := weights.saved_lora_config(setup):
            _add_low_rank(setup, config)
    held_now = installation(model)
    if held_now and isinstance(held_now.config, LoraConfig) and is_factored(model):
        return held_now.config
    return weights.tt_config(setup.settings)


@dataclass(frozen=True, kw_only=True)
class Fast(Method):
    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        is_bare = installation(setup.model) is None
        config = _choose_adapters(setup)
        trained = (weights.unchecked_adapters if is_bare else weights.adapters)(setup, config)
        reason = _why_no_slopes(setup, require_installation(setup.model).sites)
        if reason is None and isinstance(config, TTAdapterConfig):
            reason = "the model has tensor-train adapters"
        # Converted adapters need the layers' own weights, to convert the best ones too.
        engine = setup.open_engine(stack, in_place=isinstance(config, LoraConfig) and config.bias)
        if isinstance(engine, LaneEngine) and reason is None:
            if setup.settings.queries or setup.settings.eps:
                logger.warning("This run probes no weights, so --queries and --eps change nothing.")
            return (RewardLearner if setup.judges_answers else SlopeLearner)(setup, engine, trained)
        why = reason or "the fast engine cannot run this model"
        if setup.settings.plain_lora:
            raise InputError(f"--plain-lora cannot be kept to, since {why}. Try --method lora.")
        if reason is None and is_bare and setup.saved is None:  # only now is that known
            remove_adapters(setup.model)
            trained = weights.unchecked_adapters(setup, weights.tt_config(setup.settings))
        logger.warning(
            "Probing the adapters' weights, which learns far more slowly: %s.",
            why,
        )
        return ProbingLearner(setup, engine, trained)

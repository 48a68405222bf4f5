"""The fast recipe's set-up: which adapters it trains, and which of its two learners runs."""

from __future__ import annotations

import logging
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from adazeta.data.task import Task
from adazeta.engine.lanes import LaneEngine
from adazeta.methods import weights
from adazeta.methods.base import Learner, Method, Setup
from adazeta.methods.fast import migration
from adazeta.methods.fast.learner import SlopeLearner
from adazeta.methods.fast.weight_probing import ProbingLearner
from adazeta.nn import sites, storage
from adazeta.nn.anatomy import anatomy_of
from adazeta.nn.config import AdapterConfig, LoraConfig, TTAdapterConfig
from adazeta.nn.inject import (
    ensure_adapters,
    installation,
    remove_adapters,
    require_installation,
    set_window,
)
from adazeta.nn.lora import LoRA

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Form:
    share: float  # of the blocks, from the top
    rank: int


# The head's slope is less true in lower blocks. The few directions that tell classes apart survive
# that better than a whole vocabulary's do. On SmolLM2-135M, the upper half against the upper
# quarter gave a loss of 0.88 against 0.94 on SNLI, and 1.14 against 1.08 on GSM8K.
FOR_CLASSES, FOR_TEXT = Form(share=0.5, rank=16), Form(share=0.25, rank=32)
WINDOW = 1  # of a causal model's prompt positions, the last so many are adapted


def _why_no_slopes(setup: Setup, paths: list[str] | None = None) -> str | None:
    """Why the head's slope cannot train adapters on these modules, or on the default ones."""
    if anatomy_of(setup.model) is None:
        return "the model has no list of blocks"
    if setup.task.generates and setup.settings.objective != "loss":
        return "a metric of generated text has no slope"
    if paths and not set(paths) <= set(sites.default_sites(setup.model)):
        return "the adapted modules do not all write to the residual stream"
    return None


def _window(task: Task) -> int | None:
    """Written answers learn as well from adapters on every position, which any server can take,
    and which treat a conversation's earlier turns alike in training and in use.
    """
    everywhere = task.head != "causal" or (task.writes and task.reading > 1)
    return None if everywhere else WINDOW


def _add_low_rank(setup: Setup, config: LoraConfig) -> None:
    """They start with codes of zero, so step 0 is the pretrained model."""
    model = ensure_adapters(setup.model, config, setup.settings.seed)
    generator = torch.Generator().manual_seed(setup.settings.seed)
    for lora in (module for module in model.modules() if isinstance(module, LoRA)):
        lora.down.zero_()
        lora.up.copy_(nn.init.orthogonal_(torch.empty(lora.up.shape), generator=generator))
    set_window(model, _window(setup.task))


def _add_new_adapters(setup: Setup) -> None:
    """Unless the slope cannot serve: then the paper's are added later."""
    model, targets = setup.model, weights.target_modules(setup.settings)
    paths = sites.matching(model, targets, "target_modules") if targets else None
    if not _why_no_slopes(setup, paths):
        form = FOR_CLASSES if setup.task.has_fixed_answers else FOR_TEXT
        rank = min(setup.settings.rank or form.rank, model.config.get_text_config().hidden_size)
        targets = paths or sites.default_sites(model, share=form.share)
        _add_low_rank(setup, LoraConfig(rank=rank, alpha=rank, target_modules=targets))


def _choose_adapters(setup: Setup) -> AdapterConfig:
    """Give the model the adapters that the run goes on from, or new ones. Returns their config."""
    model, saved = setup.model, setup.saved
    if installation(model) and migration.in_linear_range(held := storage.adapter_state(model)):
        converted = migration.as_low_rank(remove_adapters(model), held)
        _add_low_rank(setup, migration.low_rank_config(held))
        storage.copy_strictly(converted, storage.adapter_state(model), Path("the model"))
    elif installation(model) is None:
        if saved is None:
            _add_new_adapters(setup)
        elif migration.probed_codes(saved):
            _add_low_rank(setup, migration.low_rank_config(saved.weights))
        elif config := weights.saved_lora_config(setup):
            _add_low_rank(setup, config)
    held_now = installation(model)
    if held_now and isinstance(held_now.config, LoraConfig) and _is_factored(model):
        return held_now.config
    return weights.tt_config(setup.settings)


def _is_factored(model: nn.Module) -> bool:
    """Whether its LoRAs have the form that this recipe trains: codes, and unit directions."""
    return all(
        lora.scale == 1 and (lora.up.norm(dim=0) - 1).abs().max() < 1e-2
        for lora in model.modules()
        if isinstance(lora, LoRA)
    )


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
                logger.warning("This run makes no probes, so --queries and --eps change nothing.")
            return SlopeLearner(setup, engine, trained)
        if reason is None and is_bare and setup.saved is None:  # only now is that known
            remove_adapters(setup.model)
            trained = weights.unchecked_adapters(setup, weights.tt_config(setup.settings))
        logger.warning(
            "Probing the adapters' weights, which learns far more slowly: %s.",
            reason or "the fast engine cannot run this model",
        )
        return ProbingLearner(setup, engine, trained)

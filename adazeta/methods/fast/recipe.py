"""The default recipe's set-up: which adapters it trains, and which learner runs."""

from __future__ import annotations

import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from adazeta.compat import fast_format_1, fast_format_2
from adazeta.engine.lanes import LaneEngine
from adazeta.errors import InputError
from adazeta.methods import weights
from adazeta.methods.fast.adapters import default_config, has_backward_pass
from adazeta.methods.fast.learner import GradientLearner
from adazeta.methods.fast.rewards import RewardLearner
from adazeta.methods.forward import recipe as forward
from adazeta.methods.forward.learner import ForwardLearner
from adazeta.methods.learner import Learner, Saved, Setup
from adazeta.methods.method import Method
from adazeta.nn import sites, storage
from adazeta.nn.anatomy import anatomy_of
from adazeta.nn.config import AdapterConfig, TTAdapterConfig, kind_of
from adazeta.nn.inject import ensure_adapters, installation, remove_adapters, set_window

logger = logging.getLogger(__name__)


def _add_loras(setup: Setup, config: AdapterConfig, window: int | None = None) -> None:
    ensure_adapters(setup.model, config, setup.settings.seed)
    set_window(setup.model, window)


def _earlier_window(setup: Setup) -> int | None:
    return fast_format_2.window(setup.task, setup.settings.plain_lora)


def _add_new_loras(setup: Setup) -> str | None:
    """Or else say why they cannot be trained."""
    model, settings = setup.model, setup.settings
    if anatomy_of(model) is None:
        return "the model has no list of blocks"
    paths = weights.chosen_sites(setup, lambda: sites.servable_layers(model))
    if paths and not set(paths) <= set(sites.block_layers(model)):
        return "the adapted modules are not all linear layers in the model's blocks"
    _add_loras(setup, default_config(model, settings.rank, paths, settings.tensor_train))
    return None


def _add_saved_loras(setup: Setup, saved: Saved) -> None:
    """If the run had LoRAs, or adapters that have become LoRAs."""
    if fast_format_1.probed_codes(saved.optimizer):
        _add_loras(setup, fast_format_1.low_rank_config(saved.weights), _earlier_window(setup))
    elif (config := weights.saved_lora_config(setup)) is None:
        return
    elif fast_format_2.has_earlier_rule(saved.optimizer):
        _add_loras(setup, config, _earlier_window(setup))
    else:
        options = saved.optimizer["param_groups"][0]
        _add_loras(setup, replace(config, alpha=options["alpha"]), options["window"])


def _choose_adapters(setup: Setup) -> str | None:
    """Give the model the LoRAs that the run goes on from, or new ones. Or say why it gets none."""
    model = setup.model
    if installation(model) is None:
        if setup.saved is None or setup.settings.tensor_train:
            return _add_new_loras(setup)
        _add_saved_loras(setup, setup.saved)
    elif fast_format_1.in_linear_range(held := storage.adapter_state(model)):
        converted = fast_format_1.as_low_rank(remove_adapters(model), held)
        _add_loras(setup, fast_format_1.low_rank_config(held), _earlier_window(setup))
        storage.copy_strictly(converted, storage.adapter_state(model), Path("the model"))
    return None if has_backward_pass(model) else "the model has tensor-train adapters"


@dataclass(frozen=True, kw_only=True)
class Fast(Method):
    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        is_bare = installation(setup.model) is None
        reason, held = _choose_adapters(setup), installation(setup.model)
        config = held.config if held and reason is None else forward.config_for(setup)
        if setup.settings.tensor_train and reason is None and kind_of(config) == "lora":
            config = TTAdapterConfig(linear=True)  # so that the model's own are refused
        trained = (weights.unchecked_adapters if is_bare else weights.adapters)(setup, config)
        # A backward pass reads each weight the other way round, so none can be repacked.
        engine = setup.open_engine(stack, in_place=reason is None, probes=reason is not None)
        if isinstance(engine, LaneEngine) and reason is None:
            if setup.settings.queries or setup.settings.eps:
                logger.warning("This run probes no weights, so --queries and --eps change nothing.")
            learner = RewardLearner if setup.judges_answers else GradientLearner
            return learner(setup, engine, trained)
        why = reason or "the fast engine cannot run this model"
        if setup.settings.tensor_train:
            raise InputError(f"--tensor-train needs a backward pass, and {why}.")
        if setup.settings.plain_lora:
            raise InputError(f"--plain-lora cannot be kept to, since {why}. Try --method lora.")
        if reason is None and is_bare and setup.saved is None:  # only now is that known
            remove_adapters(setup.model)
            trained = weights.unchecked_adapters(setup, forward.config_for(setup))
        logger.warning("Taking --recipe forward, which learns far more slowly: %s.", why)
        return ForwardLearner(setup, engine, trained)

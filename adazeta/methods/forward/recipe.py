"""AdaZeta at its best: linear tensor trains, forward passes alone, and no rate to tune."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from adazeta.methods import weights
from adazeta.methods.forward.learner import ForwardLearner
from adazeta.methods.learner import Learner, Setup
from adazeta.methods.method import Method
from adazeta.nn import sites
from adazeta.nn.anatomy import anatomy_of, linear_shape
from adazeta.nn.config import AdapterConfig, TTAdapterConfig
from adazeta.nn.inject import installation

RANK = 8  # a probe's noise does not grow with the rank, and a larger one can learn more


def default_sites(model: Any) -> list[str]:
    """In the upper half of the blocks. The lower half then runs once for all the probes."""
    return sites.in_blocks(
        model, sites.widening_layers(model), lambda depth: range(depth // 2, depth)
    )


def config_for(setup: Setup) -> AdapterConfig:
    """The paper's adapters where a linear one has no place, or where a resumed run has those."""
    model, usual = setup.model, weights.tt_config(setup.settings)
    if held := installation(model):
        return held.config
    if setup.saved and any(".down.cores." in name for name in setup.saved.weights):
        return usual
    paths = weights.saved_sites(setup) or weights.chosen_sites(
        setup, lambda: sites.widening_layers(model)
    )
    if paths is None and anatomy_of(model) is not None:
        paths = default_sites(model)
    if paths and not all(linear_shape(model.get_submodule(path)) for path in paths):
        return usual
    return TTAdapterConfig(linear=True, rank=setup.settings.rank or RANK, target_modules=paths)


@dataclass(frozen=True, kw_only=True)
class Forward(Method):
    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        trained = weights.adapters(setup, config_for(setup))
        return ForwardLearner(setup, setup.open_engine(stack), trained)

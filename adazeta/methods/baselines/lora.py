"""LoRA as peft trains it: on every linear layer, under plain AdamW."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace

from adazeta.engine.autograd import Backward
from adazeta.methods import weights
from adazeta.methods.baselines.first_order import AdamWLearner, FirstOrder
from adazeta.methods.learner import Learner, Setup
from adazeta.nn.inject import adapter_parameters
from adazeta.nn.sites import block_layers

# Adds the gradient of the examples' mean loss to each tensor's `grad`, and returns that loss.


@dataclass(frozen=True, kw_only=True)
class LoRA(FirstOrder):
    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        config = weights.lora_config(setup.settings)
        if config.target_modules is None:
            sites = weights.saved_sites(setup) or block_layers(setup.model)
            config = replace(config, target_modules=sites or None)
        trained = weights.adapters(setup, config)
        engine = setup.open_engine(stack, in_place=True)
        optimizer = self.adamw(setup, adapter_parameters(setup.model), stack)
        gradient = Backward(setup.model, setup.budget, engine)
        return AdamWLearner(setup, engine, trained, optimizer, gradient, setup.settings.lr is None)

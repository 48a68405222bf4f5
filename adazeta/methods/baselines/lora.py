"""LoRA as peft trains it: on every linear layer, under plain AdamW."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adazeta.data.task import Row
from adazeta.engine.autograd import Backward
from adazeta.engine.gradients import Gradients
from adazeta.engine.lanes import LaneEngine
from adazeta.errors import InputError
from adazeta.methods import weights
from adazeta.methods.baselines.first_order import AdamWLearner, FirstOrder, Gradient, by_autograd
from adazeta.methods.learner import Learner, Setup
from adazeta.nn.inject import adapter_parameters
from adazeta.nn.sites import block_layers
from adazeta.runtime.launcher import launched
from adazeta.runtime.ranks import CHECK_EVERY


def _by_the_engine(setup: Setup, engine: LaneEngine) -> Gradient:
    gradients, steps = Gradients(engine), itertools.count()
    ranks, objective = setup.ranks, setup.objective

    def gradient(rows: Sequence[Row]) -> Tensor:
        if next(steps) % CHECK_EVERY == 0:
            ranks.compare(gradients.trained)
        examples = objective.examples(rows)
        share = ranks.share_by_cost([example.tokens for example in examples])
        own, row_losses = (
            [examples[at] for at in share],
            objective.loss(engine, rows, examples, share),
        )

        def loss(scores: Tensor, places: Sequence[int]) -> Tensor:
            return row_losses(scores, [own[place] for place in places]).sum() / len(examples)

        sums = gradients.start(tallies=1)
        sums[-1] = gradients.add(own, loss)
        sums = ranks.total(sums)
        for tensor, part in zip(gradients.trained, gradients.views(sums), strict=True):
            tensor.grad = part
        return sums[-1]

    return gradient


@dataclass(frozen=True, kw_only=True)
class LoRA(FirstOrder):
    has_ranks = True

    def dtype(self, device: torch.device) -> str | None:
        return None

    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        config = weights.lora_config(setup.settings)
        if config.target_modules is None:
            sites = weights.saved_sites(setup) or block_layers(setup.model)
            config = replace(config, target_modules=sites or None)
        trained = weights.adapters(setup, config)
        engine = setup.open_engine(stack, in_place=True, probes=False)
        if isinstance(engine, LaneEngine):
            gradient = _by_the_engine(setup, engine)
        elif launched()[1] > 1:
            raise InputError("On the plain path, --method lora runs in one process.")
        else:
            gradient = by_autograd(setup, Backward(setup.model, setup.budget, engine))
        optimizer = self.adamw(setup, adapter_parameters(setup.model), stack)
        return AdamWLearner(setup, engine, trained, optimizer, gradient, setup.settings.lr is None)

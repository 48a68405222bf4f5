"""The fast recipe's update: whitened descent on the head's slope, in units that need no tuning."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from adazeta.engine.jacobians import Feedback, Samples
from adazeta.engine.slopes import Slopes
from adazeta.methods.fast.adapters import loras_of, probed_blocks
from adazeta.methods.fast.factors import Factors, Products
from adazeta.methods.fast.rates import MEANS, Totals, head_rate, lora_rate
from adazeta.methods.fast.whitening import DAMPING, Whitening
from adazeta.nn.lora import LoRA

DEFAULT_LR = 3e-3
_WARM_UP = 3  # steps, while the whitening has seen few rows
_COOLING = 64  # steps until the rate has fallen by the square root of 2
_LAST_PACE = 0.05
# Of the blocks' Jacobians, for each unit. Every step probes until there are the first samples, and
# one in PROBE_EVERY until there are enough. Such a step runs the adapted blocks twice.
FIRST_SAMPLES, ENOUGH_SAMPLES, PROBE_EVERY = 8, 32, 4
_SLOWEST_AVERAGE = 0.03  # the least share that a step has in a running mean


class HeadProducts(NamedTuple):
    gradient: Tensor  # [1, in + 1, classes]; the last input is the bias's
    variance: Tensor
    sketch: Tensor


class SlopeOptimizer(torch.optim.Optimizer):
    """Trains LoRAs that write to the residual stream, and a classification head's last layer.

    A step is `empty_sums`, `accumulate` for each pass, and `update`. The sums lie in one flat
    tensor, whose size depends on neither the batch nor the number of ranks.
    """

    damping = DAMPING  # of the LoRAs' whitening
    branches = True  # see engine/branches.py

    def __init__(
        self,
        model: Any,
        head: nn.Linear | None,
        lr: float,
        weight_decay: float,
        seed: int,
    ) -> None:
        loras = loras_of(model)
        # The factor with which the model adds a layer's output to the residual stream.
        self._reach: float = getattr(model.config.get_text_config(), "residual_multiplier", 1.0)
        tensors: list[Tensor] = [tensor for lora in loras for tensor in (lora.down, lora.up)]
        tensors += [] if head is None else list(head.parameters())
        super().__init__(tensors, {"lr": lr, "weight_decay": weight_decay, "steps": 0})
        by_shape: dict[torch.Size, list[LoRA]] = defaultdict(list)
        for lora in loras:
            by_shape[lora.down.shape].append(lora)
        self._loras, self._groups, self._head = loras, list(by_shape.values()), head
        self.look_at_weights()

        generator = torch.Generator().manual_seed(seed)
        width, rank = loras[0].up.shape
        self._shapes: list[Sequence[int]] = [(), (), (), (), (), (), (rank, width)]  # of Totals
        for group in self._groups:
            layers, inputs = len(group), group[0].down.shape[1]
            self._shapes += [(layers, inputs, rank), (layers, rank, width)]
            self._add_whitening(group[0].down, layers, inputs, generator)
        if head is not None:
            self._shapes.append((1, head.in_features + 1, head.out_features))
            self._add_whitening(head.weight, 1, head.in_features + 1, generator)
        zeros = loras[0].up.new_zeros
        self.state[loras[0].up] = {"means": zeros(MEANS)}  # that the rate is set by
        if blocks := probed_blocks(model):
            self.state[loras[0].up] |= {
                "changes": zeros(blocks, width, width),
                "counts": zeros(width),
            }
            self.param_groups[0]["probed"] = 0.0  # samples for each unit, on average

    def _add_whitening(
        self, owner: Tensor, layers: int, width: int, generator: torch.Generator
    ) -> None:
        whitening = Whitening.start(layers, width, generator, owner.device)
        self.state[owner] = dict(vars(whitening))
        self._shapes += [whitening.variance.shape, whitening.sketch.shape]

    def _whitening(self, owner: Tensor) -> Whitening:
        state = self.state[owner]
        return Whitening(state["variance"], state["basis"], state["sketch"])

    def _factors(self, group: Sequence[LoRA]) -> Factors:
        downs, ups = [lora.down for lora in group], [lora.up for lora in group]
        return Factors(downs, ups, self._whitening(downs[0]))

    @property
    def steps(self) -> int:
        return int(self.param_groups[0]["steps"])

    def look_at_weights(self) -> None:
        """Call it again if they are replaced. A step cannot look, as a GPU would make it wait."""
        self._untrained = not any(lora.down.any() for lora in self._loras)

    @property
    def aiming(self) -> bool:
        """The first step of new adapters only chooses their directions."""
        return self._untrained and self.steps == 0

    def pace(self, time_left: float | None) -> float:
        """What multiplies the coming step's rate. With no `time_left`, it only warms up."""
        pace = min((self.steps + 1) / _WARM_UP, 1.0)
        if time_left is not None:
            pace *= max(min(time_left, 1.0), _LAST_PACE) / math.sqrt(1 + self.steps / _COOLING)
        return pace

    def _known(self) -> Samples | None:
        state = self.state[self._loras[0].up]
        return Samples(state["changes"], state["counts"]) if "changes" in state else None

    def _probes(self) -> bool:
        """Whether the coming step does: each at first, and then a few, until there are enough."""
        probed = self.param_groups[0].get("probed", ENOUGH_SAMPLES)
        return bool(probed < (FIRST_SAMPLES if self.steps % PROBE_EVERY else ENOUGH_SAMPLES))

    def stop_probing(self) -> None:
        """As if there were enough samples: for timing the steps that most of a run consists of."""
        self.param_groups[0]["probed"] = ENOUGH_SAMPLES

    def _layout(self) -> list[Sequence[int]]:
        known = self._known() if self._probes() else None
        return [*self._shapes, *([known.changes.shape, known.counts.shape] if known else [])]

    def empty_sums(self, more: int = 0) -> Tensor:
        """`more` numbers at their end are the caller's, to go in the same message."""
        return self._loras[0].down.new_zeros(sum(map(math.prod, self._layout())) + more)

    def _views(self, sums: Tensor) -> list[Tensor]:
        shapes = self._layout()
        sizes = list(map(math.prod, shapes))
        parts = sums[: sum(sizes)].split(sizes)
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

    def feedback(self, sums: Tensor, opening: int = 0) -> Feedback | None:
        """For the coming step's passes, which add their probes' findings to `sums`."""
        if (known := self._known()) is None:
            return None
        new = Samples(*self._views(sums)[-2:]) if self._probes() else None
        return Feedback(known, new, self.steps, opening, self.branches)

    @torch.no_grad()
    def accumulate(self, sums: Tensor, found: Slopes) -> None:
        """Add what a pass has found to `sums`. The pass's inputs are used up."""
        terms = list(
            Totals(
                loss=found.losses.sum(),
                weight=found.weights.sum(),
                weight_squared=found.weights.square().sum(),
                slope_squared=found.slopes.square().sum(),
                error_squared=found.errors.square().sum(),
                length_squared=(found.lengths * found.weights).square().sum(),
                slope_moment=(found.slopes @ self._loras[-1].up).T @ found.slopes,
            )
        )
        for group in self._groups:
            inputs = torch.stack([found.inputs.pop(lora) for lora in group])
            slopes = found.slopes[None]
            if found.own_slopes:
                slopes = torch.stack([found.own_slopes.pop(lora, found.slopes) for lora in group])
            terms += self._factors(group).products(inputs, slopes, found.weights, self.aiming)
        if self._head is not None:
            constant = float(self._head.bias is not None)
            inputs = nn.functional.pad(found.features, (0, 1), value=constant)[None]
            gradient, whitening = inputs.mT @ found.score_slopes, self._whitening(self._head.weight)
            terms += HeadProducts(gradient, *whitening.measure(inputs, found.weights))
        torch._foreach_add_(self._views(sums)[: len(terms)], terms)

    @torch.no_grad()
    def update(self, sums: Tensor, pace: float) -> Tensor:
        """Step at `pace` times the rate. Returns the summed loss, and the move's mean square.

        The sums are used up. If they are not finite no tensor changes, and the loss is NaN.
        """
        is_finite, skipped = sums.sum().isfinite(), sums.new_full((2,), math.nan)
        if sums.device.type == "cpu" and not is_finite:
            return skipped
        probed = self._probes()
        with self._undone_unless(is_finite):
            figures = self._update(sums, pace)
        if probed and (known := self._known()):
            self.param_groups[0]["probed"] = float(known.counts.mean())
        self.param_groups[0]["steps"] += 1
        return torch.where(is_finite, figures, skipped)

    @contextlib.contextmanager
    def _undone_unless(self, condition: Tensor) -> Iterator[None]:
        """On a GPU, where to ask for the condition would make the host wait for the step."""
        if condition.device.type == "cpu":
            yield
            return
        held = [t for state in self.state.values() for name, t in state.items() if name != "best"]
        tensors = [t.view(-1) for t in (*self.param_groups[0]["params"], *held)]
        kept = torch.cat(tensors)
        try:
            yield
            torch.where(condition, torch.cat(tensors), kept, out=kept)
        finally:  # so an update that runs out of memory is undone too
            torch._foreach_copy_(tensors, kept.split([len(tensor) for tensor in tensors]))

    def _update(self, sums: Tensor, pace: float) -> Tensor:
        options, views = self.param_groups[0], iter(self._views(sums))
        totals = Totals(*islice(views, len(Totals._fields)))
        share = max(1 / (self.steps + 1), _SLOWEST_AVERAGE)
        strength = pace * options["lr"] / DEFAULT_LR
        means = self.state[self._loras[0].up]["means"]
        widths = [lora.down.shape[1] for lora in self._loras]
        rate = strength / self._reach * lora_rate(totals, means, share, widths, self.damping)
        moved_squared = sums.new_zeros(())
        for group in self._groups:
            factors = self._factors(group)
            products = Products(*islice(views, len(Products._fields)))
            whitened = factors.whitening.update(
                products.variance.div_(totals.weight),
                products.sketch.div_(totals.weight),
                share,
                self.damping,
            )
            if strength and self.aiming:
                factors.aim(products)
            elif strength:
                decay = pace * options["lr"] * options["weight_decay"]
                moved_squared += factors.descend(products, whitened, rate, decay)
        if self._head is not None:
            self._update_head(
                self._head,
                HeadProducts(*islice(views, len(HeadProducts._fields))),
                totals,
                strength,
                share,
            )
        if (known := self._known()) and self._probes():
            known.changes.add_(next(views))
            known.counts.add_(next(views))
        return torch.stack([totals.loss, moved_squared])

    def _update_head(
        self, head: nn.Linear, products: HeadProducts, totals: Totals, strength: float, share: float
    ) -> None:
        whitened = self._whitening(head.weight).update(
            products.variance / totals.weight, products.sketch / totals.weight, share
        )
        rate = strength * head_rate(totals, head.in_features)
        step = -rate * whitened(products.gradient)[0].T
        head.weight.add_(step[:, :-1])
        if head.bias is not None:
            head.bias.add_(step[:, -1])

"""The fast recipe's step: every row gets its own random signs on the adapters' codes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from adazeta.kernels.layout import Draw, TensorTable
from adazeta.methods.fast.codes import AdapterCode, Code, HeadCode
from adazeta.methods.fast.measurement import CodeClosure, Measurement
from adazeta.methods.fast.normalized import NormalizedOptimizer
from adazeta.ops.noise import noise
from adazeta.optim.zo import tensors_of
from adazeta.runtime.ranks import Ranks

_BIAS_SHARE = 0.1  # of the weights' rate
_SLOWEST_MEAN = 0.05  # weight of a step in the inputs' running mean and spread
_COOLING = 32  # steps until the rate has fallen by the square root of 2
_TRIAL = 0.25  # of an adapter's input, for the probes that measure its effect
_LEAST_ERROR = 0.4  # RMS of one minus the right answer's probability
_TRIAL_STEP = 2**32 - 1  # their place in the noise stream


class _Sums:
    """One code's statistics over a batch, about a centre near its inputs' mean."""

    def __init__(self, centre: Tensor, size: int) -> None:
        self.centre = centre
        self.first, self.second = torch.zeros_like(centre), centre.new_zeros(())
        self.weight, self.bias = centre.new_zeros(len(centre), size), centre.new_zeros(size)

    def add(self, inputs: Tensor, slopes: Tensor, shares: Tensor) -> None:
        inputs = inputs - self.centre
        self.first += shares @ inputs
        self.second += shares @ inputs.square().sum(1)
        self.weight.addmm_(inputs.T, slopes)
        self.bias += slopes.sum(0)


class CodeOptimizer(NormalizedOptimizer):
    """Probes are one-sided. `eps` is in units of code, and `lr` is how far one row moves them."""

    cools = False  # whether the rate falls as one over the square root of the steps

    def __init__(
        self,
        codes: Sequence[Code],
        lr: float,
        eps: float,
        seed: int,
        aimed: int = 0,
        **options: Any,
    ) -> None:
        group = {"params": [tensor for code in codes for tensor in code.trained], "aimed": aimed}
        super().__init__([group], lr, eps, seed, **options)
        self.codes, self._sizes = codes, [code.size for code in codes]

    @property
    def aimed(self) -> int:
        """How many of each code's first numbers point at the answers (nn/aim.py)."""
        return int(self.param_groups[0].get("aimed", 0))

    def _share_out(self, ranks: Ranks, rows: int, by_rows: bool = True) -> range:
        """The update needs every row's inputs. The closure takes all, and shares out the probes."""
        self._take_part(ranks, rows)
        return range(rows)

    def _signs(self, rows: Sequence[int], slots: Sequence[int], count: int, step: int) -> Tensor:
        """[count, slots, numbers]. A row's signs depend on its place in the batch alone."""
        flat = tensors_of(self)[0].new_zeros(sum(slots), count, sum(self._sizes))
        table = TensorTable(flat.split(list(slots)), rows)
        noise(table, torch.ones(1, 1), Draw(self.seed, step), backend=self.backend)
        return flat.sign_().transpose(0, 1)

    def _probes(self, rows: Sequence[int], slots: Sequence[int], count: int) -> Tensor:
        """Query k moves aimed number k of all codes together. Any others move the rest."""
        signs = self._signs(rows, slots, count, self.steps)
        if aimed := self.aimed:
            codes = signs.unflatten(2, (len(self.codes), -1))
            together = signs[:aimed, :, 0] / math.sqrt(len(self.codes))
            codes[:aimed], codes[..., :aimed] = 0, 0
            for number in range(aimed):
                codes[number, :, :, number] = together[number, :, None]
        return signs

    @torch.no_grad()
    def calibrate(self, closure: CodeClosure) -> None:
        """Scale new adapters, so that a unit of each number moves a row's loss by about 1."""
        count, device = len(self.codes), tensors_of(self)[0].device
        owner = torch.repeat_interleave(torch.tensor(self._sizes))
        alone = (owner == torch.arange(count)[:, None]).to(device)[:, None]

        def measure(queries: int, sizes: Tensor | float) -> list[Measurement]:
            def offsets(rows: Sequence[int], slots: Sequence[int]) -> Tensor:
                return self._signs(rows, slots, queries, _TRIAL_STEP) * sizes

            return list(closure.measure(offsets, queries))

        inputs = [torch.cat(x) for x in zip(*(p.inputs for p in measure(1, 0.0)), strict=True)]
        for code, x in zip(self.codes, inputs, strict=True):
            if isinstance(code, HeadCode):
                code.reset(x)
        # The median, since a few tokens have activations a thousand times the others'.
        norms = torch.stack([x.norm(dim=1).median().to(device) for x in inputs]).clamp_min(1e-6)
        trial = _TRIAL * norms / torch.tensor(self._sizes, device=device).sqrt()
        parts = measure(count, alone * trial[:, None, None])
        # A loss's slope shrinks with the error. A model that is right already is no less sensitive.
        terms = [
            torch.cat([torch.expm1(-p.base)[None], p.changes]).square() @ p.weights for p in parts
        ]
        measured = (torch.stack(terms).sum(0) / closure.rows).sqrt()
        effects = (measured[1:] * (_LEAST_ERROR / measured[0]).clamp(1, 1e4)).nan_to_num(1.0, 1.0)
        effects = effects.clamp_min(0.1 * effects.median()).clamp_min(1e-4)
        for code, factor in zip(self.codes, _TRIAL * norms / effects, strict=True):
            if isinstance(code, AdapterCode):
                code.rescale(factor)

    def _centres(self, part: Measurement) -> list[Tensor]:
        return [
            self.state[code.trained[0]].get("mean", x.mean(0))
            for code, x in zip(self.codes, part.inputs, strict=True)
        ]

    def _apply(self, code: Code, sums: _Sums, rows: int, rate: float, decay: float) -> None:
        """Hidden states have a large common part, which would slow descent: centre them."""
        state, pace = self.state[code.trained[0]], max(1 / (self.steps + 1), _SLOWEST_MEAN)
        second = sums.second / rows
        spread = state["spread"] = state.get("spread", second).lerp(second, pace)
        state["mean"] = sums.centre + sums.first * (pace / rows)
        if rate:
            # If the inputs hardly vary, their spread is rounding, and must not be amplified.
            spread = torch.maximum(spread, 1e-4 * sums.centre.square().sum()).clamp_min(1e-20)
            weight = sums.weight * (-rate / spread)
            if decay:
                weight -= decay * code.weight()
            code.shift(weight, sums.bias * (-rate * _BIAS_SHARE), sums.centre)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        count, sums = self._query_count(), list[_Sums]()
        totals: Any = 0  # of the loss, its squared slopes, and each query's slope

        share = tensors_of(self)[0].new_full((count,), 1 / max(count - self.aimed, 1))
        share[: self.aimed] = 1  # of each query in the estimate

        def offsets(rows: Sequence[int], slots: Sequence[int]) -> Tensor:
            return self._probes(rows, slots, count) * self.eps

        for part in closure.measure(offsets, count, self._ranks):
            sums = sums or list(map(_Sums, self._centres(part), self._sizes))
            grads = part.changes / self.eps
            terms = torch.cat([part.base[None], (share @ grads.square())[None], grads])
            totals = totals + terms @ part.weights / closure.rows
            weighted = (share[:, None] * grads * part.weights)[:, part.term_of_slot, None]
            slopes = (weighted * part.offsets).sum(0) / self.eps
            shares, slopes = part.shares(), slopes.split(self._sizes, 1)
            for own, x, slope in zip(sums, part.inputs, slopes, strict=True):
                own.add(x, slope, shares)
        self.projected_grads, group = totals[2:], self.param_groups[0]
        if totals.isfinite().all():
            if self.cools and self.steps:
                group["lr"] *= math.sqrt(1 - 1 / (_COOLING + self.steps))
            rate = self._normalizer(float(totals[1])) * group["lr"]
            for code, own in zip(self.codes, sums, strict=True):
                self._apply(code, own, closure.rows, rate, group["lr"] * group["weight_decay"])
        else:
            self._skipped = self._skipped + 1
        self.steps += 1
        return totals[0]

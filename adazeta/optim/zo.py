"""Algorithm 1 of the paper, as a torch optimizer."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.optim.optimizer import ParamsT

from adazeta.errors import InputError, require_count, require_number
from adazeta.kernels.layout import NOISE_VERSION, Draw, TensorTable
from adazeta.nn.precision import Widening
from adazeta.ops.backend import check_backend
from adazeta.ops.noise import Directions, LaneClosure, LaneOutputs, Probes, noise
from adazeta.optim.auto_rate import AutoRate
from adazeta.optim.probing import (
    as_loss,
    evaluate_as_it_is,
    holding,
    outputs_in_turn,
    probe_from_copy,
)
from adazeta.optim.schedule import QuerySchedule
from adazeta.optim.subspace import Responses, first_sizes, searched_step
from adazeta.runtime.ranks import CHECK_EVERY, Ranks, even_part

Closure = Callable[[], Any] | LaneClosure

_FIRST_LENGTH, _HALVING_STEPS = 2.0, 20  # of a step on outputs, in the unit that `_unit` finds


def tensors_of(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    return [tensor for group in optimizer.param_groups for tensor in group["params"]]


def decay_groups(tensors: Iterable[Tensor], weight_decay: float) -> list[dict[str, Any]]:
    """Parameter groups with weight decay on all but the biases and the norms."""
    tensors = list(tensors)
    return [
        {"params": members, "weight_decay": amount}
        for amount, vectors in ((weight_decay, False), (0.0, True))
        if (members := [tensor for tensor in tensors if (tensor.dim() < 2) == vectors])
    ]


class ZOOptimizer(torch.optim.Optimizer):
    """Descends on any loss with forward passes alone.

    A step draws `queries` Gaussian directions z from the seed, measures each one's projected
    gradient g = (loss(w + eps z) - loss(w - eps z)) / (2 eps), and moves w by
    -lr * (mean of g z + weight_decay * w). A step with a loss that is not finite moves nothing.
    `lr` and `weight_decay` can differ between parameter groups.

    With lr="auto" it finds the rate, and `eps` is only where the probes' size starts. A group's
    `lr` is then 1, and multiplies that rate. Some steps call the closure once or twice more.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Literal["auto"] = 1e-4,
        eps: float = 1e-3,
        seed: int = 0,
        *,
        queries: int | QuerySchedule = 1,
        weight_decay: float = 0.0,
        backend: str = "auto",
    ) -> None:
        require_number("eps", eps, positive=True)
        require_count("seed", seed, least=0)
        if seed >= 2**64:
            raise InputError(f"seed must be below 2^64; got {seed}.")
        if not isinstance(queries, QuerySchedule):
            require_count("queries", queries)
        self.eps, self.seed, self.queries = eps, seed, queries
        self.backend = check_backend(backend)
        self.steps = 0
        self.projected_grads = torch.empty(0)  # of the last step, one per query
        self._skipped = torch.tensor(0)
        self._pending: Tensor | None = None
        self._addresses: list[list[int]] = []
        self._ranks, self._widening = Ranks(), Widening()
        self._part: tuple[range | None, float] = None, 1.0
        self._tables: list[tuple[int, TensorTable]] = []
        self._auto: AutoRate | None = None
        self._pending_unprobed: list[Tensor] = []
        self.found_lr = 1.0  # of the last step: what each group's `lr` was multiplied by
        super().__init__(params, {"lr": 1.0 if lr == "auto" else lr, "weight_decay": weight_decay})
        if lr == "auto":  # large weights would round a small probe away
            tensors = tensors_of(self)
            square = sum(float(t.detach().float().norm()) ** 2 for t in tensors)
            size = max(math.sqrt(square / sum(t.numel() for t in tensors)), 1.0)
            self._auto, self.eps = AutoRate(eps * size, size), eps * size

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in ("lr", "weight_decay"):
            require_number(name, param_group.get(name, self.defaults[name]))
        if "eps" in param_group:
            raise InputError("eps belongs to the whole optimizer, not to a parameter group.")
        super().add_param_group(param_group)
        if not all(tensor.is_floating_point() for tensor in param_group["params"]):
            self.param_groups.pop()
            raise InputError("Only floating-point parameters can be trained.")

    @property
    def skipped_steps(self) -> int:
        """How many steps moved nothing because a loss was not finite."""
        return int(self._skipped)

    def _query_count(self) -> int:
        """Return the number of queries in the coming step."""
        return self.queries if isinstance(self.queries, int) else self.queries(self.steps)

    def _take_part(self, ranks: Ranks, weight: float, queries: range | None = None) -> None:
        """In the coming step this rank measures `queries`, or all, on rows of this much weight."""
        self._ranks, self._part = ranks, (queries, weight)
        if self.steps % CHECK_EVERY == 0:
            ranks.compare(tensors_of(self))

    def _share_out(self, ranks: Ranks, rows: int, by_rows: bool = True) -> range:
        """The rows of the coming step's batch that this rank's closure is to take."""
        queries, own = ranks.share(self._query_count(), rows)
        own = own if by_rows else range(rows)
        self._take_part(ranks, len(own), queries)
        return own

    def _exchange(self, losses: Tensor, unprobed: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Combine the ranks' losses into the step's: the probes', [2, queries], and any others."""
        (plus, minus), (queries, weight) = losses.double(), self._part
        # The differences go by themselves, since they are far smaller than the losses.
        terms = [torch.ones_like(plus), plus + minus, plus - minus]
        terms += [plus + minus - 2 * loss.to(plus) for loss in unprobed]
        table = plus.new_zeros(len(terms), self._query_count())
        if weight:
            own = slice(queries.start, queries.stop) if queries else slice(None)
            table[:, own] = weight * torch.stack(terms)
        weights, *sums = self._ranks.total(table).unbind()
        mean, difference, *gaps = (each / (2 * weights) for each in sums)
        found = torch.stack([mean + difference, mean - difference])
        return found, [(mean - gap).mean() for gap in gaps]

    def _grouped_tables(self) -> list[tuple[int, TensorTable]]:
        """(group, table) for each group, type and device. A tensor's place in order is its id."""
        addresses = [[t.data_ptr() for t in group["params"]] for group in self.param_groups]
        if addresses != self._addresses:
            members: dict[tuple[int, torch.dtype, torch.device], dict[int, Tensor]] = {}
            tensors = [(i, t) for i, group in enumerate(self.param_groups) for t in group["params"]]
            for tensor_id, (group, tensor) in enumerate(tensors):
                members.setdefault((group, tensor.dtype, tensor.device), {})[tensor_id] = tensor
            self._tables = [(group, self._table(found)) for (group, _, _), found in members.items()]
            self._addresses = addresses
        return self._tables

    def _probe_in_turn(self, closure: Callable[[], Any], probes: Probes) -> list[list[Any]]:
        work = partial(probe_from_copy, closure, probes, self.backend)
        return self._widening.run(work, tensors_of(self), 2 * probes.queries)

    def _at_center(self, closure: Closure, probes: Probes) -> Tensor:
        if isinstance(closure, LaneClosure):
            return closure.at_center(probes)
        work = partial(evaluate_as_it_is, closure, probes)
        return as_loss(self._widening.run(work, tensors_of(self), 1))

    def _unprobed(self, closure: Closure, probes: Probes) -> list[Tensor]:
        """The losses that lr="auto" wants: at the weights, and at those of its last check."""
        if not (self._auto and self._auto.wants_center):
            return []
        losses, tensors = [self._at_center(closure, probes)], tensors_of(self)
        if self._auto.wants_check and all("checked" in self.state[t] for t in tensors):
            with holding(tensors, [self.state[tensor]["checked"] for tensor in tensors]):
                losses.append(self._at_center(closure, probes))
        return losses

    def _find_rate(self, auto: AutoRate, losses: Tensor, unprobed: list[Tensor]) -> None:
        if auto.wants_check:
            for tensor in tensors_of(self):
                self.state[tensor]["checked"] = tensor.detach().clone()
        slopes, pace = self.projected_grads.tolist(), max(g["lr"] for g in self.param_groups)
        others = list(map(float, unprobed))
        self.found_lr = auto.rate(slopes, float(losses.mean()), others, float(pace))
        self.eps = auto.eps

    def _table(self, tensors: dict[int, Tensor]) -> TensorTable:
        return TensorTable(list(tensors.values()), list(tensors))

    @torch.no_grad()
    def accumulate(self, closure: Closure) -> Any:
        """Add a loss to the coming step, as `backward` adds to a gradient. Returns that loss.

        All the losses of a step are measured along the same directions.
        """
        tables = [table for _, table in self._grouped_tables()]
        queries = self._part[0] or range(self._query_count())
        probes = Probes(tables, self.seed, self.steps, len(queries), self.eps, queries.start)
        unprobed = self._unprobed(closure, probes)
        if isinstance(closure, LaneClosure):
            losses, plain = closure.losses(probes), False
        else:
            results = [result for sign in self._probe_in_turn(closure, probes) for result in sign]
            plain = not any(isinstance(result, Tensor) for result in results)
            device = next((r.device for r in results if isinstance(r, Tensor)), "cpu")
            losses = torch.stack([as_loss(result).to(device) for result in results]).view(2, -1)
        if self._pending is None:
            self._pending, self._pending_unprobed = losses, unprobed
        else:
            self._pending = self._pending + losses
            self._pending_unprobed = list(map(torch.add, self._pending_unprobed, unprobed))
        return float(losses.mean()) if plain else losses.mean().float()

    @torch.no_grad()
    def step(
        self, closure: Closure | None = None, loss: Callable[[Tensor], Any] | None = None
    ) -> Any:
        """Take a step on `closure`, which returns the loss at the current weights.

        Returns the mean of its results: a tensor if they were tensors, or else a float. With no
        closure, the step is taken on the losses given to `accumulate`.

        With lr="auto" and a `loss`, the closure returns the model's outputs, and `loss` any number
        for them. It is called a thousand times, on outputs that a linear model predicts. That
        learns far more from each pass.
        """
        if loss is not None:
            return self._step_on_outputs(closure, loss)
        mean = None if closure is None else self.accumulate(closure)
        if self._pending is None:
            raise TypeError("step needs a closure that returns the loss: step(lambda: loss_fn()).")
        losses, unprobed = self._pending, self._pending_unprobed
        self.zero_grad()
        if self._ranks.size > 1:
            losses, unprobed = self._exchange(losses, unprobed)
            mean = losses.mean()
        plus, minus = losses
        self.projected_grads = ((plus - minus) / (2 * self.eps)).float()
        self._skipped = self._skipped + ~self.projected_grads.isfinite().all()
        grads = self.projected_grads
        if auto := self._auto:
            self._find_rate(auto, losses, unprobed)
            grads = grads.clamp(-auto.largest_slope, auto.largest_slope)
        self._update(grads)
        self.steps += 1
        return mean

    def _step_on_outputs(self, closure: Any, loss: Callable[[Tensor], Any]) -> float:
        if not (self._auto and callable(closure)):
            raise InputError(
                'step(closure, loss) needs lr="auto", and a closure that gives outputs.'
            )
        first = self.param_groups[0]
        if "unit" not in first:  # outputs may have any scale, and logits have about this one
            spread = float(torch.as_tensor(closure()).float().std())
            first["unit"] = spread / 2 if 0 < spread < math.inf else 1.0
        shapes, unit = list[torch.Size](), float(first["unit"])

        def outputs() -> Tensor:
            shapes.append((values := torch.as_tensor(closure())).shape)
            return values.flatten() / unit

        def value(flat: Tensor) -> float:
            return float(as_loss(loss(flat.view(shapes[0]) * unit)))

        responses = self._responses(outputs, Ranks())
        step = torch.zeros_like(responses.slopes[:, 0])
        if responses.are_usable:
            length = first["lr"] * _FIRST_LENGTH / math.sqrt(1 + 3 * self.steps / _HALVING_STEPS)
            step = searched_step(responses, value, length, (self.seed + self.steps) % 2**63)
        self._move(responses, step)
        return value(responses.center) if responses.center.isfinite().all() else math.nan

    @torch.no_grad()
    def _responses(self, closure: Callable[[], Any] | LaneOutputs, ranks: Ranks) -> Responses:
        """Probe two directions for each query. Each rank takes its share of them."""
        groups, tables = zip(*self._grouped_tables(), strict=True)

        def probe(sizes: Sequence[float], count: int) -> Tensor:
            own, by_table = even_part(count, ranks.rank, ranks.size), [sizes[g] for g in groups]
            directions = Directions(list(tables), by_table, self.seed, self.steps, own)
            if isinstance(closure, LaneOutputs):
                found = closure.at(directions)
            else:
                found = outputs_in_turn(closure, directions, self.backend)
            return ranks.total(F.pad(found, (0, 0, own.start, count - own.stop)))

        if not all("size" in group for group in self.param_groups):
            sizes = first_sizes(probe, len(self.param_groups), self.eps)
            for group, (size, reach) in zip(self.param_groups, sizes, strict=True):
                # Outputs that have come to a bound would ask for ever larger probes.
                group.update(size=size, reach=reach, largest_size=4 * size)
        return Responses.of(probe([g["size"] for g in self.param_groups], 2 * self._query_count()))

    @torch.no_grad()
    def _move(self, responses: Responses, step: Tensor, pull: float = 0.0) -> None:
        """Take a step in the responses' directions, and that share of the way back to the first
        weights.
        """
        is_finite = bool(step.isfinite().all() and responses.slopes.isfinite().all())
        self._skipped = self._skipped + (not is_finite)
        if is_finite and responses.are_usable:
            for tensor in tensors_of(self) if pull else ():
                start = self.state[tensor].setdefault("start", tensor.detach().clone())
                tensor.lerp_(start, min(pull, 1.0))
            multiples = responses.in_probes(step)[None]
            for index, table in self._grouped_tables():
                group = self.param_groups[index]
                decay = float(group["lr"]) * group["weight_decay"]
                draw, own = Draw(self.seed, self.steps, 0, decay, stochastic=True), group["size"]
                noise(table, multiples * own, draw, backend=self.backend)
        factor = responses.resizing(math.hypot(*(group["reach"] for group in self.param_groups)))
        for group in self.param_groups:
            group["size"] = min(group["size"] * factor, group["largest_size"])
        self.steps += 1

    def _update(self, projected_grads: Tensor) -> None:
        for index, table in self._grouped_tables():
            group = self.param_groups[index]
            lr = float(group["lr"]) * self.found_lr
            if lr:
                # The kernel leaves the weights alone if a coefficient is not finite: no host sync.
                coefficients = projected_grads[None] * (-lr / len(projected_grads))
                draw = Draw(self.seed, self.steps, 0, lr * group["weight_decay"], stochastic=True)
                noise(table, coefficients, draw, backend=self.backend)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Forget the losses accumulated since the last step."""
        self._pending = None

    def state_dict(self) -> dict[str, Any]:
        queries = self.queries if isinstance(self.queries, int) else asdict(self.queries)
        own: dict[str, Any] = {
            "noise_version": NOISE_VERSION,
            "seed": self.seed,
            "eps": self.eps,
            "queries": queries,
            "steps": self.steps,
            "skipped_steps": self.skipped_steps,
        }
        if self._auto:
            own["auto"] = asdict(self._auto)
        return {**super().state_dict(), "adazeta": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = state_dict.get("adazeta")
        if own is None:
            raise InputError("This state is not a ZOOptimizer's: it has no seed or step count.")
        if own["noise_version"] != NOISE_VERSION:
            raise InputError(
                f"This state uses noise version {own['noise_version']}, and this adazeta has "
                f"version {NOISE_VERSION}. Upgrade adazeta."
            )
        super().load_state_dict(state_dict)
        queries = own["queries"]
        self.queries = queries if isinstance(queries, int) else QuerySchedule(**queries)
        self.seed, self.eps, self.steps = own["seed"], own["eps"], own["steps"]
        self._skipped, self.found_lr = torch.tensor(own["skipped_steps"]), 1.0
        self._auto = AutoRate(**copy.deepcopy(own["auto"])) if "auto" in own else None
        self.zero_grad()

    def __getstate__(self) -> dict[str, Any]:
        """torch's own leaves out a subclass's attributes. A copy is in no step and on no rank."""
        own = "eps", "seed", "queries", "backend", "steps", "projected_grads", "found_lr"
        state = {name: getattr(self, name) for name in (*own, "_skipped", "_auto")}
        state |= {"_pending": None, "_pending_unprobed": [], "_addresses": [], "_tables": []}
        state |= {"_ranks": Ranks(), "_part": (None, 1.0), "_widening": Widening()}
        return super().__getstate__() | state

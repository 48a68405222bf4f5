"""What a run will take, and how it is made to fit, worked out before any weight is read."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from adazeta.errors import InputError
from adazeta.models.budget import Budget, Costs
from adazeta.models.conversion import quantizable
from adazeta.models.quantized import BITS
from adazeta.models.structure import structure_of
from adazeta.runtime.memory import resident_memory, usable_memory
from adazeta.settings import DEFAULT_SHARE, RECIPES

logger = logging.getLogger(__name__)

_LIBRARIES = {"cpu": 130 << 20, "cuda": 800 << 20}  # still to be imported, or a GPU's context
_MIN_TOKENS, _ENOUGH_TOKENS = 64, 512
_RANK = 8


@dataclass(frozen=True)
class Workload:
    """The memory that a command needs beside the model. The defaults are those of inference."""

    lanes: int = 1  # the fewest that a pass has
    adapter_copies: float = _RANK  # of a LoRA of rank 1 on every linear layer, in fp32

    @classmethod
    def training(cls, method: str, rank: int | None, layers: str | None) -> Workload:
        """Training holds the weights, their gradients, Adam's two moments and the best weights."""
        share = DEFAULT_SHARE if method in RECIPES and not layers else 1
        return cls(1 if method in ("fast", "lora") else 2, 5 * (rank or _RANK) * share)


INFERENCE = Workload()


@dataclass(frozen=True)
class Need:
    skeleton: Any  # the model, on the meta device
    dtype: torch.dtype
    quantize: str | None
    quantized_bytes: dict[str, int] | None  # see Source
    device: torch.device
    longest: int  # tokens of the longest row
    can_stream: bool = False
    stored_dtype: torch.dtype | None = None
    may_change_dtype: bool = False
    may_exceed: bool = False  # whether a limit that cannot be kept is a warning
    workload: Workload = INFERENCE

    @property
    def came_quantized(self) -> bool:
        return bool(self.quantized_bytes or _stored_quantization(self.skeleton.config))

    def usual_budget(self) -> Budget:
        quantized = self.came_quantized or self.quantize is not None
        return Budget.default(self.skeleton.config, self.device, quantized)


@dataclass(frozen=True)
class Placement:
    budget: Budget | None  # None for the default
    dtype: torch.dtype
    streamed: int = 0  # how many of the lowest blocks


@dataclass(frozen=True)
class Weights:
    """The sizes of a model's weights, in bytes."""

    total: int
    blocks: int = 0  # all together
    table: int = 0  # the larger of the embedding and the head
    tables: int = 0  # both

    @classmethod
    def of(cls, need: Need) -> Weights:
        if sizes := need.quantized_bytes:
            blocks = sum(size for name, size in sizes.items() if name.startswith("blk."))
            tables = [sizes.get(name, 0) for name in ("token_embd.weight", "output.weight")]
            return cls(sum(sizes.values()), blocks, max(tables), sum(tables))
        skeleton = need.skeleton
        total = weight_bytes(
            skeleton, need.dtype, _stored_quantization(skeleton.config) or need.quantize
        )
        if (structure := structure_of(skeleton)) is None:
            return cls(total, total)
        inside = set(structure.blocks.parameters())
        rest = (
            sum(t.numel() for t in skeleton.parameters() if t not in inside) * need.dtype.itemsize
        )
        layers = skeleton.get_input_embeddings(), skeleton.get_output_embeddings()
        tables = [t.numel() * need.dtype.itemsize for t in {m.weight for m in layers if m}]
        return cls(total, total - rest, max(tables), sum(tables))


@dataclass(frozen=True)
class Estimate:
    process: int
    weights: int
    optimizer: int
    costs: Costs
    longest: int  # tokens of the longest row, which cannot be split
    lanes: int

    def activations(self, budget: Budget) -> int:
        """Estimate the bytes of a step, or of answering the longest row with its keys in fp32."""
        costs = self.costs
        step = max(budget.tokens, self.lanes * self.longest) * costs.in_pass + budget.cache_bytes
        return max(step, self.longest * (costs.in_pass + 2 * costs.keys * costs.blocks))

    def total(self, budget: Budget) -> int:
        return self.process + self.weights + self.optimizer + self.activations(budget)


def _process(device: torch.device) -> int:
    return _LIBRARIES.get(device.type, 0) + (device.type != "cuda") * resident_memory()


def reserve(device: torch.device) -> int:
    """Return the bytes to leave free beside weights that accelerate places."""
    return _process(device) + (512 << 20)


def weight_bytes(skeleton: nn.Module, dtype: torch.dtype, quantize: str | None) -> int:
    """`skeleton` may be on the meta device."""
    total = sum(tensor.numel() for tensor in skeleton.parameters())
    paths = quantizable(skeleton) if quantize else []
    weights = [skeleton.get_parameter(path) for path in paths]
    packed = sum(weight.numel() for weight in weights)
    row_scales = sum(weight.shape[:-1].numel() for weight in weights) * (quantize == "int8")
    narrow = packed * BITS.get(str(quantize), 0) / 8 + 4 * row_scales
    return int((total - packed) * dtype.itemsize + narrow)


def _optimizer_bytes(need: Need) -> int:
    shapes = (need.skeleton.get_parameter(path).shape for path in quantizable(need.skeleton))
    return int(
        4 * need.workload.adapter_copies * sum(sum(shape) for shape in shapes if len(shape) == 2)
    )


def _stored_quantization(config: Any) -> str | None:
    described = getattr(config, "quantization_config", None)
    if not isinstance(described, dict):
        return None
    return "int4" if described.get("load_in_4bit") or described.get("bits", 8) <= 4 else "int8"


def _estimate(need: Need, weights: int) -> Estimate:
    skeleton = need.skeleton
    parts = _process(need.device), weights, _optimizer_bytes(need), Costs.of(skeleton.config)
    return Estimate(*parts, need.longest, need.workload.lanes)


def _shrunk(budget: Budget, estimate: Estimate, limit: int) -> Budget:
    """Shrink the budget until the estimate fits, or the budget is the smallest."""
    budget = replace(budget)
    # Large passes gain little, and what is not kept has to be computed again.
    while estimate.total(budget) > limit and budget.tokens >= 2 * _ENOUGH_TOKENS:
        budget.tokens //= 2
    while estimate.total(budget) > limit and budget.tokens >= 2 * _MIN_TOKENS:
        budget.halve()
    return budget


def _as_streamed(need: Need) -> Need | None:
    """None if it cannot be. On a CPU, weights are streamed in the type that their file has."""
    if not need.can_stream:
        return None
    if need.device.type != "cpu" or need.quantized_bytes or need.stored_dtype == need.dtype:
        return need
    if need.stored_dtype and need.may_change_dtype:
        return replace(need, dtype=need.stored_dtype)
    return need if need.quantize else None


def _least_weights(need: Need, block: int) -> int:
    """Bytes that are held even if all blocks are streamed: one that runs, and one that is read."""
    weights = Weights.of(need)
    streams_tables = need.device.type == "cpu" and (
        bool(need.quantized_bytes) or need.stored_dtype == need.dtype
    )
    if not streams_tables:
        return weights.total - weights.blocks + 2 * block
    return weights.total - weights.blocks - weights.tables + max(2 * block, weights.table)


def _streaming(need: Need, limit: int) -> tuple[Placement, Estimate]:
    """The passes stay as large as they can, since each one reads the blocks."""
    structure, blocks = structure_of(need.skeleton), Weights.of(need).blocks
    count = len(structure.blocks) if structure else 1
    block = math.ceil(blocks / count)
    estimate = _estimate(need, _least_weights(need, block))
    budget = _shrunk(need.usual_budget(), estimate, limit)
    staying = max(limit - estimate.total(budget), 0) // block
    return Placement(budget, need.dtype, max(count - staying, 1)), estimate


def _refusal(need: Need, estimate: Estimate, budget: Budget, limit: int) -> InputError:
    offers = []
    for kind in () if need.came_quantized else (None, *BITS):
        weights = weight_bytes(need.skeleton, need.dtype if kind else torch.half, kind)
        if weights < estimate.weights:
            flag = f"--quantize {kind}" if kind else "--dtype bfloat16"
            offers.append(f"{flag} ({_gb(replace(estimate, weights=weights).total(budget))})")
    ways = ", ".join([*offers, "a smaller --max-length"])
    return InputError(
        f"This needs about {_gb(estimate.total(budget))}, and --max-memory is {_gb(limit)}: "
        f"{_gb(estimate.weights)} of weights, {_gb(estimate.activations(budget))} of activations "
        f"and {_gb(estimate.process + estimate.optimizer)} for the process and the optimizer. "
        f"Shrink it with {ways} or a smaller model."
    )


def plan(need: Need, given_limit: int | None) -> Placement:
    """The largest budgets that fit, with blocks streamed if none does.

    A limit that is given and cannot be kept is an error. With none, it is what is free, and the
    run goes on in any case: the system may have swap.
    """
    limit, weights = given_limit or usable_memory(need.device), Weights.of(need)
    estimate = _estimate(need, weights.total)
    usual = need.usual_budget()
    budget = _shrunk(usual, estimate, limit)
    if (spare := limit - estimate.total(budget)) >= 0:
        if given_limit:
            return Placement(
                replace(budget, cache_bytes=budget.cache_bytes + spare // 2), need.dtype
            )
        return Placement(None if budget == usual else budget, need.dtype)
    found = Placement(budget, need.dtype)
    # Apple's GPU shares the memory that the weights would be streamed from.
    if (given_limit or need.device.type != "mps") and (streamed := _as_streamed(need)):
        found, estimate = _streaming(streamed, limit)
        budget = found.budget or budget
    if estimate.total(budget) > limit and given_limit and not need.may_exceed:
        raise _refusal(need, estimate, budget, limit)
    if estimate.total(budget) > limit:
        logger.warning("This needs about %s, and has %s.", _gb(estimate.total(budget)), _gb(limit))
    if found.streamed:
        logger.info(
            "To fit in %s, %d blocks are read anew for each pass.", _gb(limit), found.streamed
        )
    return found


def peak_bytes(need: Need, limit: int | None) -> int:
    """Estimate the peak memory with the default budgets. A run that would take more than a `limit`
    is made to keep to it.
    """
    total = _estimate(need, Weights.of(need).total).total(need.usual_budget())
    return min(total, limit or total)


def _gb(count: float) -> str:
    return f"{count / 1e9:.2f} GB"

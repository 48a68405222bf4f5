"""`--max-memory`: what a run will take, worked out before any weight is read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from adazeta.errors import InputError
from adazeta.models.budget import Budget, Costs
from adazeta.models.streaming import quantizable
from adazeta.nn.quantized import BITS
from adazeta.runtime.memory import resident_memory

_LIBRARIES = {"cpu": 250 << 20, "cuda": 800 << 20}  # still to be imported, or a GPU's context
_FEWEST_TOKENS = 64


@dataclass(frozen=True)
class Estimate:
    process: int
    weights: int
    optimizer: int
    costs: Costs
    longest: int  # tokens of the longest row, which cannot be split

    def activations(self, budget: Budget) -> int:
        prompt = self.longest * self.costs.keys * self.costs.blocks
        return max(budget.tokens, 2 * self.longest) * self.costs.in_pass + max(
            budget.cache_bytes, prompt
        )

    def total(self, budget: Budget) -> int:
        return self.process + self.weights + self.optimizer + self.activations(budget)


def _process(device: torch.device) -> int:
    return _LIBRARIES.get(device.type, 0) + (device.type != "cuda") * resident_memory()


def reserve(device: torch.device) -> int:
    """What to leave free beside weights that accelerate places."""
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


def _optimizer_bytes(skeleton: nn.Module) -> int:
    """Of LoRA at rank 8 on every linear layer, with its gradients, Adam's two moments, the best
    weights so far, and the copy that a checkpoint is written from.
    """
    shapes = (skeleton.get_parameter(path).shape for path in quantizable(skeleton))
    return sum(6 * 4 * 8 * sum(shape) for shape in shapes if len(shape) == 2)


def _stored_quantization(config: Any) -> str | None:
    described = getattr(config, "quantization_config", None)
    if not isinstance(described, dict):
        return None
    return "int4" if described.get("load_in_4bit") or described.get("bits", 8) <= 4 else "int8"


def plan(
    limit: int,
    skeleton: Any,
    dtype: torch.dtype,
    quantize: str | None,
    device: torch.device,
    longest: int,
) -> Budget:
    """The largest budgets that fit `limit` bytes, or an error that says what would fit."""
    stored = _stored_quantization(skeleton.config)
    process = _process(device)
    weights = weight_bytes(skeleton, dtype, stored or quantize)
    estimate = Estimate(
        process, weights, _optimizer_bytes(skeleton), Costs.of(skeleton.config), longest
    )
    budget = Budget.default(skeleton.config, device)
    while estimate.total(budget) > limit and budget.tokens >= 2 * _FEWEST_TOKENS:
        budget.halve()
    if (spare := limit - estimate.total(budget)) >= 0:
        return replace(budget, cache_bytes=budget.cache_bytes + spare // 2)
    offers = []
    for kind in () if stored else (None, *BITS):
        smaller = replace(
            estimate, weights=weight_bytes(skeleton, dtype if kind else torch.half, kind)
        )
        if smaller.weights < weights:
            flag = f"--quantize {kind}" if kind else "--dtype bfloat16"
            offers.append(f"{flag} ({_gb(smaller.total(budget))})")
    ways = ", ".join([*offers, "a smaller --max-length"])
    raise InputError(
        f"This needs about {_gb(estimate.total(budget))}, and --max-memory is {_gb(limit)}: "
        f"{_gb(weights)} of weights, {_gb(estimate.activations(budget))} of activations and "
        f"{_gb(process + estimate.optimizer)} for the process and the optimizer. "
        f"Shrink it with {ways} or a smaller model."
    )


def _gb(count: float) -> str:
    return f"{count / 1e9:.2f} GB"

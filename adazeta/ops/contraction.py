"""Tensor-train shapes, and the ways to contract a train in PyTorch.

A layer has three input cores, then three output cores; core i is [r(i-1), k(i), r(i)]. Any axes
before those three are lanes.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

from torch import Tensor


@functools.cache
def split_width(width: int) -> tuple[int, int, int]:
    """Three near-equal modes, ascending, whose product is `width` or, if it factors badly, more."""
    root = math.ceil(width ** (1 / 3))
    options = [
        (a, b, max(b, -(-width // (a * b))))
        for a in range(1, root + 1)
        for b in range(a, 2 * root + 2)
    ]
    exact = [modes for modes in options if math.prod(modes) == width and modes[2] <= 4 * modes[0]]
    return min(exact or options, key=lambda modes: (sum(modes), math.prod(modes), modes[2]))


def core_shapes(in_features: int, out_features: int, rank: int) -> list[tuple[int, int, int]]:
    modes = (*split_width(in_features), *reversed(split_width(out_features)))
    ranks = (1, *[rank] * 5, 1)
    return [(ranks[i], mode, ranks[i + 1]) for i, mode in enumerate(modes)]


def merge(cores: Sequence[Tensor]) -> Tensor:
    """Contract neighbouring cores, left to right, into one: [..., r, product of modes, r]."""
    merged = cores[0]
    for core in cores[1:]:
        product = merged.flatten(-3, -2) @ core.flatten(-2)
        merged = product.reshape(*merged.shape[:-2], -1, core.shape[-1])
    return merged


def factors(cores: Sequence[Tensor], in_features: int, out_features: int) -> tuple[Tensor, Tensor]:
    """The layer as [..., in, r] times [..., r, out], which is all that applying it takes."""
    return merge(cores[:3])[..., 0, :in_features, :], merge(cores[3:])[..., :out_features, 0]


def dense_weight(
    cores: Sequence[Tensor], in_features: int, out_features: int, groups: int = 1
) -> Tensor:
    """The [in, out] matrix, by sequential contraction or by the paper's in 2, 3 or 4 groups."""
    if not 1 <= groups <= len(cores):
        raise ValueError(f"{len(cores)} cores cannot be contracted in {groups} groups.")
    bounds = [len(cores) * i // groups for i in range(groups + 1)]
    parts = [merge(cores[start:end]) for start, end in itertools.pairwise(bounds)]
    if groups == 4:
        parts = [merge(parts[:2]), merge(parts[2:])]
    rows = math.prod(core.shape[1] for core in cores[:3])
    return merge(parts).view(rows, -1)[:in_features, :out_features]

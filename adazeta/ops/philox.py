"""Noise stream 1 in PyTorch (docs/noise.md). Words are held in int64, as 0 to 2^32 - 1."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from adazeta.kernels import layout

_WORD = 0xFFFFFFFF


def philox(counter: Sequence[Tensor], seed: int) -> list[Tensor]:
    """Philox4x32-10. The low half of the seed is the first key word."""
    c0, c1, c2, c3 = counter
    k0, k1 = seed & _WORD, seed >> 32
    for _ in range(10):
        p0, p1 = c0 * layout.PHILOX_MULTIPLIERS[0], c2 * layout.PHILOX_MULTIPLIERS[1]
        c0, c2 = (p1 >> 32 ^ c1 ^ k0) & _WORD, (p0 >> 32 ^ c3 ^ k1) & _WORD
        c1, c3 = p1, p0
        k0, k1 = k0 + layout.PHILOX_KEY_STEPS[0], k1 + layout.PHILOX_KEY_STEPS[1]
    return [c0, c1 & _WORD, c2, c3 & _WORD]


def _horner(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    value = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def box_muller(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Two standard normals from two words, in correctly rounded operations alone."""
    bits = ((a >> 8) + 1).float().view(torch.int32) + 0x004AFB0D
    exponent = ((bits >> 23) - 151).float()
    f = ((bits & 0x007FFFFF) + 0x3F3504F3).view(torch.float32) - 1.0
    square = _horner(f, layout.LOG_POLYNOMIAL) * f + exponent * -1.3862944
    # torch's fp32 root on a CPU can be off by an ulp. Apple GPUs have no fp64.
    radius = square.sqrt() if a.is_mps else square.double().sqrt().float()
    t = ((b >> 7 | 1) - 2**24).float() * 2.0**-24
    cos = radius * _horner(t * t, layout.COS_POLYNOMIAL)
    return torch.where(b & 1 == 1, -cos, cos), radius * (_horner(t * t, layout.SIN_POLYNOMIAL) * t)


def normals(seed: int, step: int, query: int, tensor: Tensor, quad: Tensor) -> Tensor:
    """[n, 4]: the noise of elements 4 * quad to 4 * quad + 3 of each given tensor."""
    words = philox([quad, tensor, torch.full_like(quad, query), torch.full_like(quad, step)], seed)
    return torch.stack([*box_muller(*words[:2]), *box_muller(*words[2:])], dim=-1)

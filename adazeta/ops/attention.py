"""Attention over packed segments, at the cost of each segment's own square."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from adazeta.kernels.layout import AttentionRule, Heads
from adazeta.ops.backend import kernel_for
from adazeta.ops.flash_attention import flash_attention, flash_attention_backward, serves

_QUERIES_AT_ONCE = 128  # in the reference, so that a long row's scores are never all there


def _checked(heads: Heads) -> Heads:
    q, k, v = heads
    lanes, query_heads, tokens, dim = q.shape
    wanted = lanes, k.shape[1], max(k.shape[2], tokens), dim
    if k.shape != v.shape or k.shape != wanted or query_heads % k.shape[1]:
        raise ValueError(f"Queries {q.shape} do not match keys {k.shape} and values {v.shape}.")
    if q.is_cpu or (k.dtype, v.dtype) != (torch.float16, torch.float16):  # a GPU's KV cache stays
        k, v = k.float(), v.float()
    q, k, v = (t if t.stride(-1) == 1 else t.contiguous() for t in (q.float(), k, v))
    return q, k, v


def attention(
    heads: Heads,
    rule: AttentionRule,
    out: Tensor | None = None,
    log_sums: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """There may be more keys than queries. Returns [lanes, tokens, heads, dim], fp32.

    `log_sums`, [lanes, heads, tokens], gets the base-2 log of each softmax's denominator.
    """
    q, k, v = _checked(heads)
    lanes, query_heads, tokens, dim = q.shape
    out = q.new_empty(lanes, tokens, query_heads, dim) if out is None else out
    is_flash = rule.flash and serves(heads, rule)
    kernel = flash_attention if is_flash else kernel_for("attention", backend, q.device)
    kernel((q, k, v), rule, out, log_sums)
    return out


def attention_backward(
    heads: Heads,
    rule: AttentionRule,
    mixed: Tensor,
    log_sums: Tensor,
    grad: Tensor,
    out: Heads,
    backend: str = "auto",
) -> Heads:
    """From the gradient in attention's result `mixed`, write those in one lane's heads to `out`.

    The queries' gradient may take the memory of `mixed`, and the others that of their own heads.
    """
    q, k, v = _checked(heads)
    if len(q) != 1 or k.shape[2] != q.shape[2]:
        raise ValueError("Attention goes backward on one lane, with a query for each key.")
    if any(t.dtype != torch.float32 or not t.is_contiguous() for t in (mixed, log_sums, grad)):
        raise ValueError("Attention's result and its gradient must be contiguous fp32.")
    arguments = (q, k, v), rule, mixed, log_sums, grad, out
    if rule.flash and serves(heads, rule):
        flash_attention_backward(*arguments)
    else:
        kernel_for("attention_backward", backend, q.device)(*arguments)
    return out


@dataclass(frozen=True)
class _Tile:
    """Some of a segment's queries, and the keys that they may see."""

    queries: slice
    runs: tuple[slice, ...]  # of keys, in their order
    seen: Tensor  # [queries, keys]

    def keys(self, heads: Tensor, group: int = 1) -> Tensor:
        keys = torch.cat([heads[:, :, run] for run in self.runs], dim=2).float()
        return keys if group == 1 else keys.repeat_interleave(group, dim=1)

    def scores(self, q: Tensor, keys: Tensor, rule: AttentionRule) -> Tensor:
        """Compute attention's scores, before the mask."""
        scores = q[:, :, self.queries] @ keys.mT * rule.scale
        return rule.softcap * torch.tanh(scores / rule.softcap) if rule.softcap else scores

    def add(self, grad: Tensor, to: Tensor) -> None:
        """grad: [1, query heads, keys, dim]"""
        grad = grad.unflatten(1, (to.shape[1], -1)).sum(2)
        parts = grad.split([run.stop - run.start for run in self.runs], dim=2)
        for run, part in zip(self.runs, parts, strict=True):
            to[:, :, run] += part


def _tiles(rule: AttentionRule, device: torch.device) -> Iterator[_Tile]:
    for start, length, prefix, before in rule.segments.rows:
        shared = rule.segments.shared_prefix * (start >= rule.segments.shared_prefix)
        for first in range(0, length, _QUERIES_AT_ONCE):
            last = min(first + _QUERIES_AT_ONCE, length)
            own = last if rule.causal else length
            positions = torch.arange(-shared - before, own, device=device)
            distance = torch.arange(first, last, device=device)[:, None] - positions
            seen = distance >= (0 if rule.causal else -length)
            seen &= distance < (rule.window or len(positions))
            runs = slice(0, shared), slice(prefix, prefix + before), slice(start, start + own)
            yield _Tile(slice(start + first, start + last), runs, seen)


def attention_reference(
    heads: Heads, rule: AttentionRule, out: Tensor, log_sums: Tensor | None
) -> None:
    q, k, v = heads if log_sums is None else map(rule.rounded, heads)
    group = q.shape[1] // k.shape[1]
    for tile in _tiles(rule, q.device):
        if rule.softcap or log_sums is not None:
            scores = tile.scores(q, tile.keys(k, group), rule).masked_fill(~tile.seen, -torch.inf)
            result = scores.softmax(-1) @ tile.keys(v, group)
            if log_sums is not None:
                log_sums[:, :, tile.queries] = scores.logsumexp(-1) / math.log(2)
        else:
            result = F.scaled_dot_product_attention(
                *(q[:, :, tile.queries], tile.keys(k), tile.keys(v), tile.seen),
                scale=rule.scale,
                enable_gqa=True,
            )
        out[:, tile.queries] = result.transpose(1, 2)


def attention_backward_reference(
    heads: Heads, rule: AttentionRule, mixed: Tensor, log_sums: Tensor, grad: Tensor, out: Heads
) -> None:
    q, k, v = map(rule.rounded, heads)
    group, k_grad, v_grad = q.shape[1] // k.shape[1], torch.zeros_like(k), torch.zeros_like(v)
    for tile in _tiles(rule, q.device):
        keys, above = tile.keys(k, group), grad[:, tile.queries].transpose(1, 2)
        scores = tile.scores(q, keys, rule)
        weights = (scores - log_sums[:, :, tile.queries, None] * math.log(2)).exp()
        weights = weights.masked_fill(~tile.seen, 0.0)
        mean = (above * mixed[:, tile.queries].transpose(1, 2)).sum(-1, keepdim=True)
        slopes = weights * (above @ tile.keys(v, group).mT - mean) * rule.scale
        if rule.softcap:
            slopes *= 1 - (scores / rule.softcap).square()
        tile.add(slopes.mT @ q[:, :, tile.queries], k_grad)
        tile.add(weights.mT @ above, v_grad)
        out[0][:, :, tile.queries] = slopes @ keys
    out[1].copy_(k_grad)
    out[2].copy_(v_grad)

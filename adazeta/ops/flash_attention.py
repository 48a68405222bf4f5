"""torch's flash attention in bf16, as a kernel for the attention op.

It takes whole sequences, and lines up the last query of each with its last key. So a prompt and the
answer after it are one sequence, and keys that several sequences see are copied for each of them.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from adazeta.kernels.layout import AttentionRule, Heads, Segments, upload

HEAD_SIZES = 64, 128, 256
_MOST_COPIES = 2  # of the keys. Beyond that our kernel, which copies none, is taken.


@dataclass(frozen=True)
class _Sequences:
    starts: tuple[Tensor, Tensor]  # of the queries and of the keys, each with the total at its end
    longest: tuple[int, int]
    keys: Tensor | None  # the token of each key, unless they are the tokens themselves


@functools.lru_cache(maxsize=1)  # all blocks of a pass have the same
def _sequences(segments: Segments) -> _Sequences | None:
    """None if flash attention cannot take the segments, or would copy too much."""
    lengths, seen, tokens = list[int](), list[list[range]](), 0
    for start, length, prefix, before in segments.rows:
        if start != tokens:
            return None
        shared = segments.shared_prefix * (start >= segments.shared_prefix)
        earlier = [run for run in (range(shared), range(prefix, prefix + before)) if run]
        if not seen or seen[-1] != earlier:
            lengths, seen = [*lengths, 0], [*seen, []]
        seen[-1], tokens = [*earlier, range(start, start + length)], tokens + length
        lengths[-1] += length
    counts = lengths, [sum(map(len, runs)) for runs in seen]
    if sum(counts[1]) > _MOST_COPIES * tokens:
        return None
    device, keys = segments.table.device, None
    if counts[1] != lengths:
        keys = upload(torch.cat([torch.arange(r.start, r.stop) for s in seen for r in s]), device)
    starts = torch.tensor([[*accumulate(each, initial=0)] for each in counts], dtype=torch.int32)
    of_queries, of_keys = upload(starts, device)
    return _Sequences((of_queries, of_keys), (max(lengths), max(counts[1])), keys)


def serves(heads: Heads, rule: AttentionRule) -> bool:
    """The answer is the same in both directions, which must round alike."""
    (lanes, _, tokens, dim), keys = heads[0].shape, heads[1].shape[2]
    is_plain = lanes == 1 and keys == tokens and dim in HEAD_SIZES and not rule.softcap
    return is_plain and rule.causal and _sequences(rule.segments) is not None


def _by_token(heads: Tensor) -> Tensor:
    return heads[0].transpose(0, 1)


def _arguments(
    heads: Heads, rule: AttentionRule
) -> tuple[list[Tensor], _Sequences, dict[str, Any]]:
    sequences, options = _sequences(rule.segments), dict[str, Any](scale=rule.scale)
    assert sequences is not None
    operands = [
        _by_token(each).to(torch.bfloat16, memory_format=torch.contiguous_format).contiguous()
        for each in heads
    ]
    if sequences.keys is not None:
        operands[1:] = (each.index_select(0, sequences.keys) for each in operands[1:])
    if rule.window:
        options |= {"window_size_left": rule.window - 1, "window_size_right": 0}
    return operands, sequences, options


def flash_attention(
    heads: Heads, rule: AttentionRule, out: Tensor, log_sums: Tensor | None
) -> None:
    operands, sequences, options = _arguments(heads, rule)
    mixed, natural_logs, *_ = torch.ops.aten._flash_attention_forward(
        *operands, *sequences.starts, *sequences.longest, 0.0, True, False, **options
    )
    out[0] = mixed
    if log_sums is not None:
        torch.div(natural_logs, math.log(2), out=log_sums[0])


def flash_attention_backward(
    heads: Heads, rule: AttentionRule, mixed: Tensor, log_sums: Tensor, grad: Tensor, out: Heads
) -> None:
    operands, sequences, options = _arguments(heads, rule)
    results = mixed[0].bfloat16(), log_sums[0] * math.log(2)
    seeds = grad.new_empty(2, dtype=torch.uint64)  # only dropout reads them
    mode = torch.get_deterministic_debug_mode()
    torch.set_deterministic_debug_mode(
        "error"
    )  # or it adds atomically, and no run could be repeated
    try:
        grads = torch.ops.aten._flash_attention_backward(
            *(grad[0].bfloat16(), *operands, *results, *sequences.starts, *sequences.longest),
            *(0.0, True, seeds, seeds[0]),
            **options,
        )
    finally:
        torch.set_deterministic_debug_mode(mode)
    for at, (found, to) in enumerate(zip(grads, map(_by_token, out), strict=True)):
        if at and sequences.keys is not None:
            to.zero_().index_put_((sequences.keys,), found.float(), accumulate=True)
        else:
            to.copy_(found)

"""What only a CUDA build of torch has, written for the CPU: flash attention, and 16-bit products
with fp32 results. Both go through torch's own schemas.
"""

import contextlib
from itertools import pairwise
from unittest import mock

import torch
from torch.nn.attention.bias import causal_lower_right

from adazeta.engine.graphs import HostGraph


@contextlib.contextmanager
def graphs():
    """Steps are replayed as they are on CUDA. Yields the mock that counts the replays."""
    with (
        mock.patch("adazeta.engine.graphs.is_cuda", lambda _: True),
        mock.patch.object(
            HostGraph, "replay", autospec=True, side_effect=HostGraph.replay
        ) as replay,
    ):
        yield replay


def _scores(q, k, starts_q, starts_k, longest, scale, window):
    """Yield each sequence's queries, keys and masked scores."""
    assert q.dtype == k.dtype == torch.bfloat16
    assert starts_q.dtype == starts_k.dtype == torch.int32
    for own, seen in zip(*(pairwise(s.tolist()) for s in (starts_q, starts_k)), strict=True):
        sizes = own[1] - own[0], seen[1] - seen[0]
        assert sizes[0] <= longest[0]
        assert sizes[1] <= longest[1]
        mask = causal_lower_right(*sizes)._materialize()
        mask = mask if window is None else mask.triu(sizes[1] - sizes[0] - window)
        keys = k[slice(*seen)].float().repeat_interleave(q.shape[1] // k.shape[1], 1)
        scores = torch.einsum("qhd,khd->hqk", q[slice(*own)].float(), keys) * scale
        yield slice(*own), slice(*seen), keys, scores.masked_fill(~mask, -torch.inf)


def _forward(q, k, v, starts_q, starts_k, most_q, most_k, dropout, causal, debug, **options):
    assert (dropout, causal) == (0.0, True)
    out, logs = torch.empty_like(q), torch.empty(q.shape[1], len(q))
    values = v.float().repeat_interleave(q.shape[1] // k.shape[1], 1)
    rest = (most_q, most_k), options["scale"], options.get("window_size_left")
    for own, seen, _, scores in _scores(q, k, starts_q, starts_k, *rest):
        out[own] = torch.einsum("hqk,khd->qhd", scores.softmax(-1), values[seen])
        logs[:, own] = scores.logsumexp(-1)
    return out, logs, *(torch.empty(0) for _ in range(3))


def _backward(grad, q, k, v, out, logs, starts_q, starts_k, most_q, most_k, *_, **options):
    assert torch.are_deterministic_algorithms_enabled()
    dq, dk, dv = map(torch.empty_like, (q, k, v))
    group, scale, above = q.shape[1] // k.shape[1], options["scale"], grad.float()
    values, means = v.float().repeat_interleave(group, 1), (above * out).sum(-1).T
    rest = (most_q, most_k), scale, options.get("window_size_left")
    for own, seen, keys, scores in _scores(q, k, starts_q, starts_k, *rest):
        weights = (scores - logs[:, own, None]).exp()
        slopes = torch.einsum("qhd,khd->hqk", above[own], values[seen]) - means[:, own, None]
        slopes *= weights * scale
        dq[own] = torch.einsum("hqk,khd->qhd", slopes, keys)
        for to, left, right in (dk, slopes, q[own].float()), (dv, weights, above[own]):
            to[seen] = torch.einsum("hqk,qhd->khd", left, right).unflatten(1, (-1, group)).sum(2)
    return dq, dk, dv


@contextlib.contextmanager
def libraries():
    """Yields the mock that counts flash attention's backward calls."""
    backward = mock.Mock(wraps=_backward)
    with (
        torch.library._scoped_library("aten", "IMPL") as library,
        mock.patch("adazeta.engine.head.has_fp32_results", lambda *_: True),
    ):
        library.impl("_flash_attention_forward", _forward, "CPU")
        library.impl("_flash_attention_backward", backward, "CPU")
        library.impl("mm.dtype", lambda a, b, dtype: a.to(dtype) @ b.to(dtype), "CPU")
        yield backward

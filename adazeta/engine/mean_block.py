"""A fused block's mean Jacobian, with none of the noise of probing one unit at a time.

The block is linear but for its attention's weights and its neurons' activations. With those held
at their means over a pass's reads, it is a linear map. To run that on each unit gives its matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor

from adazeta.engine.layers.fused_block import LlamaBlock
from adazeta.engine.layers.linear import FrozenLinear
from adazeta.kernels.layout import Rows
from adazeta.ops.rowwise import read_rows

_UNITS_AT_ONCE = 192


def has_mean_form(block: Any) -> TypeGuard[LlamaBlock]:
    """Gemma's has a norm on each output, which is not linear either."""
    return isinstance(block, LlamaBlock) and block.gate == "swiglu" and not block.gemma


def _norm_scale(block: LlamaBlock, states: Tensor) -> Tensor:
    return torch.rsqrt(states.square().mean(-1, keepdim=True) + block.eps)


def _attention_on_reads(block: LlamaBlock, q: Tensor, k: Tensor, counted: Tensor) -> Tensor:
    """[reads, heads]: how much of a change in a read's value comes back through each head.

    Its weight on itself is the least. Its weight on all of its row's reads is the most, since an
    adapter moves those much alike. Halfway between them learned GSM8K's answers best.
    """
    batch = block.state.batch
    channels = batch.positions[batch.read, None] % block.dim
    own = (channels == torch.arange(block.dim, device=k.device)) * counted[:, None]
    marks = torch.zeros_like(k)  # as values, so that attention sums its weights by channel
    marks[0, :, batch.read] = own
    seen = block.attend(q, k, marks)[0, batch.read]
    return torch.sum(seen * (1 + own[:, None]), -1) / 2


def _change(layer: FrozenLinear, changes: Tensor) -> Tensor:
    """In its output, which its bias has no part in. It lasts until the next layer runs."""
    output = layer(Rows(changes.contiguous()))
    return read_rows(Rows(output.data, output.scale))


def add_mean_jacobian(
    block: LlamaBlock,
    hidden: Tensor,
    position_embeddings: Sequence[Tensor],
    weights: Tensor,
    changes: Tensor,
) -> None:
    """To `changes`, [moved unit, width], add the block's change for each read, times its weight."""
    reads, weights = block.state.batch.read, weights[:, None]
    q, k, v = block.split_heads(hidden, position_embeddings)
    states = hidden[0, reads]
    by_head = _attention_on_reads(block, q, k, (weights[:, 0] > 0).float())
    by_head = (by_head * weights * _norm_scale(block, states)).sum(0)

    states += read_rows(block.output(Rows(block.attend(q, k, v)[0, reads].flatten(1))))
    gate, value = read_rows(block.gates(states)).chunk(2, dim=1)
    open_share, weights = gate.sigmoid(), weights * _norm_scale(block, states)
    by_gate = (open_share * (1 + gate * (1 - open_share)) * value * weights).sum(0)
    by_value = (open_share * gate * weights).sum(0)

    # The two sublayers' changes are just added: so passes and ranks can add theirs.
    units = torch.arange(len(changes), device=changes.device)
    for moved, sums in zip(units.split(_UNITS_AT_ONCE), changes.split(_UNITS_AT_ONCE), strict=True):
        moves = moved[:, None] == units
        heads = _change(block.qkv, moves * block.norms[0].weight).view(len(moved), -1, block.dim)
        values = heads[:, -block.kv_heads :].repeat_interleave(block.heads // block.kv_heads, 1)
        sums += _change(block.output, (values * by_head[:, None]).flatten(1))
        gate, value = _change(block.gate_up, moves * block.norms[1].weight).chunk(2, dim=1)
        sums += _change(block.down, gate * by_gate + value * by_value)

"""BERT's block in a pass with no gradient. Its backward pass is the stock block's.

The stock code would pair the lanes anew for each of its layers, and write the feed-forward
network's wide states out in fp32 three times.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from adazeta.engine.linear import FrozenLinear, Input
from adazeta.engine.stock import StockStack
from adazeta.kernels.layout import AttentionRule, Rows
from adazeta.nn.inject import CHILD
from adazeta.nn.tt import FusedTTAdapter
from adazeta.ops.attention import attention
from adazeta.ops.matmul import slabs

_FAMILIES = "bert", "roberta", "xlm-roberta", "camembert"


def is_like_bert(config: Any, blocks: nn.ModuleList) -> bool:
    """The paper's adapter on the widening layer would fall between that and the activation."""
    if config.model_type not in _FAMILIES or config.is_decoder or config.hidden_act != "gelu":
        return False
    widening = (block.get_submodule("intermediate.dense")._modules.get(CHILD) for block in blocks)
    is_stock = type(blocks[0]).__module__.startswith("transformers.")
    return is_stock and not any(isinstance(each, FusedTTAdapter) for each in widening)


def _rows(x: Tensor) -> Input:
    return Input(Rows(x.view(-1, x.shape[-1])))


def _normalize(norm: nn.Module, hidden: Tensor) -> None:
    """In place, and in parts that stay in the cache. A whole new tensor would take page faults."""
    rows = hidden.view(-1, hidden.shape[-1])
    for part in slabs(rows.shape, rows.device, 1 << 16):
        rows[part] = norm(rows[part])


class BertStack(StockStack):
    def _attend(self, layers: list[FrozenLinear], hidden: Tensor) -> Tensor:
        state, x = self.state, _rows(hidden)
        x, heads = replace(x, operand=layers[0].operand(x)), state.buffer("heads", 3, *hidden.shape)
        for frozen, out in zip(layers, heads, strict=True):
            frozen.finish(frozen(x), out, accumulate=False)
        q, k, v = heads.unflatten(3, (self.trunk.config.num_attention_heads, -1)).transpose(2, 3)
        scale, out = q.shape[-1] ** -0.5, state.buffer("mixed", *q.transpose(1, 2).shape)
        rule = AttentionRule(state.batch.segments, False, scale, rough=state.rough)
        return attention((q, *state.attended(k, v)), rule, out, None, state.backend)

    def forward(self, index: int, hidden: Tensor) -> Tensor:
        block: Any = self.blocks[index]  # its linear layers have been swapped for ours
        inner, first, second = block.attention.self, block.attention.output, block.output
        layers, hidden = (
            [each.frozen for each in (inner.query, inner.key, inner.value)],
            hidden.contiguous(),
        )
        mixed = self._attend(layers, hidden)
        state, batch = self.state, self.state.batch
        # After the last attention only the read tokens matter, if no backward pass follows.
        if index == len(self.blocks) - 1 and state.lanes and batch.row_means is None:
            hidden, mixed, state.trimmed = batch.gather(hidden), mixed[:, batch.read], True
        first.dense.frozen.finish(first.dense.frozen(_rows(mixed.flatten(2))), hidden, True)
        _normalize(first.LayerNorm, hidden)
        wide = block.intermediate.dense.frozen(_rows(hidden), self.state.memory("wide product"))
        second.dense.frozen.finish(second.dense.frozen(Input(wide, "gelu")), hidden, True)
        _normalize(second.LayerNorm, hidden)
        return hidden

    def leave(self, hidden: Tensor) -> Tensor:
        return hidden

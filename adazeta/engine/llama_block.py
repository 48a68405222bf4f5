"""A Llama-style block as four matmuls with one fused kernel between each and the next."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from adazeta.engine.linear import FrozenLinear, add_lora, finish
from adazeta.engine.state import PassState
from adazeta.kernels.layout import Rows
from adazeta.nn.inject import CHILD
from adazeta.nn.lora import LoRA
from adazeta.nn.quantized import packed_weight
from adazeta.nn.sites import linear_shape
from adazeta.ops.attention import attention
from adazeta.ops.rotary import rotary
from adazeta.ops.rowwise import rowwise


def can_fuse(block: Any) -> bool:
    """Any adapter but on the two outputs would fall between the fused steps."""
    adapted = {module for module in block.modules() if hasattr(module, CHILD)}
    outputs = {block.self_attn.o_proj, block.mlp.down_proj}
    # Layers that become one matmul must be all quantized, or none.
    linear = [
        module for module in block.modules() if linear_shape(module) and hasattr(module, "weight")
    ]
    alike = len({packed_weight(module) is None for module in linear}) == 1
    return bool(
        alike and adapted <= outputs and block.self_attn.config.hidden_act in ("silu", "swish")
    )


class LlamaBlock(nn.Module):
    def __init__(
        self,
        block: Any,
        freeze: Callable[[Sequence[nn.Module]], FrozenLinear],
        state: PassState,
        window: int,
        last: bool,
    ) -> None:
        super().__init__()
        attn, mlp = block.self_attn, block.mlp
        self.state, self.window, self.last = state, window, last
        self.dim, self.scale = attn.head_dim, attn.scaling
        self.heads = attn.q_proj.out_features // self.dim
        self.kv_heads = attn.k_proj.out_features // self.dim
        self.eps = block.input_layernorm.variance_epsilon
        self.norms = block.input_layernorm.weight, block.post_attention_layernorm.weight
        self.head_norms = None
        if hasattr(attn, "q_norm"):
            self.head_norms = attn.q_norm.weight, attn.k_norm.weight
        self.qkv = freeze([attn.q_proj, attn.k_proj, attn.v_proj])
        self.output = freeze([attn.o_proj])
        self.gate_up = freeze([mlp.gate_proj, mlp.up_proj])
        self.down = freeze([mlp.down_proj])

    def forward(self, hidden: Tensor, position_embeddings: Sequence[Tensor], **_: Any) -> Tensor:
        """hidden: [lanes, tokens, width], fp32; updated in place."""
        state, backend = self.state, self.state.backend
        lanes, tokens, width = hidden.shape
        cos, sin = position_embeddings
        qkv = self.qkv(Rows(hidden.view(-1, width)), "rms_norm", self.norms[0], self.eps)
        split = state.buffer("heads", lanes, self.heads + 2 * self.kv_heads, tokens, self.dim)
        q, k, v = rotary(
            qkv, cos[0], sin[0], self.kv_heads, self.head_norms, self.eps, split, backend
        )
        mixed = attention(
            q,
            *state.tap.attended(k, v),
            state.batch.segments,
            causal=True,
            scale=self.scale,
            window=self.window,
            out=state.buffer("mixed", lanes, tokens, self.heads, self.dim),
            backend=backend,
        )
        if self.last and state.trim:  # nothing reads the other tokens any more
            hidden, mixed = (t.index_select(1, state.batch.read) for t in (hidden, mixed))
        self._write(self.output, Rows(mixed.view(-1, self.heads * self.dim)), hidden)
        gated = self.gate_up(Rows(hidden.view(-1, width)), "rms_norm", self.norms[1], self.eps)
        if isinstance(getattr(self.down.layers[0], CHILD, None), LoRA):  # it reads fp32 inputs
            inner = Rows(state.buffer("inner", len(gated.data), self.down.inputs))
            self._write(self.down, rowwise("swiglu", gated, inner, backend=backend), hidden)
        else:
            finish(self.down(gated, "swiglu"), self.down.layers[0], state, hidden, accumulate=True)
        return hidden

    def _write(self, frozen: FrozenLinear, x: Rows, hidden: Tensor) -> None:
        """Add a layer's output, with its adapter's, to the residual stream."""
        finish(frozen(x), frozen.layers[0], self.state, hidden, accumulate=True)
        add_lora(x, frozen.layers[0], self.state, hidden)

"""A Llama-style block as four matmuls with one fused kernel between each and the next."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.engine.layers.linear import FrozenLinear, add_lora, finish
from adazeta.engine.model.stand_ins import StandIn
from adazeta.engine.model.state import PassState
from adazeta.kernels.layout import RowOp, Rows
from adazeta.nn.anatomy import linear_layers
from adazeta.nn.families import FUSIONS
from adazeta.nn.inject import CHILD
from adazeta.nn.lora import LoRA
from adazeta.nn.quantized import packed_weight
from adazeta.ops.attention import attention
from adazeta.ops.rotary import rotary
from adazeta.ops.rowwise import rowwise

_GATES: dict[str, RowOp] = {"silu": "swiglu", "swish": "swiglu", "gelu_pytorch_tanh": "geglu"}


def _activation(config: Any) -> str:
    return str(getattr(config, "hidden_activation", None) or config.hidden_act)


def can_fuse(block: Any) -> bool:
    """Any adapter but on the two outputs would fall between the fused steps."""
    config = getattr(getattr(block, "self_attn", None), "config", None)
    if config is None or config.model_type not in FUSIONS or _activation(config) not in _GATES:
        return False
    if not type(block).__module__.startswith("transformers."):
        return False
    adapted = {module for module in block.modules() if hasattr(module, CHILD)}
    # Layers that become one matmul must be all quantized, or none.
    alike = len({packed_weight(layer) is None for _, layer in linear_layers(block)}) == 1
    rotates_all = config.rope_parameters.get("partial_rotary_factor", 1.0) == 1.0
    one_way = not getattr(config, "use_bidirectional_attention", False)
    return (
        alike
        and rotates_all
        and one_way
        and adapted <= {block.self_attn.o_proj, block.mlp.down_proj}
    )


def _joined(module: nn.Module, whole: str, parts: Sequence[str]) -> list[nn.Module]:
    """Phi-3 keeps in one layer what others keep in several."""
    return [getattr(module, name) for name in ([whole] if hasattr(module, whole) else parts)]


class LlamaBlock(StandIn):
    def __init__(
        self,
        block: Any,
        freeze: Callable[[Sequence[nn.Module]], FrozenLinear],
        state: PassState,
        last: bool,
    ) -> None:
        super().__init__(block)
        attn, mlp, config = block.self_attn, block.mlp, block.self_attn.config
        fusion = FUSIONS[config.model_type]
        self.state, self.last, self.gemma = state, last, fusion.gemma
        holder = config if fusion.windowed_by_config else attn
        self.window = getattr(holder, "sliding_window", None) or 0
        self.rotates = getattr(attn, "use_rope", True)
        self.dim, self.scale, self.gate = attn.head_dim, attn.scaling, _GATES[_activation(config)]
        self.heads, self.kv_heads = config.num_attention_heads, config.num_key_value_heads
        self.eps = config.rms_norm_eps
        # In tuples, so that they are no children.
        self.head_norms = (attn.q_norm, attn.k_norm) if hasattr(attn, "q_norm") else None
        self.norms = block.input_layernorm, block.post_attention_layernorm
        self.output_norms = None, None
        if fusion.gemma:
            self.norms = block.input_layernorm, block.pre_feedforward_layernorm
            self.output_norms = block.post_attention_layernorm, block.post_feedforward_layernorm
        self.qkv = freeze(_joined(attn, "qkv_proj", ("q_proj", "k_proj", "v_proj")))
        self.output = freeze([attn.o_proj])
        self.gate_up = freeze(_joined(mlp, "gate_up_proj", ("gate_proj", "up_proj")))
        self.down = freeze([mlp.down_proj])

    def _gain(self, norm: Any) -> Tensor:
        weight: Tensor = norm.weight
        return 1 + weight if self.gemma else weight

    def split_heads(
        self, hidden: Tensor, position_embeddings: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Queries, keys and values, each [lanes, its heads, tokens, dim]."""
        lanes, tokens, width = hidden.shape
        cos, sin = position_embeddings
        if not self.rotates:
            cos, sin = torch.ones_like(cos), torch.zeros_like(sin)
        head_gains = None
        if self.head_norms:
            head_gains = self._gain(self.head_norms[0]), self._gain(self.head_norms[1])
        qkv = self.qkv(
            Rows(hidden.view(-1, width)), "rms_norm", self._gain(self.norms[0]), self.eps
        )
        split = self.state.buffer("heads", lanes, self.heads + 2 * self.kv_heads, tokens, self.dim)
        backend = self.state.backend
        return rotary(qkv, cos[0], sin[0], self.kv_heads, head_gains, self.eps, split, backend)

    def attend(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        """[lanes, tokens, heads, dim]"""
        state = self.state
        return attention(
            q,
            k,
            v,
            state.batch.segments,
            causal=True,
            scale=self.scale,
            window=self.window,
            out=state.buffer("mixed", len(q), q.shape[2], self.heads, self.dim),
            rough=state.rough,
            backend=state.backend,
        )

    def gates(self, hidden: Tensor) -> Rows:
        """For each token, the feed-forward network's gates, and then its values."""
        rows = Rows(hidden.view(-1, hidden.shape[-1]))
        return self.gate_up(rows, "rms_norm", self._gain(self.norms[1]), self.eps)

    def forward(self, hidden: Tensor, position_embeddings: Sequence[Tensor], **_: Any) -> Tensor:
        """hidden: [lanes, tokens, width], fp32; updated in place."""
        state = self.state
        q, k, v = self.split_heads(hidden, position_embeddings)
        mixed = self.attend(q, *state.tap.attended(k, v))
        state.attentions += 1
        if self.last and state.trim:  # nothing reads the other tokens any more
            hidden, mixed = (t.index_select(1, state.batch.read) for t in (hidden, mixed))
            state.trimmed = True
        self._write(self.output, Rows(mixed.view(-1, self.heads * self.dim)), "copy", 0, hidden)
        self._write(self.down, self.gates(hidden), self.gate, 1, hidden)
        return hidden

    def _write(self, frozen: FrozenLinear, x: Rows, op: RowOp, site: int, hidden: Tensor) -> None:
        """Add a layer's output on op(x), with its adapter's, to the residual stream."""
        state, layer, norm = self.state, frozen.layers[0], self.output_norms[site]
        if op != "copy" and isinstance(getattr(layer, CHILD, None), LoRA):  # it reads fp32 inputs
            inner = Rows(state.buffer("inner", len(x.data), frozen.inputs))
            x, op = rowwise(op, x, inner, backend=state.backend), "copy"
        out = hidden if norm is None else state.buffer("written", *hidden.shape)
        finish(frozen(x, op), layer, state, out, accumulate=norm is None)
        add_lora(x, layer, state, out)
        if norm is not None:
            hidden += norm(out)

"""A Llama-style block as four matmuls with one fused kernel between each and the next.

Each part's backward pass follows its forward pass. Only attention sees all of a long row at once.
The rest takes it in tiles.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.engine.layers.linear import FrozenLinear, Input, planned_rows
from adazeta.engine.model.state import Memory, PassState
from adazeta.kernels.layout import Attending, Heads, RowOp, Rows
from adazeta.nn.families import FUSIONS
from adazeta.nn.inject import CHILD, LowRankAdapter
from adazeta.ops.attention import attention, attention_backward
from adazeta.ops.rotary import rotary, rotary_backward, split_heads
from adazeta.ops.rowwise import rowwise, rowwise_backward

Rotation = tuple[Tensor, Tensor]  # cosines and sines, each [tokens, dim]
Freeze = Callable[[Sequence[nn.Module]], FrozenLinear]

_GATES: dict[str, RowOp] = {"silu": "swiglu", "swish": "swiglu", "gelu_pytorch_tanh": "geglu"}


def _activation(config: Any) -> str:
    return str(getattr(config, "hidden_activation", None) or config.hidden_act)


def can_fuse(block: Any) -> bool:
    """A tensor train on any layer but the two outputs would fall between the fused steps."""
    config = getattr(getattr(block, "self_attn", None), "config", None)
    if config is None or config.model_type not in FUSIONS or _activation(config) not in _GATES:
        return False
    if not type(block).__module__.startswith("transformers."):
        return False
    adapted = {m for m in block.modules() if hasattr(m, CHILD)}
    with_trains = {m for m in adapted if not isinstance(getattr(m, CHILD), LowRankAdapter)}
    rotates_all = config.rope_parameters.get("partial_rotary_factor", 1.0) == 1.0
    one_way = not getattr(config, "use_bidirectional_attention", False)
    return rotates_all and one_way and with_trains <= {block.self_attn.o_proj, block.mlp.down_proj}


def _joined(module: nn.Module, whole: str, parts: Sequence[str]) -> list[nn.Module]:
    """Phi-3 keeps in one layer what others keep in several."""
    return [getattr(module, name) for name in ([whole] if hasattr(module, whole) else parts)]


def _rows(x: Tensor) -> Rows:
    return Rows(x.view(-1, x.shape[-1]))


def _copy(x: Tensor, memory: Memory) -> Tensor:
    return memory(x.shape, x.dtype).copy_(x)


def gain_of(norm: Any, gemma: bool) -> Tensor:
    weight: Tensor = norm.weight
    return 1 + weight if gemma else weight


@dataclass(frozen=True, slots=True)
class _Attended:
    qkv: Rows | None  # if it is kept
    mixed: Tensor  # [lanes, tokens, heads * dim]
    log_sums: Tensor | None


@dataclass(frozen=True, slots=True)
class _Fed:
    """What a tile's way from attention to the block's end leaves for the way back."""

    middle: Tensor  # the residual stream before the feed-forward network
    gates: Rows  # for each token its gates, and then its values
    before_norms: tuple[Tensor | None, Tensor | None]  # the two outputs, where norms follow them


@dataclass(frozen=True, slots=True)
class Kept:
    """All that a block's backward pass would otherwise compute again. The pass is one tile."""

    hidden: Tensor
    attended: _Attended
    fed: _Fed


class FusedBlock:
    def __init__(self, block: Any, freeze: Freeze, state: PassState, last: bool) -> None:
        attn, mlp, config = block.self_attn, block.mlp, block.self_attn.config
        fusion = FUSIONS[config.model_type]
        self.state, self.last, self.gemma = state, last, fusion.gemma
        holder = config if fusion.windowed_by_config else attn
        self.window = getattr(holder, "sliding_window", None) or 0
        self.rotates = getattr(attn, "use_rope", True)
        self.dim, self.scale, self.gate = attn.head_dim, attn.scaling, _GATES[_activation(config)]
        self.heads, self.kv_heads = config.num_attention_heads, config.num_key_value_heads
        self.eps = config.rms_norm_eps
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

    def kept_bytes(self, tokens: int) -> int:
        """No fewer than `forward_keeping` asks of its memory."""
        products = (self.qkv.matmul, self.gate_up.matmul)
        floats = self.qkv.inputs * (4 if self.gemma else 2) + self.heads * (self.dim + 1)
        each: int = 4 * floats + sum(matmul.outputs * matmul.dtype.itemsize for matmul in products)
        return each * planned_rows(tokens)

    @property
    def _trims(self) -> bool:
        """After the last attention, only the tokens that the head reads matter."""
        return self.last and self.state.trim

    def _going_on(self, tile: slice) -> Tensor | slice:
        """The batch's tokens that a tile holds after attention."""
        return self.state.batch.read[tile] if self._trims else tile

    def _entering_feed(self, hidden: Tensor) -> Tensor:
        self.state.trimmed = self._trims
        return hidden.index_select(1, self.state.batch.read) if self._trims else hidden

    def forward(self, hidden: Tensor, rotation: Rotation) -> Tensor:
        """hidden: [lanes, tokens, width], fp32; updated in place."""
        mixed = self.state.attention(lambda: self._attend(hidden, rotation).mixed)
        hidden = self._entering_feed(hidden)
        for tile in self.state.tiles(hidden.shape[1]):
            self._feed(hidden[:, tile], mixed[:, self._going_on(tile)])
        return hidden

    def forward_keeping(
        self, hidden: Tensor, rotation: Rotation, memory: Memory
    ) -> tuple[Tensor, Kept]:
        entering, attended = _copy(hidden, memory), self._attend(hidden, rotation, memory, True)
        hidden, mixed = self._entering_feed(hidden), self._entering_feed(attended.mixed)
        return hidden, Kept(entering, attended, self._feed(hidden, mixed, memory))

    def backward(
        self, source: Tensor | Kept, rotation: Rotation, grad: Tensor, goes_on: bool
    ) -> Tensor:
        """Add to the LoRAs' gradients, from the block's input or from what it has kept.

        `grad` is the gradient in its output, and is overwritten. Returns that in its input, if the
        pass `goes_on` to a block below.
        """
        state, kept = self.state, source if isinstance(source, Kept) else None
        hidden = source.hidden if isinstance(source, Kept) else source
        attended = kept.attended if kept else self._attend(hidden, rotation, for_backward=True)
        mixed_grad = state.buffer("mixed gradient", *attended.mixed.shape)
        if self._trims:
            mixed_grad.zero_()
        for tile in state.tiles(grad.shape[1]):
            tokens = self._going_on(tile)
            mixed = attended.mixed[:, tokens]
            fed = kept.fed if kept else self._feed_again(hidden[:, tokens], mixed)
            back = self._feed_backward(fed, mixed, grad[:, tile])
            out = mixed if self._trims else mixed_grad[:, tile]  # the former is a copy by now
            rowwise("copy", back, _rows(out), backend=state.backend)
            if self._trims:
                mixed_grad[:, tokens] = out
        if self._trims:
            grad = torch.zeros_like(hidden).index_copy_(1, state.batch.read, grad)
        if goes_on or self.qkv.has_loras:
            if attended.qkv is not None:  # later blocks have used the heads' buffer
                self._rotate(attended.qkv, rotation, slice(None), hidden)
            self._attend_backward(hidden, rotation, attended, mixed_grad, grad if goes_on else None)
        return grad

    # From the block's input to attention's output.

    def _normed(self, hidden: Tensor, site: int) -> Input:
        gain = gain_of(self.norms[site], self.gemma)
        return Input(_rows(hidden), "rms_norm", gain, self.eps)

    def _norm_backward(self, x: Input, back: Rows | None, grad: Tensor | None) -> None:
        if back is not None and grad is not None:
            rowwise_backward(
                x.op, x.rows, back, _rows(grad), x.gain, x.eps, True, self.state.backend
            )

    def _head_gains(self) -> tuple[Tensor, Tensor] | None:
        if self.head_norms is None:
            return None
        return gain_of(self.head_norms[0], self.gemma), gain_of(self.head_norms[1], self.gemma)

    def _angles(self, rotation: Rotation, tile: slice) -> Rotation:
        cos, sin = rotation[0][tile], rotation[1][tile]
        return (cos, sin) if self.rotates else (torch.ones_like(cos), torch.zeros_like(sin))

    def _all_heads(self, hidden: Tensor) -> Tensor:
        lanes, tokens, _ = hidden.shape
        return self.state.buffer("heads", lanes, self.heads + 2 * self.kv_heads, tokens, self.dim)

    def _rotate(self, qkv: Rows, rotation: Rotation, tile: slice, hidden: Tensor) -> None:
        cos, sin = self._angles(rotation, tile)
        out, backend = self._all_heads(hidden)[:, :, tile], self.state.backend
        rotary(qkv, cos, sin, self.kv_heads, self._head_gains(), self.eps, out, backend)

    def _rule(self) -> Attending:
        state = self.state
        return Attending(state.batch.segments, True, self.scale, self.window, rough=state.rough)

    def _attend(
        self,
        hidden: Tensor,
        rotation: Rotation,
        memory: Memory | None = None,
        for_backward: bool = False,
    ) -> _Attended:
        state, (lanes, tokens, _) = self.state, hidden.shape
        for tile in state.tiles(tokens):
            x = self._normed(hidden[:, tile], 0)
            qkv = self.qkv(x, memory or state.memory("wide product"))
            self._rotate(qkv, rotation, tile, hidden)
        q, k, v = split_heads(self._all_heads(hidden), self.kv_heads)
        mixed = (memory or state.memory("mixed"))((lanes, tokens, self.heads, self.dim), q.dtype)
        log_sums = None
        if for_backward:
            log_sums = (memory or state.memory("log sums"))((lanes, self.heads, tokens), q.dtype)
        mixed = attention((q, *state.attended(k, v)), self._rule(), mixed, log_sums, state.backend)
        return _Attended(qkv if memory else None, mixed.flatten(2), log_sums)

    def _attend_backward(
        self,
        hidden: Tensor,
        rotation: Rotation,
        attended: _Attended,
        mixed_grad: Tensor,
        grad: Tensor | None,
    ) -> None:
        """Add to `grad`. The gradients in the heads take the place of what is no longer needed."""
        state, gains = self.state, self._head_gains()
        assert attended.log_sums is not None
        heads = split_heads(self._all_heads(hidden), self.kv_heads)
        mixed, above = (
            t.unflatten(2, (self.heads, self.dim)) for t in (attended.mixed, mixed_grad)
        )
        dq, dk, dv = mixed.transpose(1, 2), heads[1], heads[2]
        rule, log_sums = self._rule(), attended.log_sums
        attention_backward(heads, rule, mixed, log_sums, above, (dq, dk, dv), state.backend)
        for tile in state.tiles(hidden.shape[1]):
            x, qkv = self._normed(hidden[:, tile], 0), None
            if gains is not None:  # only the heads' norms need to know what they were given
                qkv = attended.qkv or self.qkv(x)
            cos, sin = self._angles(rotation, tile)
            grads: Heads = dq[:, :, tile], dk[:, :, tile], dv[:, :, tile]
            out = self.qkv.blank_gradient(len(cos))
            rotary_backward(qkv, cos, sin, gains, self.eps, grads, out, state.backend)
            back = self.qkv.backward(x, out, goes_on=grad is not None)
            self._norm_backward(x, back, None if grad is None else grad[:, tile])

    # From attention's output to the block's, for one tile.

    def _feed(self, hidden: Tensor, mixed: Tensor, memory: Memory | None = None) -> _Fed:
        """Add the attention's output and the feed-forward network's to `hidden`."""
        before_first = self._write(0, Input(_rows(mixed)), hidden, memory)
        middle = hidden if memory is None else _copy(hidden, memory)
        gates = self._gates(hidden, memory)
        before_second = self._write(1, Input(gates, self.gate), hidden, memory)
        return _Fed(middle, gates, (before_first, before_second))

    def _feed_again(self, hidden: Tensor, mixed: Tensor) -> _Fed:
        """The block's output is not needed, so the last matmul is spared unless a norm reads it."""
        middle = _copy(hidden, self.state.memory("middle"))
        before_first = self._write(0, Input(_rows(mixed)), middle)
        gates = self._gates(middle)
        before_second = self._before_norm(1, Input(gates, self.gate))
        return _Fed(middle, gates, (before_first, before_second))

    def _feed_backward(self, fed: _Fed, mixed: Tensor, grad: Tensor) -> Rows:
        """`grad` becomes the gradient in the residual stream before both additions. Returns that
        in `mixed`.
        """
        back = self._write_backward(1, Input(fed.gates, self.gate), fed, grad)
        gates_grad = self.gate_up.blank_gradient(len(back.data))
        rowwise_backward(self.gate, fed.gates, back, gates_grad, backend=self.state.backend)
        x = self._normed(fed.middle, 1)
        self._norm_backward(x, self.gate_up.backward(x, gates_grad), grad)
        return self._write_backward(0, Input(_rows(mixed)), fed, grad)

    def _gates(self, hidden: Tensor, memory: Memory | None = None) -> Rows:
        x = self._normed(hidden, 1)
        return self.gate_up(x, memory or self.state.memory("wide product"))

    def _writer(self, site: int) -> FrozenLinear:
        return (self.output, self.down)[site]

    def _before_norm(self, site: int, x: Input, memory: Memory | None = None) -> Tensor | None:
        """The output of a layer that a norm follows. None for any other."""
        if self.output_norms[site] is None:
            return None
        frozen, memory = self._writer(site), memory or self.state.memory(f"output {site}")
        out = memory((len(x.rows.data), frozen.matmul.outputs), torch.float32)
        frozen.finish(frozen(x), out, False)
        return out

    def _write(
        self, site: int, x: Input, hidden: Tensor, memory: Memory | None = None
    ) -> Tensor | None:
        """Add a layer's output to the residual stream. Returns it, if a norm came between."""
        frozen, norm = self._writer(site), self.output_norms[site]
        if norm is None:
            frozen.finish(frozen(x), hidden, True)
            return None
        out = self._before_norm(site, x, memory)
        hidden += norm(out).view(hidden.shape)
        return out

    def _write_backward(self, site: int, x: Input, fed: _Fed, grad: Tensor) -> Rows:
        frozen, before_norm, backend = (
            self._writer(site),
            fed.before_norms[site],
            self.state.backend,
        )
        out = frozen.blank_gradient(grad.shape[1])
        if before_norm is None:
            rowwise("copy", _rows(grad), out, backend=backend)
        else:
            gain = gain_of(self.output_norms[site], self.gemma)
            rowwise_backward(
                "rms_norm", Rows(before_norm), _rows(grad), out, gain, self.eps, backend=backend
            )
        back = frozen.backward(x, out)
        assert back is not None
        return back

"""A Llama-style block as four matmuls with one fused kernel between each and the next, and a stack
of those. Of the model's own code, only the embedding and the rotary angles are called.

Each part's backward pass follows its forward pass. Only attention sees all of a long row at once.
The other parts take it in tiles.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function

from adazeta.engine.linear import FrozenLinear, Input, planned_rows
from adazeta.engine.stack import BackwardFn, Inputs, Stack
from adazeta.engine.state import Memory, PassState
from adazeta.kernels.layout import AttentionRule, Heads, RowOp, Rows
from adazeta.models.structure import FUSIONS, Structure
from adazeta.nn.inject import CHILD, LowRankAdapter
from adazeta.ops.attention import attention, attention_backward
from adazeta.ops.rotary import rotary, rotary_backward, split_heads
from adazeta.ops.rowwise import rowwise, rowwise_backward

Rotation = tuple[Tensor, Tensor]  # cosines and sines, each [tokens, dim]
Freeze = Callable[[Sequence[nn.Module]], FrozenLinear]

GATES: dict[str, RowOp] = {"silu": "swiglu", "swish": "swiglu", "gelu_pytorch_tanh": "geglu"}


def _activation(config: Any) -> str:
    return str(getattr(config, "hidden_activation", None) or config.hidden_act)


def can_fuse(block: Any) -> bool:
    """A tensor train on any layer but the two outputs would fall between the fused steps."""
    config = getattr(getattr(block, "self_attn", None), "config", None)
    if config is None or config.model_type not in FUSIONS or _activation(config) not in GATES:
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
class AttentionActivations:
    normed: Input  # of the last tile
    qkv: Rows | None  # if it is kept
    heads: Tensor | None  # unless later blocks will have overwritten them
    mixed: Tensor  # [lanes, tokens, heads * dim]
    log_sums: Tensor | None


@dataclass(frozen=True, slots=True)
class MlpActivations:
    """The activations of one tile after attention, as the backward pass needs them."""

    middle: Input  # the residual stream before the feed-forward network
    gates: Input  # for each token its gates, and then its values
    before_norms: tuple[Tensor | None, Tensor | None]  # the two outputs, where norms follow them


@dataclass(frozen=True, slots=True)
class BlockActivations:
    """The activations that a block's backward pass would otherwise compute again. The pass is one
    tile.
    """

    hidden: Tensor
    attended: AttentionActivations
    mlp_saved: MlpActivations


class FusedBlock:
    def __init__(self, block: Any, freeze: Freeze, state: PassState, last: bool) -> None:
        attn, mlp, config = block.self_attn, block.mlp, block.self_attn.config
        fusion = FUSIONS[config.model_type]
        self.state, self.last, self.gemma = state, last, fusion.gemma
        holder = config if fusion.windowed_by_config else attn
        self.window = getattr(holder, "sliding_window", None) or 0
        self.rotates = getattr(attn, "use_rope", True)
        self.dim, self.scale, self.gate = attn.head_dim, attn.scaling, GATES[_activation(config)]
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

    def saved_bytes(self, tokens: int, keeps_all: bool = False) -> int:
        """Return an upper bound on the memory that `forward_saving` takes."""
        products = self.qkv, self.gate_up
        floats = self.qkv.inputs * (4 if self.gemma else 2) + self.heads * (self.dim + 1)
        each: int = 4 * floats + sum(p.matmul.outputs * p.dtype.itemsize for p in products)
        if keeps_all:
            each += (2 * self.qkv.inputs + self.down.inputs) * self.qkv.dtype.itemsize
            each += 4 * self.qkv.matmul.outputs
        return each * planned_rows(tokens)

    @property
    def _trims(self) -> bool:
        """After the last attention, only the tokens that the head reads matter."""
        return self.last and self.state.trim

    def _mlp_tokens(self, tile: slice) -> Tensor | slice:
        """The batch's tokens that a tile holds after attention."""
        return self.state.batch.read[tile] if self._trims else tile

    def _rows_for_mlp(self, hidden: Tensor) -> Tensor:
        self.state.trimmed = self._trims
        return hidden.index_select(1, self.state.batch.read) if self._trims else hidden

    def forward(self, hidden: Tensor, rotation: Rotation) -> Tensor:
        """hidden: [lanes, tokens, width], fp32; updated in place."""
        mixed = self._attend(hidden, rotation).mixed
        hidden = self._rows_for_mlp(hidden)
        for tile in self.state.tiles(hidden.shape[1]):
            self._mlp(hidden[:, tile], mixed[:, self._mlp_tokens(tile)])
        return hidden

    def forward_saving(
        self, hidden: Tensor, rotation: Rotation, memory: Memory, keeps_all: bool
    ) -> tuple[Tensor, BlockActivations]:
        """It keeps the matmuls' results and attention's. With `keeps_all`, it also keeps what the
        row ops have made of those.
        """
        entering, spare = _copy(hidden, memory), memory if keeps_all else None
        attended = self._attend(entering, rotation, memory, True, spare)
        hidden, mixed = self._rows_for_mlp(hidden), self._rows_for_mlp(attended.mixed)
        return hidden, BlockActivations(entering, attended, self._mlp(hidden, mixed, memory, spare))

    def backward(
        self,
        source: Tensor | BlockActivations,
        rotation: Rotation,
        grad: Tensor,
        needs_input_grad: bool,
    ) -> Tensor:
        """Add to the LoRAs' gradients, from the block's input or from what it has kept.

        `grad` is the gradient in its output, and is overwritten. Returns the gradient in its
        input, if that is needed.
        """
        state, kept = self.state, source if isinstance(source, BlockActivations) else None
        hidden = source.hidden if isinstance(source, BlockActivations) else source
        attended = kept.attended if kept else self._attend(hidden, rotation, for_backward=True)
        mixed_grad = state.buffer("mixed gradient", *attended.mixed.shape)
        if self._trims:
            mixed_grad.zero_()
        for tile in state.tiles(grad.shape[1]):
            tokens = self._mlp_tokens(tile)
            mixed = attended.mixed[:, tokens]
            mlp_saved = kept.mlp_saved if kept else self._mlp_again(hidden[:, tokens], mixed)
            back = self._mlp_backward(mlp_saved, mixed, grad[:, tile])
            out = mixed if self._trims else mixed_grad[:, tile]  # the former is a copy by now
            rowwise("copy", back, _rows(out), backend=state.backend)
            if self._trims:
                mixed_grad[:, tokens] = out
        if self._trims:
            grad = torch.zeros_like(hidden).index_copy_(1, state.batch.read, grad)
        if needs_input_grad or self.qkv.has_loras:
            if attended.heads is None:
                assert attended.qkv is not None
                self._rotate(attended.qkv, rotation, slice(None), self._all_heads(hidden))
            self._attend_backward(
                hidden, rotation, attended, mixed_grad, grad if needs_input_grad else None
            )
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

    def _all_heads(self, hidden: Tensor, memory: Memory | None = None) -> Tensor:
        shape = len(hidden), self.heads + 2 * self.kv_heads, hidden.shape[1], self.dim
        return (memory or self.state.memory("heads"))(shape, torch.float32)

    def _rotate(self, qkv: Rows, rotation: Rotation, tile: slice, heads: Tensor) -> None:
        cos, sin = self._angles(rotation, tile)
        out, backend = heads[:, :, tile], self.state.backend
        rotary(qkv, cos, sin, self.kv_heads, self._head_gains(), self.eps, out, backend)

    def _rule(self) -> AttentionRule:
        state = self.state
        return AttentionRule(
            state.batch.segments, True, self.scale, self.window, 0.0, state.rough, state.flash
        )

    def _attend(
        self,
        hidden: Tensor,
        rotation: Rotation,
        memory: Memory | None = None,
        for_backward: bool = False,
        spare: Memory | None = None,
    ) -> AttentionActivations:
        state, (lanes, tokens, _), heads = self.state, hidden.shape, self._all_heads(hidden, spare)
        for tile in state.tiles(tokens):
            x = self.qkv.with_operand(self._normed(hidden[:, tile], 0), spare)
            qkv = self.qkv(x, memory or state.memory("wide product"))
            self._rotate(qkv, rotation, tile, heads)
        q, k, v = split_heads(heads, self.kv_heads)
        mixed = (memory or state.memory("mixed"))((lanes, tokens, self.heads, self.dim), q.dtype)
        log_sums = None
        if for_backward:
            log_sums = (memory or state.memory("log sums"))((lanes, self.heads, tokens), q.dtype)
        mixed = attention((q, *state.attended(k, v)), self._rule(), mixed, log_sums, state.backend)
        kept = qkv if memory else None, heads if spare or not memory else None
        return AttentionActivations(x, *kept, mixed.flatten(2), log_sums)

    def _attend_backward(
        self,
        hidden: Tensor,
        rotation: Rotation,
        attended: AttentionActivations,
        mixed_grad: Tensor,
        grad: Tensor | None,
    ) -> None:
        """Add to `grad`. The gradients in the heads take the place of what is no longer needed."""
        state, gains = self.state, self._head_gains()
        assert attended.log_sums is not None
        all_heads = self._all_heads(hidden) if attended.heads is None else attended.heads
        heads = split_heads(all_heads, self.kv_heads)
        mixed, above = (
            t.unflatten(2, (self.heads, self.dim)) for t in (attended.mixed, mixed_grad)
        )
        dq, dk, dv = mixed.transpose(1, 2), heads[1], heads[2]
        rule, log_sums = self._rule(), attended.log_sums
        attention_backward(heads, rule, mixed, log_sums, above, (dq, dk, dv), state.backend)
        for tile in state.tiles(hidden.shape[1]):
            x, qkv = attended.normed if attended.qkv else self._normed(hidden[:, tile], 0), None
            if gains is not None:  # only the heads' norms need to know what they were given
                qkv = attended.qkv or self.qkv(x)
            cos, sin = self._angles(rotation, tile)
            grads: Heads = dq[:, :, tile], dk[:, :, tile], dv[:, :, tile]
            out = self.qkv.blank_gradient(len(cos))
            rotary_backward(qkv, cos, sin, gains, self.eps, grads, out, state.backend)
            back = self.qkv.backward(x, out, needs_input_grad=grad is not None)
            self._norm_backward(x, back, None if grad is None else grad[:, tile])

    # From attention's output to the block's, for one tile.

    def _mlp(
        self,
        hidden: Tensor,
        mixed: Tensor,
        memory: Memory | None = None,
        spare: Memory | None = None,
    ) -> MlpActivations:
        """Add the attention's output and the feed-forward network's to `hidden`."""
        between = memory(hidden.shape, hidden.dtype) if memory else hidden
        before_first = self._write(0, Input(_rows(mixed)), hidden, between, memory)
        middle, gates = self._gates(between, memory, spare)
        before_second = self._write(1, gates, between, hidden, memory)
        return MlpActivations(middle, gates, (before_first, before_second))

    def _mlp_again(self, hidden: Tensor, mixed: Tensor) -> MlpActivations:
        """The block's output is not needed, so the last matmul is spared unless a norm reads it."""
        between = self.state.buffer("middle", *hidden.shape)
        before_first = self._write(0, Input(_rows(mixed)), hidden, between)
        middle, gates = self._gates(between)
        return MlpActivations(middle, gates, (before_first, self._before_norm(1, gates)))

    def _mlp_backward(self, mlp_saved: MlpActivations, mixed: Tensor, grad: Tensor) -> Rows:
        """`grad` becomes the gradient in the residual stream before both additions. Returns that
        in `mixed`.
        """
        middle, gates = mlp_saved.middle, mlp_saved.gates
        back = self._write_backward(1, gates, mlp_saved, grad)
        gates_grad = self.gate_up.blank_gradient(len(back.data))
        rowwise_backward(self.gate, gates.rows, back, gates_grad, backend=self.state.backend)
        self._norm_backward(middle, self.gate_up.backward(middle, gates_grad), grad)
        return self._write_backward(0, Input(_rows(mixed)), mlp_saved, grad)

    def _gates(
        self, hidden: Tensor, memory: Memory | None = None, spare: Memory | None = None
    ) -> tuple[Input, Input]:
        """Return the inputs of the feed-forward network's two matmuls."""
        x = self.gate_up.with_operand(self._normed(hidden, 1), spare)
        gates = self.gate_up(x, memory or self.state.memory("wide product"))
        return x, self.down.with_operand(Input(gates, self.gate), spare)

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
        self, site: int, x: Input, stream: Tensor, out: Tensor, memory: Memory | None = None
    ) -> Tensor | None:
        """Write the residual stream plus a layer's output to `out`, which may be the stream.
        Returns the layer's output, if a norm came between.
        """
        frozen, norm = self._writer(site), self.output_norms[site]
        if norm is not None:
            before_norm = self._before_norm(site, x, memory)
            torch.add(stream, norm(before_norm).view(stream.shape), out=out)
            return before_norm
        if out is stream:
            frozen.finish(frozen(x), out, True)
        else:  # only a backward pass keeps the stream, and that has no tensor-train adapters
            rowwise("add", frozen(x), _rows(out), _rows(stream).data, backend=self.state.backend)
        return None

    def _write_backward(self, site: int, x: Input, mlp_saved: MlpActivations, grad: Tensor) -> Rows:
        frozen = self._writer(site)
        before_norm = mlp_saved.before_norms[site]
        backend = self.state.backend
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


class _Norm(Function):
    """torch's own operations would hold several copies of a long answer's states."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, gain: Tensor, eps: float, backend: str) -> Tensor:
        ctx.eps, ctx.backend = eps, backend
        ctx.save_for_backward(x, gain)
        out = torch.empty_like(x)
        rowwise("rms_norm", Rows(x.flatten(0, -2)), Rows(out.flatten(0, -2)), gain, eps, backend)
        return out

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None, None]:
        x, gain = ctx.saved_tensors
        out = torch.empty_like(x)
        inputs, above, below = (Rows(t.contiguous().flatten(0, -2)) for t in (x, grads[0], out))
        rowwise_backward("rms_norm", inputs, above, below, gain, ctx.eps, backend=ctx.backend)
        return out, None, None, None


def rms_norm(x: Tensor, gain: Tensor, eps: float, backend: str) -> Tensor:
    """Norm along the last axis, in fp32. Autograd can go through this to x."""
    out: Tensor = _Norm.apply(x.contiguous(), gain.detach(), eps, backend)  # type: ignore[no-untyped-call]
    return out


class FusedStack(Stack):
    def __init__(self, structure: Structure, freeze: Freeze, state: PassState) -> None:
        super().__init__(structure.blocks, state)
        self.trunk = structure.trunk
        self.fused = [FusedBlock(b, freeze, state, b is self.blocks[-1]) for b in self.blocks]
        # Gemma 3 rotates by other angles in blocks with a window. The rest need no such argument.
        by_kind = "layer_type" in inspect.signature(self.trunk.rotary_emb.forward).parameters
        kinds = self.trunk.config.layer_types if by_kind else None
        self._kinds = [(kinds[at],) if kinds else () for at in range(len(self.blocks))]
        self._rotations: dict[tuple[str, ...], Rotation] = {}
        self._keeps_all = False

    def enter(self, inputs: Inputs) -> Tensor:
        hidden: Tensor = self.trunk.embed_tokens(inputs["input_ids"])
        for kind in dict.fromkeys(self._kinds):
            cos, sin = self.trunk.rotary_emb(hidden, inputs["position_ids"], *kind)
            self._rotations[kind] = cos[0], sin[0]
        return hidden

    def fix_rotations(self) -> None:
        """Move this pass's angles to where a graph can find them."""
        for kind, angles in self._rotations.items():
            cos, sin = self.state.fixed(f"angles {kind}", torch.stack(angles))
            self._rotations[kind] = cos, sin

    def _rotation(self, index: int) -> Rotation:
        return self._rotations[self._kinds[index]]

    def forward(self, index: int, hidden: Tensor) -> Tensor:
        return self.fused[index].forward(hidden, self._rotation(index))

    def leave(self, hidden: Tensor) -> Tensor:
        block = self.fused[-1]
        gain = gain_of(self.trunk.norm, block.gemma)
        return rms_norm(hidden, gain, block.eps, self.state.backend)

    def backward(self, index: int, hidden: Tensor, grad: Tensor, needs_input_grad: bool) -> Tensor:
        return self.fused[index].backward(hidden, self._rotation(index), grad, needs_input_grad)

    def saved_bytes(self, room: int) -> int | None:
        tokens = len(self.state.batch.tokens)
        if len(self.state.tiles(tokens)) > 1:
            return None
        least, most = (max(b.saved_bytes(tokens, a) for b in self.fused) for a in (False, True))
        self._keeps_all = most <= room
        return most if self._keeps_all else least

    def forward_saving(
        self, index: int, hidden: Tensor, memory: Memory
    ) -> tuple[Tensor, BackwardFn]:
        block, rotation = self.fused[index], self._rotation(index)
        hidden, kept = block.forward_saving(hidden, rotation, memory, self._keeps_all)
        return hidden, partial(block.backward, kept, rotation)

    def forget(self) -> None:
        self._rotations = {}

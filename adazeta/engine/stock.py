"""A model's own blocks on the engine: with our linear layers and packed attention swapped in.

Only the trunk's code knows a block's arguments, such as masks and rotary angles. So the trunk runs
with its blocks skipped: once to record their arguments, and once more for what follows them.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function
from transformers import AttentionInterface, Cache

from adazeta.engine.linear import FrozenLinear, Input
from adazeta.engine.stack import BackwardFn, Inputs, Stack
from adazeta.engine.state import Memory, PassState, Tape
from adazeta.errors import Unsupported
from adazeta.kernels.layout import AttentionRule, Heads, Rows
from adazeta.models.families.base import Parts
from adazeta.ops.attention import attention, attention_backward
from adazeta.ops.rowwise import rowwise

_ATTENTION = "adazeta_packed"

_HIDDEN = "hidden_states"

UNTILED = 2  # so many tiles fit a pass's budget together, so a recurrent layer takes them as one


class Proxy(nn.Module):
    """Takes a module's place during a pass, and passes reads of attributes on to that module."""

    taped_width = 0  # of what it notes on a block's tape, for each token

    def __init__(self, original: nn.Module) -> None:
        super().__init__()
        vars(self)["original"] = original  # not as a child

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["original"], name)


class InOwnType(Proxy):
    """Runs a module whose 16-bit weights are too large to widen, and widens its output."""

    def __init__(self, original: nn.Module, dtype: torch.dtype) -> None:
        super().__init__(original)
        self.dtype = dtype

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        def cast(value: Any, dtype: torch.dtype) -> Any:
            if isinstance(value, tuple):
                return tuple(cast(each, dtype) for each in value)
            is_float = isinstance(value, Tensor) and value.is_floating_point()
            return value.to(dtype) if is_float else value

        named = {name: cast(value, self.dtype) for name, value in kwargs.items()}
        return cast(self.original(*cast(args, self.dtype), **named), torch.float32)


def _as_rows(x: Tensor) -> Rows:
    return Rows(x.float().contiguous().view(-1, x.shape[-1]))


def _linear(x: Tensor, frozen: FrozenLinear) -> Tensor:
    out = x.new_empty(*x.shape[:-1], frozen.matmul.outputs, dtype=torch.float32)
    frozen.finish(frozen(Input(_as_rows(x))), out, accumulate=False)
    return out


class _Linear(Function):
    """A frozen layer under autograd. Its LoRA's gradients go straight to where they are summed."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, layer: LaneLinear, anchor: Tensor | None) -> Tensor:
        ctx.frozen, ctx.shape = layer.frozen, x.shape
        ctx.save_for_backward(None if anchor is None else x)
        return layer.compute(x)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, None, None]:
        frozen, (x,), above = ctx.frozen, ctx.saved_tensors, _as_rows(grads[0])
        backend = frozen.state.backend
        grad = rowwise("copy", above, frozen.blank_gradient(len(above.data)), backend=backend)
        inputs = grad if x is None else _as_rows(x)  # only a LoRA reads them
        back = frozen.backward(Input(inputs), grad, needs_input_grad=ctx.needs_input_grad[0])
        if back is None:
            return None, None, None
        out = above.data.new_empty(ctx.shape)
        rowwise("copy", back, _as_rows(out), backend=backend)
        return out, None, None


class LaneLinear(Proxy):
    """Stands in for one linear layer and its adapter. The leading axis runs over lanes first."""

    def __init__(self, frozen: FrozenLinear) -> None:
        super().__init__(frozen.layers[0])
        self.frozen = frozen
        outputs = frozen.matmul.outputs  # a narrowing layer spares the most work for its bytes
        self.taped_width = outputs if outputs < frozen.inputs else 0

    def compute(self, x: Tensor) -> Tensor:
        product = partial(_linear, x, self.frozen)
        return self.frozen.state.taped(self, product) if self.taped_width else product()

    @property
    def weight(self) -> Tensor:
        """T5 casts a layer's input to its weight's type, and that input is to stay fp32."""
        weight: Tensor = self.original.weight
        return weight if weight.dtype == torch.float32 else weight.new_empty(0, dtype=torch.float32)

    def forward(self, x: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return self.compute(x)
        anchor = self.frozen.state.anchor if self.frozen.has_loras else None
        out: Tensor = _Linear.apply(x, self, anchor)  # type: ignore[no-untyped-call]
        return out


def _attend(
    heads: Heads, sinks: Tensor | None, rule: AttentionRule, backend: str
) -> tuple[Tensor, Tensor]:
    """Return attention's result and its log-sums. A head's sink is one more score, with no value,
    so it only adds to the softmax's denominator.
    """
    log_sums = heads[0].new_empty(heads[0].shape[:3], dtype=torch.float32)
    mixed = attention(heads, rule, None, log_sums, backend)
    if sinks is None:
        return mixed, log_sums
    with_sinks = torch.logaddexp2(log_sums, sinks[:, None] / math.log(2))
    return mixed.mul_((log_sums - with_sinks).exp2_().mT[..., None]), with_sinks


class _Attention(Function):
    @staticmethod
    def forward(
        ctx: Any,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        sinks: Tensor | None,
        rule: AttentionRule,
        backend: str,
    ) -> Tensor:
        mixed, log_sums = _attend((q, k, v), sinks, rule, backend)
        ctx.rule, ctx.backend = rule, backend
        ctx.save_for_backward(q, k, v, mixed, log_sums)
        return mixed

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        q, k, v, mixed, log_sums = ctx.saved_tensors
        out = q.new_empty(q.shape), k.new_empty(k.shape), v.new_empty(v.shape)
        grad = grads[0].contiguous()
        attention_backward((q, k, v), ctx.rule, mixed, log_sums, grad, out, ctx.backend)
        return *out, None, None, None


def _window(module: Any, options: dict[str, Any]) -> int:
    """Some families leave their window to the mask, which packed rows do not have."""
    if "sliding_window" in options:
        return options["sliding_window"] or 0
    config = getattr(module, "config", None)
    kinds = getattr(config, "layer_types", None)
    if kinds and kinds[module.layer_idx] == "full_attention":
        return 0
    if getattr(config, "attention_chunk_size", None):
        raise Unsupported("its attention is in chunks")
    return getattr(config, "sliding_window", None) or 0


def packed_attention(
    module: Any, q: Tensor, k: Tensor, v: Tensor, mask: Any, *, adazeta: PassState, **options: Any
) -> tuple[Tensor, None]:
    """Compute attention for transformers' attention interface. It keeps to the segments of the
    pass's batch.
    """
    scale, window = options.get("scaling"), _window(module, options)
    causal, sinks = getattr(module, "is_causal", True), options.pop("s_aux", None)
    more = [n for n, value in options.items() if isinstance(value, Tensor) and n != "position_ids"]
    if mask is not None or more or (window and not causal):
        raise Unsupported("its attention has a mask or a bias of its own")
    rule = AttentionRule(
        adazeta.batch.segments,
        causal,
        q.shape[-1] ** -0.5 if scale is None else scale,
        window,
        options.get("softcap") or 0.0,
        adazeta.rough,
        adazeta.flash,
    )
    heads = q, *adazeta.attended(k, v)

    if not torch.is_grad_enabled():
        if sinks is None:  # only they need the log-sums
            return attention(heads, rule, backend=adazeta.backend).to(q.dtype), None
        return _attend(heads, sinks, rule, adazeta.backend)[0].to(q.dtype), None
    wide = (each.float() for each in heads)
    mixed = _Attention.apply(*wide, sinks, rule, adazeta.backend)  # type: ignore[no-untyped-call]
    return mixed.to(q.dtype), None


@dataclass(frozen=True)
class _Returned:
    """Stands for what a block returns beside its output, such as T5's position bias."""

    index: int
    position: int


@dataclass(frozen=True)
class _BlockCall:
    """A block's arguments, but for its input, which comes first or by name."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    by_name: bool

    @property
    def values(self) -> list[Any]:
        return [*self.args, *self.kwargs.values()]


def _is_shared(value: object) -> bool:
    """A mapping in which blocks leave things for later ones, as Gemma 4 does keys and values."""
    return isinstance(value, MutableMapping) and not value


def _floats(value: Any) -> list[Tensor]:
    parts = value if isinstance(value, tuple | list) else [value]
    return [part for part in parts if isinstance(part, Tensor) and part.is_floating_point()]


def _as_leaves(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return type(value)(map(_as_leaves, value))
    return value.detach().requires_grad_() if _floats(value) else value


def _taped_widths(module: nn.Module) -> list[int]:
    own = [module.taped_width] if isinstance(module, Proxy) else []
    inside = module.original if isinstance(module, Proxy) else module
    return own + [width for child in inside.children() for width in _taped_widths(child)]


class StockStack(Stack):
    def __init__(
        self,
        trunk: nn.Module,
        blocks: nn.ModuleList,
        returns: Mapping[nn.Module, int | None],
        state: PassState,
        parts: Parts | None = None,
    ) -> None:
        """`returns` has the length of the tuple that each block returns, or None for a tensor.
        With `parts` the family's code has been read, and some of its modules are fused.
        """
        self._parts = parts
        super().__init__(blocks, state)
        self.trunk: Any = trunk
        self._all, self._returns = list(blocks), returns
        self.forget()

    def forget(self) -> None:
        self._calls: list[_BlockCall] = []
        self._inputs: Inputs = {}
        self._awaited: set[_Returned] = set()
        self._shared: dict[Any, Any] = {}  # by a _Returned, or by its key in the shared mapping

    @contextlib.contextmanager
    def _skipping_blocks(self, instead: Any) -> Iterator[None]:
        with contextlib.ExitStack() as undo:
            for block in self._all:
                own = vars(block)
                if "forward" in own:
                    undo.callback(own.update, forward=own["forward"])
                else:
                    undo.callback(own.pop, "forward")
                own["forward"] = partial(instead, block)
            yield

    def _as_returned(self, block: nn.Module, index: int, hidden: Tensor) -> Any:
        if (count := self._returns[block]) is None:
            return hidden
        return hidden, *(_Returned(index, position) for position in range(1, count))

    def enter(self, inputs: Inputs) -> Tensor:
        self.forget()
        self._inputs, self.blocks, given = inputs, [], list[Tensor]()

        def note(block: nn.Module, *args: Any, **kwargs: Any) -> Any:
            given.append(args[0] if args else kwargs.pop(_HIDDEN))
            self.blocks.append(block)
            self._calls.append(_BlockCall(args[1:], kwargs, by_name=not args))
            return self._as_returned(block, len(given) - 1, given[-1])

        with self._skipping_blocks(note):
            self.trunk(**inputs)
        if len({(hidden.data_ptr(), hidden.shape) for hidden in given}) > 1:
            raise Unsupported("it changes its hidden states between its blocks")
        values = [value for call in self._calls for value in call.values]
        self._awaited = {value for value in values if isinstance(value, _Returned)}
        self.shares_state = bool(self._awaited) or any(map(_is_shared, values))
        return given[0]

    def _call(self, index: int, hidden: Tensor) -> tuple[Tensor, dict[Any, Any]]:
        """The block's output, and what it hands on."""
        call = self._calls[index]
        shared = {k: v for k, v in self._shared.items() if not isinstance(k, _Returned)}

        def filled_in(value: Any) -> Any:
            if isinstance(value, _Returned):
                return self._shared[value]
            if isinstance(value, Cache):  # a block that ran again would add to it again
                return None
            return shared if _is_shared(value) else value

        args = [filled_in(value) for value in call.args]
        kwargs = {name: filled_in(value) for name, value in call.kwargs.items()}
        if call.by_name:
            output = self.blocks[index](**kwargs, **{_HIDDEN: hidden})
        else:
            output = self.blocks[index](hidden, *args, **kwargs)
        shared_out = {
            key: value for key, value in shared.items() if value is not self._shared.get(key)
        }
        shared_out |= {each: output[each.position] for each in self._awaited if each.index == index}
        return output if isinstance(output, Tensor) else output[0], shared_out

    def forward(self, index: int, hidden: Tensor) -> Tensor:
        hidden, shared_out = self._call(index, hidden)
        for key, value in shared_out.items():
            # If the block is run again, later ones may have left gradients with the first value.
            self._shared.setdefault(key, _as_leaves(value))
        return hidden

    def leave(self, hidden: Tensor) -> Tensor:
        if self._parts:
            normed: Tensor = getattr(self.trunk, self._parts.last_norm)(hidden)
            return normed
        with self._skipping_blocks(lambda block, *_, **__: self._as_returned(block, 0, hidden)):
            output: Tensor = self.trunk(**self._inputs)[0]
        return output

    def backward(self, index: int, hidden: Tensor, grad: Tensor, needs_input_grad: bool) -> Tensor:
        """A vector-Jacobian product of this block alone. Its graph is freed on the way."""
        leaf = hidden.detach().requires_grad_(needs_input_grad)
        with torch.enable_grad():
            output, shared_out = self._call(index, leaf.clone())  # a block may write to its input
        pairs: list[tuple[Tensor, Tensor | None]] = [(output, grad)]
        for key, value in shared_out.items():
            earlier = _floats(self._shared.pop(key))
            pairs += [(new, old.grad) for new, old in zip(_floats(value), earlier, strict=True)]
        flowing = [(out, above) for out, above in pairs if out.requires_grad and above is not None]
        # Among the trunk's inputs, an encoder's states may ask for their gradient.
        given = [leaf, self.state.anchor, *self._shared.values(), *self._inputs.values()]
        leaves = [tensor for value in given for tensor in _floats(value) if tensor.requires_grad]
        if flowing:
            outputs, grads = zip(*flowing, strict=True)
            torch.autograd.backward(outputs, grads, inputs=leaves)
        return grad if leaf.grad is None else leaf.grad

    def saved_bytes(self, room: int) -> int | None:
        tokens = len(self.state.batch.tokens)
        if self._parts is None or len(self.state.tiles(tokens)) > UNTILED:
            return None
        widths = [self.trunk.config.hidden_size, *max(map(_taped_widths, self.blocks), key=sum)]
        return sum(4 * tokens * width + 16 for width in widths)  # each may need aligning

    def forward_saving(
        self, index: int, hidden: Tensor, memory: Memory
    ) -> tuple[Tensor, BackwardFn]:
        entering, tape = memory(hidden.shape, hidden.dtype).copy_(hidden), Tape(memory)

        def with_the_tape(work: Callable[..., Tensor], *arguments: Any) -> Tensor:
            self.state.tape = tape
            try:
                return work(index, *arguments)
            finally:
                self.state.tape = None

        return with_the_tape(self.forward, hidden), partial(with_the_tape, self.backward, entering)


@contextlib.contextmanager
def using_packed_attention(config: Any) -> Iterator[None]:
    """Within this context, a model's attention keeps to the segments of the pass's batch."""
    AttentionInterface.register(_ATTENTION, packed_attention)
    implementation, config._attn_implementation = config._attn_implementation, _ATTENTION
    try:
        yield
    finally:
        config._attn_implementation = implementation

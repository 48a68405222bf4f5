"""A stack of the model's own blocks.

What a block is called with, such as masks and rotations, only the trunk's code knows. So the trunk
runs with its blocks skipped: once to note their arguments, and once more for what follows them.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Cache

from adazeta.engine.model.stack import Stack
from adazeta.engine.model.state import PassState
from adazeta.engine.model.trunk import Inputs
from adazeta.errors import Unsupported

_HIDDEN = "hidden_states"


@dataclass(frozen=True)
class _Returned:
    """Stands for what a block returns beside its output, such as T5's position bias."""

    index: int
    position: int


@dataclass(frozen=True)
class _Call:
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


class StockStack(Stack):
    def __init__(
        self,
        trunk: nn.Module,
        blocks: nn.ModuleList,
        returns: Mapping[nn.Module, int | None],
        state: PassState,
    ) -> None:
        """`returns` has the length of the tuple that each block returns, or None for a tensor."""
        super().__init__(blocks, state)
        self.trunk, self._all, self._returns = trunk, list(blocks), returns
        self.forget()

    def forget(self) -> None:
        self._calls: list[_Call] = []
        self._inputs: Inputs = {}
        self._awaited: set[_Returned] = set()
        self._handed: dict[Any, Any] = {}  # by a _Returned, or by its key in the shared mapping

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
            self._calls.append(_Call(args[1:], kwargs, by_name=not args))
            return self._as_returned(block, len(given) - 1, given[-1])

        with self._skipping_blocks(note):
            self.trunk(**inputs)
        if len({(hidden.data_ptr(), hidden.shape) for hidden in given}) > 1:
            raise Unsupported("it changes its hidden states between its blocks")
        values = [value for call in self._calls for value in call.values]
        self._awaited = {value for value in values if isinstance(value, _Returned)}
        self.hands_on = bool(self._awaited) or any(map(_is_shared, values))
        return given[0]

    def _call(self, index: int, hidden: Tensor) -> tuple[Tensor, dict[Any, Any]]:
        """The block's output, and what it hands on."""
        call = self._calls[index]
        shared = {k: v for k, v in self._handed.items() if not isinstance(k, _Returned)}

        def filled_in(value: Any) -> Any:
            if isinstance(value, _Returned):
                return self._handed[value]
            if isinstance(value, Cache):  # a block that ran again would add to it again
                return None
            return shared if _is_shared(value) else value

        args = [filled_in(value) for value in call.args]
        kwargs = {name: filled_in(value) for name, value in call.kwargs.items()}
        if call.by_name:
            output = self.blocks[index](**kwargs, **{_HIDDEN: hidden})
        else:
            output = self.blocks[index](hidden, *args, **kwargs)
        handed = {key: value for key, value in shared.items() if value is not self._handed.get(key)}
        handed |= {each: output[each.position] for each in self._awaited if each.index == index}
        return output if isinstance(output, Tensor) else output[0], handed

    def forward(self, index: int, hidden: Tensor) -> Tensor:
        hidden, handed = self._call(index, hidden)
        for key, value in handed.items():
            # If the block is run again, later ones may have left gradients with the first value.
            self._handed.setdefault(key, _as_leaves(value))
        return hidden

    def leave(self, hidden: Tensor) -> Tensor:
        with self._skipping_blocks(lambda block, *_, **__: self._as_returned(block, 0, hidden)):
            output: Tensor = self.trunk(**self._inputs)[0]
        return output

    def backward(self, index: int, hidden: Tensor, grad: Tensor, goes_on: bool) -> Tensor:
        """A vector-Jacobian product of this block alone. Its graph is freed on the way."""
        leaf = hidden.detach().requires_grad_(goes_on)
        with torch.enable_grad():
            output, handed = self._call(index, leaf.clone())  # a block may write to its input
        pairs: list[tuple[Tensor, Tensor | None]] = [(output, grad)]
        for key, value in handed.items():
            earlier = _floats(self._handed.pop(key))
            pairs += [(new, old.grad) for new, old in zip(_floats(value), earlier, strict=True)]
        flowing = [(out, above) for out, above in pairs if out.requires_grad and above is not None]
        # Among the trunk's inputs, an encoder's states may ask for their gradient.
        given = [leaf, self.state.anchor, *self._handed.values(), *self._inputs.values()]
        leaves = [tensor for value in given for tensor in _floats(value) if tensor.requires_grad]
        if flowing:
            outputs, grads = zip(*flowing, strict=True)
            torch.autograd.backward(outputs, grads, inputs=leaves)
        return grad if leaf.grad is None else leaf.grad

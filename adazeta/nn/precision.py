"""fp32 arithmetic on a 16-bit model's own weights, for the length of an optimizer's step.

A step depends on the difference of two losses, which is smaller than 16-bit rounding. The engine
has its own remedy. This is the one for a closure, which calls the model as it is.
"""

from __future__ import annotations

import contextlib
import functools
import logging
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from adazeta.models.quantized import packed_product, packed_weight
from adazeta.models.structure import linear_shape
from adazeta.ops.matmul import MATMULS, exact

logger = logging.getLogger(__name__)
Result = TypeVar("Result")

_LARGEST_COPY = 1 << 22  # numbers in a weight that may be widened whole
_IN_FP32 = "Load the model in fp32"

# An optimizer is given tensors. These are the models that they may belong to.
_MODELS: weakref.WeakSet[nn.Module] = weakref.WeakSet()


def watch(model: nn.Module) -> None:
    """Register a model, so that an optimizer that trains its tensors can find it."""
    _MODELS.add(model)


def _is_narrow(tensor: object) -> bool:
    return isinstance(tensor, Tensor) and tensor.is_floating_point() and tensor.itemsize < 4


def _widened_inputs(module: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(x.float() if _is_narrow(x) else x for x in inputs)


class Widening:
    """Belongs to one optimizer, and warns at most once."""

    def __init__(self) -> None:
        self._warned = self._given_up = False
        self._narrow_inputs = 0

    def _warn(self, cause: str, way_out: str = _IN_FP32) -> None:
        if not self._warned:
            self._warned = True
            logger.warning(
                "The projected gradients will be noisy, since %s. %s, or raise eps.", cause, way_out
            )

    def _linear(self, layer: Any, x: Tensor) -> Tensor:
        self._narrow_inputs += _is_narrow(x)
        if packed := packed_weight(layer):
            y = packed_product(x.float(), packed)
        else:
            weight = layer.weight if isinstance(layer, nn.Linear) else layer.weight.t()
            rows = x.float().reshape(-1, x.shape[-1]).contiguous()
            y = rows.new_empty(len(rows), len(weight))
            with torch.autocast(x.device.type, enabled=False):
                y = MATMULS[exact(x.device, "auto")]([weight])(rows, y) if len(rows) else y
            y = y.view(*x.shape[:-1], len(weight))
        if torch.is_autocast_enabled(x.device.type):
            self._warn("the model runs under autocast", "Turn autocast off")
        return y if layer.bias is None else y + layer.bias

    def _widen(self, module: nn.Module, trained: set[Tensor], undo: contextlib.ExitStack) -> None:
        own = [t for t in module.parameters(recurse=False) if _is_narrow(t)]
        is_linear = type(module).__name__ in ("Linear", "Conv1D") and linear_shape(module) and own
        if packed_weight(module) or is_linear:
            vars(module)["forward"] = functools.partial(self._linear, module)
            undo.callback(vars(module).pop, "forward")
        elif isinstance(module, nn.Embedding) and own:
            hook = module.register_forward_hook(lambda _, args, y: y.float(), prepend=True)
            undo.enter_context(hook)
        elif own:
            undo.enter_context(module.register_forward_pre_hook(_widened_inputs))
            for tensor in (tensor for tensor in own if tensor not in trained):
                undo.callback(setattr, tensor, "data", tensor.data)
                tensor.data = tensor.data.float()

    def _obstacle(self, modules: Sequence[nn.Module]) -> str | None:
        for module in modules:
            own = [t for t in module.parameters(recurse=False) if _is_narrow(t)]
            if own and "forward" in vars(module):
                return "its 16-bit layers are wrapped, as offloaded ones are"
            handled = linear_shape(module) or isinstance(module, nn.Embedding)
            if not handled and any(tensor.numel() > _LARGEST_COPY for tensor in own):
                return f"the 16-bit weights of {type(module).__name__} are too large to widen"
        return None

    @contextlib.contextmanager
    def _applied(self, modules: Sequence[nn.Module], trained: set[Tensor]) -> Iterator[None]:
        with contextlib.ExitStack() as undo:
            for module in modules:
                self._widen(module, trained, undo)
            yield

    def run(self, work: Callable[[], Result], tensors: Sequence[Tensor], calls: int) -> Result:
        """`work` makes that many `calls` of a closure, and changes nothing if it raises."""
        trained = set(tensors)
        owners = [model for model in _MODELS if not trained.isdisjoint(model.parameters())]
        modules = list(dict.fromkeys(module for model in owners for module in model.modules()))
        if any(map(_is_narrow, tensors)):
            self._warn("the trained tensors are 16-bit", "Keep those in fp32")
            return work()
        if self._given_up or not any(_is_narrow(t) for model in owners for t in model.parameters()):
            return work()
        if not (obstacle := self._obstacle(modules)):
            try:
                self._narrow_inputs = 0
                with self._applied(modules, trained):
                    result = work()
                if self._narrow_inputs > 3 * calls:  # more than its first layers
                    self._warn("the model casts its activations back to 16 bits")
                return result
            except RuntimeError as error:
                if "dtype" not in str(error) and "type" not in str(error).split():
                    raise
                obstacle = "the closure does not take the model's outputs in fp32"
        self._given_up = True
        self._warn(obstacle)
        return work()

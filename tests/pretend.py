"""A second device, pretended: its tensors lie on the CPU, and their storage carries a mark.

As on a real one, an operation on tensors of both devices raises. Each time that the host has to
read from the device, or to wait for it, the place in the package is noted.
"""

import sys

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

DEVICE = torch.device("mps", 0)  # it gets the reference ops, and no call to CUDA's runtime
_READS = {"item", "tolist", "numpy", "cpu", "__bool__", "__float__", "__int__", "__index__"}
_WAITS = {"nonzero", "equal", "allclose", "unique", "masked_select", "__format__", "__contains__"}
_CROSSES = {"to", "copy_", "type_as", "_has_compatible_shallow_copy_type", "__set__", "view_as"}
_INDEXES = {"__getitem__", "__setitem__"}


def _leaves(value):
    if isinstance(value, list | tuple):
        return [leaf for each in value for leaf in _leaves(each)]
    return [value]


def _is_marked(value):
    return (
        isinstance(value, Tensor)
        and not value.is_meta
        and hasattr(value.untyped_storage(), "pretended")
    )


def _names_it(value):
    return isinstance(value, torch.device | str) and str(value) in ("mps", "mps:0")


def _caller():
    frame = sys._getframe()
    while frame and not frame.f_globals["__name__"].startswith("adazeta."):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}.{frame.f_code.co_name}" if frame else "the test"


class PretendDevice(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.reads, self._in_backward = [], False

    def _backward(self, outputs, grad_tensors, inputs, **_):
        """autograd makes its own tensors where they really are, so none is taken for the host's."""
        self._in_backward = True
        with self:
            torch.autograd.graph._engine_run_backward(
                tuple(outputs), tuple(grad_tensors), False, False, tuple(inputs), True, True
            )
        self._in_backward = False
        for leaf in inputs:
            if leaf.grad is not None:
                leaf.grad.untyped_storage().pretended = True

    def _moved(self, tensor, args, kwargs):
        """What `to` does, where it names a device."""
        wanted = [*args, *kwargs.values()]
        dtypes = [w.dtype if isinstance(w, Tensor) else w for w in wanted]
        dtype = next((each for each in dtypes if isinstance(each, torch.dtype)), tensor.dtype)
        onto = any(_names_it(each) or _is_marked(each) for each in wanted)
        crosses = onto != _is_marked(tensor)
        moved = tensor.to(dtype, copy=crosses or kwargs.get("copy", False))
        if onto:
            moved.untyped_storage().pretended = True
        elif crosses:
            self.reads.append(_caller())
        return moved

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        leaves = _leaves((args, *kwargs.values()))
        if self._in_backward:
            for tensor in (x for x in leaves if isinstance(x, Tensor) and not x.is_meta):
                tensor.untyped_storage().pretended = True
        elif func is torch.autograd.backward and kwargs.get("inputs"):
            return self._backward(*args, **kwargs)
        marked = any(map(_is_marked, leaves))
        if name == "__get__" and marked and func.__self__.__name__ in ("device", "is_cpu"):
            return DEVICE if func.__self__.__name__ == "device" else False
        if func in (torch.device, torch._C._nn._parse_to):
            return func(*args, **kwargs)
        if name == "to" and any(isinstance(x, Tensor | str | torch.device) for x in leaves[1:]):
            return self._moved(args[0], args[1:], kwargs)
        if name == "cpu":
            return self._moved(args[0], (), {})

        tensors = [x for x in leaves if isinstance(x, Tensor)]
        hosts = [x for x in tensors if x.dim() and not _is_marked(x) and not x.is_meta]
        if name in _INDEXES:  # an index may come from the host, and a mask's size must go there
            is_index = [x for x in _leaves(args[1]) if isinstance(x, Tensor)]
            hosts = [x for x in hosts if not any(x is index for index in is_index)]
            if name == "__getitem__" and any(
                _is_marked(x) and x.dtype == torch.bool for x in is_index
            ):
                self.reads.append(_caller())
        if marked and hosts and name not in _CROSSES:
            raise RuntimeError(f"{name} mixes devices, in {_caller()}")
        if marked and (name in _READS | _WAITS or (name == "copy_" and not _is_marked(args[0]))):
            self.reads.append(_caller())

        named = kwargs.get("device")
        lands_on_it = marked if named is None else _names_it(named)
        result = func(*args, **kwargs | ({"device": "cpu"} if _names_it(named) else {}))
        if name in ("tensor", "as_tensor") and lands_on_it and not marked:
            result = result.clone()
        for each in _leaves(result):
            if lands_on_it and isinstance(each, Tensor) and name != "copy_" and not each.is_meta:
                each.untyped_storage().pretended = True
        return result

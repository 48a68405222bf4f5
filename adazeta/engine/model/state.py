"""What the swapped-in modules share during a pass: the batch, the lanes' weights and buffers."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from adazeta.engine.batch.packing import Packed
from adazeta.kernels.layout import AdapterWeights, Draw, TensorTable
from adazeta.nn.tt import FusedTTAdapter
from adazeta.ops.noise import Probes, noise
from adazeta.runtime.memory import HeapWatch, trim_heap

_SPARE, _NEARLY_FULL = 9 / 8, 3 / 2


class Lanes:
    """A copy of the trained weights for each probe: all the plus signs, then all the minus."""

    def __init__(self, tables: Sequence[TensorTable], count: int) -> None:
        self.tables, self.count = list(tables), count
        # One buffer for all tables, so that every tensor has the same stride between lanes.
        device, sizes = tables[0].device, [table.numel for table in tables]
        self._flat = torch.empty(count, sum(sizes), dtype=torch.float32, device=device)
        self._parts = self._flat.split_with_sizes(sizes, 1)
        self._views = {
            tensor.data_ptr(): view
            for table, part in zip(tables, self._parts, strict=True)
            for tensor, view in zip(table.tensors, table.views(part), strict=True)
        }
        self._adapters: dict[nn.Module, AdapterWeights] = {}

    def fill(self, probes: Probes, backend: str) -> None:
        steps = torch.tensor([probes.eps, -probes.eps]).repeat_interleave(self.count // 2)[:, None]
        for table, part in zip(self.tables, self._parts, strict=True):
            noise(
                table,
                steps,
                Draw(probes.seed, probes.step, probes.first),
                out=part,
                backend=backend,
            )

    def of(self, parameter: Tensor) -> Tensor:
        """[lanes, *shape]"""
        return self._views[parameter.data_ptr()]

    def adapter(self, module: FusedTTAdapter) -> AdapterWeights:
        if module not in self._adapters:
            views = [self.of(tensor) for tensor in module.tensors()]
            self._adapters[module] = AdapterWeights(views, self.count)
        return self._adapters[module]


class Tap:
    """Watches or changes a pass."""

    def attended(self, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The keys and values that a block attends to, given those of the pass's tokens."""
        return k, v

    def adapted(self, lora: nn.Module, inputs: Tensor) -> None:
        """A LoRA has read `inputs`, [tokens, in], which last only until the next layer runs."""


class PassState:
    batch: Packed
    tap: Tap
    trim: bool  # whether a fused last block drops the tokens that are not read
    trimmed: bool  # whether it has dropped them by now

    def __init__(self, device: torch.device, backend: str) -> None:
        self.device, self.backend = device, backend
        self.lanes: Lanes | None = None  # None: one lane, at the weights themselves
        self._buffers: dict[str, Tensor] = {}
        self._room = 1.0
        self.narrow = False  # whether the frozen matmuls round their inputs to 16 bits
        self.attentions = 0  # how often the pass has gone through packed attention
        self.trims_heap = False  # before each pass, for layers that cannot use the buffers
        self._heap = HeapWatch()
        # After each matmul the caches are cold, and making a view again costs 100 microseconds.
        self._views: dict[object, Tensor] = {}

    def begin(self, batch: Packed, tap: Tap | None, trim: bool, room: float) -> None:
        """`room` is the budget over this pass's size."""
        self.batch, self.tap, self.trim = batch, tap or Tap(), trim
        # A regrown buffer leaves a hole in the heap, so a nearly full pass provides for a full one.
        self._room = room if 1 < room <= _NEARLY_FULL else 1.0
        self._views.clear()
        self.attentions, self.trimmed = 0, False
        if self.trims_heap:
            trim_heap()
        elif self.device.type == "cpu":
            self._heap.before_pass()

    @property
    def rough(self) -> bool:
        """Whether attention may round as the matmuls do: no difference of lanes depends on it."""
        return self.narrow and self.lanes is None

    def release(self) -> None:
        self._buffers.clear()
        self._views.clear()

    def weight(self, parameter: Tensor) -> Tensor:
        """A trained parameter as [lanes, *shape]."""
        return parameter[None] if self.lanes is None else self.lanes.of(parameter)

    def adapter(self, module: FusedTTAdapter) -> AdapterWeights:
        return module.weights() if self.lanes is None else self.lanes.adapter(module)

    def buffer(self, name: str, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Memory that lasts until the next request by that name. Fresh pages cost a fault each."""
        key = name, shape, dtype
        if key not in self._views:
            size = math.prod(shape) * dtype.itemsize
            if name not in self._buffers or len(self._buffers[name]) < int(size * self._room):
                self._views.clear()
                self._buffers.pop(name, None)
                capacity = math.ceil(size * max(self._room, _SPARE))
                self._buffers[name] = torch.empty(capacity, dtype=torch.uint8, device=self.device)
            self._views[key] = self._buffers[name][:size].view(dtype).view(shape)
        return self._views[key]

"""What the engine's layers share during a pass: the batch, the adapters' weights and buffers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Protocol

import torch
from torch import Tensor, nn

from adazeta.engine.batch import Packed
from adazeta.engine.graphs import Graphs
from adazeta.kernels.layout import AdapterWeights, Draw, LowRank, Runs, TensorTable
from adazeta.models.streaming import Streamer
from adazeta.nn.inject import LowRankAdapter
from adazeta.nn.linear_tt import LinearTT
from adazeta.nn.tt import FusedTTAdapter
from adazeta.ops.noise import Directions, Probes, noise
from adazeta.runtime.memory import HeapWatch, trim_heap

Pair = tuple[Tensor, Tensor]  # down and up

_SPARE, _NEARLY_FULL = 9 / 8, 3 / 2

# Gives a tensor of a shape and a type, with whatever its memory held.
Memory = Callable[[Sequence[int], torch.dtype], Tensor]


class TrainFactors:
    """Contracts linear tensor trains to the LoRAs that they equal, which the kernels take. Trains
    of one shape go together, so the calls do not grow with the blocks.
    """

    def __init__(self, model: nn.Module) -> None:
        by_shape: dict[object, list[LinearTT]] = defaultdict(list)
        for train in model.modules():
            if isinstance(train, LinearTT):
                by_shape[train.in_features, train.out_features, train.rank].append(train)
        self._groups = list(by_shape.values())
        self.forget()

    def forget(self) -> None:
        """When the cores may change."""
        self._factors: dict[LinearTT, Pair] = {}
        self._gradients: dict[LinearTT, Pair] = {}
        self._stacked_gradients: list[Pair] = []

    @staticmethod
    def _stacked_cores(group: list[LinearTT]) -> list[Tensor]:
        return [torch.stack(same).detach() for same in zip(*(t.cores for t in group), strict=True)]

    def factors(self, train: LinearTT) -> Pair:
        if not self._factors:
            for group in self._groups:
                downs, ups = group[0].factors(self._stacked_cores(group))
                self._factors |= zip(group, zip(downs, ups, strict=True), strict=True)
        return self._factors[train]

    def gradients(self, train: LinearTT) -> Pair:
        """Where those in its factors are summed."""
        if not self._gradients:
            for group in self._groups:
                downs, ups = (t.new_zeros(len(group), *t.shape) for t in self.factors(group[0]))
                self._stacked_gradients.append((downs, ups))
                self._gradients |= zip(group, zip(downs, ups, strict=True), strict=True)
        return self._gradients[train]

    def backward_to_cores(self, sums: Mapping[Tensor, Tensor]) -> None:
        """Add what has been summed in the factors to `sums`, which has a place for each core."""
        for group, gradients in zip(self._groups, self._stacked_gradients, strict=False):
            cores = [core.requires_grad_() for core in self._stacked_cores(group)]
            with torch.enable_grad():
                torch.autograd.backward(group[0].factors(cores), gradients, inputs=cores)
            for at, core in enumerate(cores):
                assert core.grad is not None
                torch._foreach_add_([sums[train.cores[at]] for train in group], core.grad.unbind())
        self.forget()


class Lanes:
    """A copy of the probed weights for each probe. Of two signs, all the plus come first."""

    def __init__(self, tables: Sequence[TensorTable], count: int) -> None:
        self.tables, self.count = list(tables), count
        self.are_mirrored = True  # and differ by less than a rounding; one-sided probes are large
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
        self.are_mirrored = True
        steps = torch.tensor([probes.eps, -probes.eps]).repeat_interleave(self.count // 2)[:, None]
        for table, part in zip(self.tables, self._parts, strict=True):
            noise(
                table,
                steps,
                Draw(probes.seed, probes.step, probes.first),
                out=part,
                backend=backend,
            )

    def fill_one_sided(self, directions: Directions, backend: str) -> None:
        self.are_mirrored = False
        for lane, query in enumerate(directions.queries):
            directions.write(query, [part[lane : lane + 1] for part in self._parts], backend)

    def of(self, parameter: Tensor) -> Tensor:
        """[lanes, *shape], or [1, *shape] if it is not probed."""
        return self._views.get(parameter.data_ptr(), parameter[None])

    def adapter(self, module: FusedTTAdapter) -> AdapterWeights:
        if module not in self._adapters:
            views = [self.of(tensor) for tensor in module.tensors()]
            self._adapters[module] = AdapterWeights(views, self.count)
        return self._adapters[module]


class KeyStore(Protocol):
    """The keys and values of tokens that earlier passes have read, and the recurrent layers' states
    after those.
    """

    @property
    def state_sources(self) -> Mapping[int, int]:
        """By the first token of a segment, the slot whose state it carries on."""

    @property
    def state_targets(self) -> Mapping[int, Sequence[int]]:
        """By the last token of a segment, the slots that are to get its final state."""

    def states(self, layer: int, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
        """Return a recurrent layer's states, each [slots, 1, *shape]."""

    def exchange(self, attention: int, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Take those of this pass's tokens, and give all that this attention attends to."""


@dataclass
class Tape:
    """Some outputs of a stock block's modules, so that computing it again can skip those."""

    memory: Memory
    outputs: dict[nn.Module, Tensor] = field(default_factory=dict)


class PassState:
    batch: Packed
    trim: bool  # whether a fused last block may drop the tokens that are not read
    trimmed: bool  # whether it has dropped them by now

    def __init__(self, device: torch.device, backend: str, trains: TrainFactors) -> None:
        self.device, self.backend, self.trains = device, backend, trains
        self.lanes: Lanes | None = None  # None: one lane, at the weights themselves
        self._buffers: dict[str, Tensor] = {}
        self.keys: KeyStore | None = None
        self.gradients: Mapping[Tensor, Tensor] = {}  # by trained tensor, where its gradient sums
        # Autograd reaches a LoRA through this, even where the layer's input has no gradient.
        self.anchor = torch.zeros((), device=device, requires_grad=True)
        self._room, self.tile = 1.0, 1
        self.narrow = False  # whether the frozen matmuls round their inputs to 16 bits
        self.integers = False  # whether they are multiplied in 8-bit integers
        self.libraries: Collection[str] = ()  # those that are faster than our kernels on this GPU
        self.flash = False  # whether this pass may take flash attention
        self.graphs = Graphs(device)
        self.streamer: Streamer | None = None
        self.attentions = 0  # how often the pass has gone through packed attention
        self.recurrences = 0  # and how often through a recurrent layer
        self.recurrent_tiles: list[tuple[int, Runs]] = []
        self.tape: Tape | None = None  # of the block that is running, if it keeps one
        self.trims_heap = False  # before each pass: a quantized model's user is short of memory
        self._heap = HeapWatch()
        # After each matmul the caches are cold, and making a view again costs 100 microseconds.
        self._views: dict[object, Tensor] = {}

    def fetch(self, module: nn.Module) -> None:
        """Make a block's weights or the head's usable, since they may be streamed."""
        if self.streamer:
            self.streamer.enter(module)

    def begin(
        self, batch: Packed, most_tokens: int, keys: KeyStore | None = None, trim: bool = True
    ) -> None:
        """`most_tokens`, times lanes, go through a matmul at a time."""
        self.batch, self.keys, self.trim, self.tile = batch, keys, trim, most_tokens
        room = most_tokens / (len(batch.tokens) * (self.lanes.count if self.lanes else 1))
        # A regrown buffer leaves a hole in the heap, so a nearly full pass provides for a full one.
        self._room = room if 1 < room <= _NEARLY_FULL and self.device.type == "cpu" else 1.0
        self.flash = "flash" in self.libraries and self.rough
        self._views.clear()
        self.attentions, self.recurrences, self.recurrent_tiles, self.trimmed = 0, 0, [], False
        if self.decodes:  # it allocates next to nothing
            return
        if self.trims_heap:
            trim_heap()
        elif self.device.type == "cpu":
            self._heap.before_pass()

    @property
    def decodes(self) -> bool:
        """Whether the pass has one new token of each sequence."""
        return self.keys is not None and bool(self.keys.state_sources)

    @property
    def rough(self) -> bool:
        """Whether attention may round as the matmuls do: no difference of lanes depends on it."""
        return self.narrow and self.lanes is None

    @property
    def all_in_integers(self) -> bool:
        """Whether the head and the experts may take integers too. They do not pair their lanes."""
        return self.integers and not (self.lanes and self.lanes.are_mirrored)

    def tiles(self, tokens: int) -> list[slice]:
        """Even runs of so many tokens. Lanes are not cut: their rows would not be contiguous."""
        count = 1 if self.lanes else -(-tokens // self.tile)
        return [slice(*ends) for ends in pairwise(tokens * i // count for i in range(count + 1))]

    def attended(self, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The keys and values that the pass's next attention reads, given its own tokens'."""
        self.attentions += 1
        return (k, v) if self.keys is None else self.keys.exchange(self.attentions - 1, k, v)

    def taped(self, module: nn.Module, compute: Callable[[], Tensor]) -> Tensor:
        """Compute a module's output and note it on the tape, or take it from there."""
        if self.tape is None:
            return compute()
        if module in self.tape.outputs:
            return self.tape.outputs[module].clone()
        output = compute()
        self.tape.outputs[module] = self.tape.memory(output.shape, output.dtype).copy_(output)
        return output

    def release(self) -> None:
        self.keys = None
        self.graphs.forget()
        self._buffers.clear()
        self._views.clear()

    def weight(self, parameter: Tensor) -> Tensor:
        """A trained parameter as [lanes, *shape]."""
        return parameter[None] if self.lanes is None else self.lanes.of(parameter)

    def low_rank(self, adapter: LowRankAdapter, column: int) -> LowRank:
        """Return an adapter as the kernels take it, in a pass with no lanes."""
        if isinstance(adapter, LinearTT):
            return LowRank(*self.trains.factors(adapter), 1.0, column)
        return LowRank(adapter.down, adapter.up, adapter.scale, column)

    def factor_gradients(self, adapter: LowRankAdapter) -> tuple[Tensor, Tensor]:
        if isinstance(adapter, LinearTT):
            return self.trains.gradients(adapter)
        return self.gradients[adapter.down], self.gradients[adapter.up]

    def lane_factors(self, adapter: LowRankAdapter) -> tuple[Tensor, Tensor, float]:
        """Each lane's `down` and `up`, and their scale."""
        if isinstance(adapter, LinearTT):
            return *adapter.factors([self.weight(core) for core in adapter.cores]), 1.0
        return self.weight(adapter.down), self.weight(adapter.up), adapter.scale

    def adapter(self, module: FusedTTAdapter) -> AdapterWeights:
        return module.weights() if self.lanes is None else self.lanes.adapter(module)

    def buffer(self, name: str, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Memory that lasts until the next request by that name. Fresh pages cost a fault each."""
        key = name, shape, dtype
        if key not in self._views:
            size = math.prod(shape) * dtype.itemsize
            if name not in self._buffers or len(self._buffers[name]) < int(size * self._room):
                self._views.clear()
                if self._buffers.pop(name, None) is not None:
                    self.graphs.forget()
                capacity = math.ceil(size * max(self._room, _SPARE))
                self._buffers[name] = torch.empty(capacity, dtype=torch.uint8, device=self.device)
            self._views[key] = self._buffers[name][:size].view(dtype).view(shape)
        return self._views[key]

    def buffers(self) -> list[Tensor]:
        return list(self._buffers.values())

    def fixed(self, name: str, values: Tensor) -> Tensor:
        """Copy them to the buffer of that name, where a graph can find them."""
        return self.buffer(name, *values.shape, dtype=values.dtype).copy_(values)

    def memory(self, name: str) -> Memory:
        return lambda shape, dtype: self.buffer(name, *shape, dtype=dtype)

"""A transformers model, made to run lanes.

Where its own blocks run, their linear layers and attention are swapped during a pass for ones that
know about lanes. The rest of its trunk runs as it is, in fp32.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import nn
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D

from adazeta.engine.engine import Engine
from adazeta.engine.layers.linear import FrozenLinear
from adazeta.engine.layers.stock_block import LaneLinear
from adazeta.engine.model.fused_stack import FusedStack
from adazeta.engine.model.stack import Stack
from adazeta.engine.model.stand_ins import InOwnType, experts_in_fp32
from adazeta.engine.model.state import Lanes, PassState
from adazeta.engine.model.stock_stack import StockStack
from adazeta.engine.model.tracing import Returns, Trace
from adazeta.engine.model.trains import Trains
from adazeta.engine.model.trunk import Trunk
from adazeta.nn.anatomy import Anatomy, is_experts, linear_layers, takes_one_expert_at_a_time
from adazeta.nn.quantized import ExpertStack, in_floats, packed_weight
from adazeta.nn.sites import device_of
from adazeta.nn.streaming import streamer_of
from adazeta.ops import matmul as matmuls
from adazeta.ops.quantized_matmul import INTEGER_MATMULS, PackedWeight, fastest_integers

# From the fastest: our own block; the model's on packed rows; the model's on padded rows.
Level = Literal["fused", "packed", "padded"]
DESCRIPTIONS = {"fused": "fused blocks", "packed": "stock blocks", "padded": "padded stock blocks"}


def is_swappable(layer: nn.Module) -> bool:
    """A subclass may do more than multiply."""
    return type(layer) in (nn.Linear, Conv1D) or packed_weight(layer) is not None


@dataclass(frozen=True)
class MatmulChoice:
    name: str | None = None  # such as "torch" or "torch+integer"; None for the fastest
    in_place: bool = False  # whether the weights must stay usable where they are
    integers: bool = False  # whether quantized weights may be multiplied in integers


class SwappedModel(Engine):
    def __init__(
        self,
        model: Any,
        anatomy: Anatomy,
        stock: Trace,
        level: Level,
        backend: str,
        choice: MatmulChoice,
    ) -> None:
        self.model, self.readout, self.level = model, stock.readout, level
        self.trunk, self.blocks = Trunk(anatomy), anatomy.blocks
        self.state = PassState(device_of(model), backend, Trains(model))
        self.state.streamer = streamer_of(model)
        self._swaps: list[tuple[nn.Module, str, nn.Module]] = []
        stacks = [anatomy.blocks, *([anatomy.encoder] if anatomy.encoder else [])]
        layers: list[Any] = [layer for stack in stacks for _, layer in linear_layers(stack)]
        quantized = any(map(packed_weight, layers))
        self._dtype = model.dtype if quantized else layers[0].weight.dtype
        # On padded rows, which any code may run on, a block may read a layer's weight itself.
        in_place = choice.in_place or quantized or level == "padded" or bool(self.state.streamer)
        device = self.state.device
        floats, _, integers = (choice.name or "").partition("+")
        self._floats = floats or matmuls.fastest(self._dtype, device, backend, in_place)
        if not choice.name and choice.integers and quantized and device.type == "cpu":
            integers = fastest_integers(self._dtype, backend, self._floats) or ""
        self.integers = INTEGER_MATMULS.get(integers) if choice.integers else None
        self.matmul: str = f"{self._floats}+{integers}" if self.integers else self._floats
        self.state.narrow = matmuls.MATMULS[self._floats].operand_dtype(self._dtype).itemsize < 4
        self._places: dict[nn.Module, list[tuple[nn.Module, str]]] = {}
        for parent in model.modules():
            for name, child in parent.named_children():
                self._places.setdefault(child, []).append((parent, name))
        with contextlib.ExitStack() as self._undo:
            self._widen_small_weights(anatomy, layers)
            self.stack, self.encoder = self._stacks(anatomy, layers, stock.returns)
            self._undo = self._undo.pop_all()
        self.description = f"lanes, {DESCRIPTIONS[level]}, {self.matmul} matmul"

    def close(self) -> None:
        self._swaps.clear()
        self._undo.close()

    def _swap(self, module: nn.Module, stand_in: nn.Module) -> None:
        self._swaps += [(parent, name, stand_in) for parent, name in self._places[module]]

    def _freeze(self, layers: Sequence[Any]) -> FrozenLinear:
        # A 16-bit model may keep a few layers in fp32.
        usual = any(map(packed_weight, layers)) or layers[0].weight.dtype == self._dtype
        kind = matmuls.MATMULS[self._floats if usual else "torch"]
        frozen = FrozenLinear(layers, kind, self._dtype, self.state)
        self._undo.callback(frozen.close)
        return frozen

    def _expert_matmul(self, weights: Sequence[PackedWeight], dtype: torch.dtype) -> matmuls.Matmul:
        return self.state.integer_matmul(weights, dtype) or in_floats(weights, dtype)

    def _widen_small_weights(self, anatomy: Anatomy, layers: Sequence[nn.Module]) -> None:
        """All but the embeddings, the experts and the blocks' matrices are fp32 during a pass."""
        links = [link for link in self.readout.outer if isinstance(link, nn.Module)]
        links += [self.readout.last] if self.readout.classifies else []
        parts = [anatomy.trunk, *links, *([anatomy.encoder] if anatomy.encoder else [])]
        modules = dict.fromkeys(module for part in parts for module in part.modules())
        kept = [m for m in modules if isinstance(m, nn.Embedding) or is_experts(m)]
        kept += [layer for layer in layers if not is_swappable(layer)]
        for module in kept:
            weights = [t for t in module.parameters(recurse=False) if t.is_floating_point()]
            quantized = any(isinstance(child, ExpertStack) for child in module.children())
            widens = quantized or (self.state.device.type == "cpu" and self._dtype.itemsize < 4)
            if widens and takes_one_expert_at_a_time(module):
                self._swap(module, experts_in_fp32(module, self._expert_matmul))
            elif weights and weights[0].itemsize < 4:
                self._swap(module, InOwnType(module, weights[0].dtype))
        large = {tensor for module in kept for tensor in module.parameters(recurse=False)}
        large |= {layer.weight for layer in layers}
        tensors = dict.fromkeys(tensor for part in parts for tensor in part.parameters())
        self._narrow = [
            t for t in tensors if t.is_floating_point() and t.itemsize < 4 and t not in large
        ]
        self._wide = [torch.empty_like(tensor, dtype=torch.float32) for tensor in self._narrow]

    def _stacks(
        self, anatomy: Anatomy, layers: Sequence[nn.Module], returns: Returns
    ) -> tuple[Stack, Stack | None]:
        """The trunk's, and that of an encoder before it."""
        if self.level == "fused":
            return FusedStack(anatomy, self._freeze, self.state), None
        for layer in filter(is_swappable, layers):
            self._swap(layer, LaneLinear(self._freeze([layer])))
        for module in self.blocks.modules():
            if type(module) is NewGELUActivation:  # it spells out the formula in eight calls
                self._swap(module, nn.GELU("tanh"))
        stack = StockStack(anatomy.trunk, anatomy.blocks, returns, self.state)
        if anatomy.encoder_blocks is None:
            return stack, None
        return stack, StockStack(anatomy.encoder, anatomy.encoder_blocks, returns, self.state)

    @contextlib.contextmanager
    def swapped(self, lanes: Lanes | None = None) -> Iterator[None]:
        self.state.lanes = lanes
        originals = [(parent, name, parent._modules[name]) for parent, name, _ in self._swaps]
        narrow = [(tensor, tensor.data) for tensor in self._narrow]
        try:
            if narrow:  # each time, since a method that trains all weights changes them
                torch._foreach_copy_(self._wide, [data for _, data in narrow])
            for tensor, wide in zip(self._narrow, self._wide, strict=True):
                tensor.data = wide
            for parent, name, stand_in in self._swaps:
                parent._modules[name] = stand_in
            full_precision = torch.autocast(self.state.device.type, enabled=False)
            packed = self.level == "packed"
            attention = self.trunk.packed_attention() if packed else contextlib.nullcontext()
            with attention, torch.no_grad(), full_precision:
                yield
        finally:
            self.state.trains.forget()
            for stack in filter(None, (self.stack, self.encoder)):
                stack.forget()
            for tensor, data in narrow:
                tensor.data = data
            for parent, name, original in originals:
                parent._modules[name] = original

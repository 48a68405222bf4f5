"""A stack of fused blocks. Of the model's own code it calls the embedding and the rotation's."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from adazeta.engine.layers.fused_block import Freeze, FusedBlock, Rotation, gain_of
from adazeta.engine.model.stack import Stack, WayBack
from adazeta.engine.model.state import Memory, PassState
from adazeta.engine.model.trunk import Inputs
from adazeta.kernels.layout import Rows
from adazeta.nn.anatomy import Anatomy
from adazeta.ops.rowwise import rowwise, rowwise_backward


class _Norm(Function):
    """torch's own operations would hold several copies of a long answer's states."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, gain: Tensor, eps: float, backend: str) -> Tensor:
        ctx.eps, ctx.backend = eps, backend
        ctx.save_for_backward(x, gain)
        out = torch.empty_like(x)
        rowwise("rms_norm", Rows(x.flatten(0, 1)), Rows(out.flatten(0, 1)), gain, eps, backend)
        return out

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None, None]:
        x, gain = ctx.saved_tensors
        out = torch.empty_like(x)
        inputs, above, below = (Rows(t.contiguous().flatten(0, 1)) for t in (x, grads[0], out))
        rowwise_backward("rms_norm", inputs, above, below, gain, ctx.eps, backend=ctx.backend)
        return out, None, None, None


class FusedStack(Stack):
    def __init__(self, anatomy: Anatomy, freeze: Freeze, state: PassState) -> None:
        super().__init__(anatomy.blocks, state)
        self.trunk = anatomy.trunk
        self.fused = [FusedBlock(b, freeze, state, b is self.blocks[-1]) for b in self.blocks]
        # Gemma 3 rotates by other angles in blocks with a window. The rest need no such argument.
        by_kind = "layer_type" in inspect.signature(self.trunk.rotary_emb.forward).parameters
        kinds = self.trunk.config.layer_types if by_kind else None
        self._kinds = [(kinds[at],) if kinds else () for at in range(len(self.blocks))]
        self._rotations: list[Rotation] = []

    def enter(self, inputs: Inputs) -> Tensor:
        hidden: Tensor = self.trunk.embed_tokens(inputs["input_ids"])
        by_kind = {}
        for kind in dict.fromkeys(self._kinds):
            cos, sin = self.trunk.rotary_emb(hidden, inputs["position_ids"], *kind)
            by_kind[kind] = cos[0], sin[0]
        self._rotations = [by_kind[kind] for kind in self._kinds]
        return hidden

    def forward(self, index: int, hidden: Tensor) -> Tensor:
        return self.fused[index].forward(hidden, self._rotations[index])

    def leave(self, hidden: Tensor) -> Tensor:
        block = self.fused[-1]
        gain, backend = gain_of(self.trunk.norm, block.gemma), self.state.backend
        out: Tensor = _Norm.apply(hidden, gain, block.eps, backend)  # type: ignore[no-untyped-call]
        return out

    def backward(self, index: int, hidden: Tensor, grad: Tensor, goes_on: bool) -> Tensor:
        return self.fused[index].backward(hidden, self._rotations[index], grad, goes_on)

    def kept_bytes(self) -> int | None:
        tokens = len(self.state.batch.tokens)
        if len(self.state.tiles(tokens)) > 1:
            return None
        return max(block.kept_bytes(tokens) for block in self.fused)

    def run_keeping(self, index: int, hidden: Tensor, memory: Memory) -> tuple[Tensor, WayBack]:
        block, rotation = self.fused[index], self._rotations[index]
        hidden, kept = block.forward_keeping(hidden, rotation, memory)
        return hidden, partial(block.backward, kept, rotation)

    def forget(self) -> None:
        self._rotations = []

"""A transformers model, made to run packed lanes.

During a pass its blocks, or their linear layers and attention, are swapped for modules that know
about lanes; the rest of its forward call runs as it is, in fp32.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface

from adazeta.engine.base import Engine
from adazeta.engine.head import TrainedLinear, Vocabulary
from adazeta.engine.linear import FrozenLinear, LaneLinear
from adazeta.engine.llama_block import LlamaBlock, can_fuse
from adazeta.engine.state import Lanes, PassState
from adazeta.nn.families import FAMILIES, model_type
from adazeta.nn.inject import CHILD
from adazeta.nn.quantized import packed_weight
from adazeta.nn.sites import default_heads, linear_shape
from adazeta.ops import matmul as matmuls
from adazeta.ops.attention import attention

_ATTENTION = "adazeta_packed"


def _packed_attention(
    module: Any, q: Tensor, k: Tensor, v: Tensor, mask: None, *, adazeta: PassState, **options: Any
) -> tuple[Tensor, None]:
    scale = options.get("scaling")
    mixed = attention(
        *(q, *adazeta.tap.attended(k, v), adazeta.batch.segments),
        causal=module.is_causal,
        scale=q.shape[-1] ** -0.5 if scale is None else scale,
        window=options.get("sliding_window") or 0,
        softcap=options.get("softcap") or 0.0,
        backend=adazeta.backend,
    )
    return mixed.to(q.dtype), None


@contextlib.contextmanager
def packed_attention(model: Any) -> Iterator[None]:
    """Meanwhile the model's attention keeps to the segments of `run_packed`'s batch."""
    AttentionInterface.register(_ATTENTION, _packed_attention)
    config, implementation = model.config, model.config._attn_implementation
    config._attn_implementation = _ATTENTION
    try:
        yield
    finally:
        config._attn_implementation = implementation


def run_packed(model: Any, state: PassState, lanes: int = 1) -> Tensor:
    """The base model's last hidden states for the state's batch: [lanes, tokens, width]."""
    family, batch = FAMILIES[model_type(model)], state.batch
    first = model.config.pad_token_id + 1 if family.positions_follow_padding else 0
    ids = batch.tokens.repeat(lanes, 1)
    types = batch.token_types
    if types is None or getattr(model.config, "type_vocab_size", 0) < 2:
        types = torch.zeros_like(batch.tokens)
    hidden: Tensor = model.base_model(
        input_ids=ids,
        attention_mask=torch.ones_like(ids),  # without it GPT-2 reads the ids on the host
        position_ids=batch.positions[None] + first,
        use_cache=False,
        adazeta=state,
        **({} if family.causal else {"token_type_ids": types[None]}),
    )[0]
    return hidden


class _Widened(nn.Module):
    """Stands in for a 16-bit embedding, so that all that follows it is fp32."""

    def __init__(self, embedding: nn.Module) -> None:
        super().__init__()
        self.embedding = embedding

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.embedding(*args, **kwargs).float()


class SwappedModel(Engine):
    def __init__(self, model: Any, backend: str, matmul: str | None, in_place: bool) -> None:
        self.model, self.family = model, FAMILIES[model_type(model)]
        self.state = PassState(model.device, backend)
        self._swaps: list[tuple[nn.Module, str, nn.Module]] = []
        self._parents = {c: (p, n) for p in model.modules() for n, c in p.named_children()}
        blocks = self.blocks = model.base_model.get_submodule(self.family.blocks)
        layers = [m for m in blocks.modules() if linear_shape(m) and hasattr(m, "weight")]
        packed = any(map(packed_weight, layers))
        self._dtype = model.dtype if packed else layers[0].weight.dtype
        self.matmul: str = matmul or matmuls.fastest(
            self._dtype, model.device, backend, in_place or packed
        )
        with contextlib.ExitStack() as self._undo:
            self._prepare_head()
            self._widen_small_weights(blocks)
            self._prepare_blocks(blocks)
            self._undo = self._undo.pop_all()
        self.description = (
            f"lanes, {'fused' if self.fused else 'stock'} blocks, {self.matmul} matmul"
        )

    def close(self) -> None:
        self._swaps.clear()
        self._undo.close()

    def _swap(self, module: nn.Module, stand_in: nn.Module) -> None:
        self._swaps.append((*self._parents[module], stand_in))

    def _freeze(self, layers: Sequence[nn.Module]) -> FrozenLinear:
        frozen = FrozenLinear(layers, matmuls.MATMULS[self.matmul], self._dtype, self.state)
        self._undo.callback(frozen.close)
        return frozen

    def _prepare_head(self) -> None:
        self.vocabulary: Vocabulary | None = None
        if default_heads(self.model):
            for module in self.model.classifier.modules():
                if isinstance(module, nn.Linear):
                    self._swap(module, TrainedLinear(module, self.state))
            return
        decoder = self.model.get_output_embeddings()
        self.vocabulary = Vocabulary(self.model.config, decoder, self.state)
        self._swap(decoder, nn.Identity())

    def _widen_small_weights(self, blocks: nn.Module) -> None:
        """All but the embeddings and the blocks' matrices are fp32 during a pass."""
        embeddings = [m for m in self.model.modules() if isinstance(m, nn.Embedding)]
        large = {m.weight for m in blocks.modules() if linear_shape(m) and hasattr(m, "weight")}
        large |= {m.weight for m in (*embeddings, self.model.get_output_embeddings()) if m}
        self._narrow = [t for t in self.model.parameters() if t.itemsize < 4 and t not in large]
        for embedding in embeddings:
            if embedding.weight.itemsize < 4:
                self._swap(embedding, _Widened(embedding))

    def _prepare_blocks(self, blocks: Any) -> None:
        self.fused = self.family.llama_block and all(map(can_fuse, blocks))
        if not self.fused:
            for path, module in list(blocks.named_modules()):
                if linear_shape(module) and CHILD not in path.split("."):
                    self._swap(module, LaneLinear(self._freeze([module])))
            return
        for block in blocks:
            holder = self.model.config if self.family.windowed_by_config else block.self_attn
            window = getattr(holder, "sliding_window", None) or 0
            fused = LlamaBlock(block, self._freeze, self.state, window, last=block is blocks[-1])
            self._swap(block, fused)

    @contextlib.contextmanager
    def swapped(self, lanes: Lanes | None = None) -> Iterator[None]:
        self.state.lanes = lanes
        originals = [(parent, name, parent._modules[name]) for parent, name, _ in self._swaps]
        narrow = [(tensor, tensor.data) for tensor in self._narrow]
        try:
            for tensor, data in narrow:
                tensor.data = data.float()
            for parent, name, stand_in in self._swaps:
                parent._modules[name] = stand_in
            full_precision = torch.autocast(self.state.device.type, enabled=False)
            with packed_attention(self.model), torch.no_grad(), full_precision:
                yield
        finally:
            for tensor, data in narrow:
                tensor.data = data
            for parent, name, original in originals:
                parent._modules[name] = original

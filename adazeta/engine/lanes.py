"""The fast engine: every probe of a step is a lane of one forward pass over packed tokens.

It borrows the transformers model. During a pass its blocks, or their linear layers and attention,
are swapped for modules that know about lanes; the rest of its forward call runs as it is, in fp32.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface

from adazeta.engine.base import Engine, Loss, cross_entropy, join_scores, split_by_cost
from adazeta.engine.budget import Budget
from adazeta.engine.head import TrainedLinear, Vocabulary, answer_scores
from adazeta.engine.linear import FrozenLinear, LaneLinear
from adazeta.engine.llama_block import LlamaBlock, can_fuse
from adazeta.engine.packing import Packed, pack, pack_tails
from adazeta.engine.state import Lanes, PassState, Tap
from adazeta.example import Example
from adazeta.nn.families import FAMILIES, model_type
from adazeta.nn.inject import CHILD, adapter_parameters, installation, window_of
from adazeta.nn.quantized import packed_weight
from adazeta.nn.sites import default_heads, linear_shape
from adazeta.ops import matmul as matmuls
from adazeta.ops.attention import attention
from adazeta.ops.noise import LaneClosure, Probes
from adazeta.ranks import even_part

_ATTENTION = "adazeta_packed"
_LANE_WEIGHTS = 1 << 24  # of all the lanes of a pass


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
    return mixed, None


class _Widened(nn.Module):
    """Stands in for a 16-bit embedding, so that all that follows it is fp32."""

    def __init__(self, embedding: nn.Module) -> None:
        super().__init__()
        self.embedding = embedding

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.embedding(*args, **kwargs).float()


@dataclass
class _Step(LaneClosure):
    engine: LaneEngine
    examples: Sequence[Example]
    loss: Loss

    def losses(self, probes: Probes) -> Tensor:
        # Lanes go in groups, if the longest row's would overrun a pass, or their weights would.
        tokens = max(example.tokens for example in self.examples)
        weights = sum(table.numel for table in probes.tables)
        most = max(min(self.engine.budget.tokens // tokens, _LANE_WEIGHTS // weights) // 2, 1)
        groups, parts = -(-probes.queries // most), []
        for group in range(groups):
            own = even_part(probes.queries, group, groups)
            some = replace(probes, first=probes.first + own.start, queries=len(own))
            parts.append(self.loss(self.engine.probe_scores(self.examples, some), self.examples))
        return torch.cat(parts, 1).mean(-1)


class LaneEngine(Engine):
    def __init__(
        self, model: Any, backend: str, matmul: str | None, in_place: bool, budget: Budget
    ) -> None:
        AttentionInterface.register(_ATTENTION, _packed_attention)
        self.model, self.family = model, FAMILIES[model_type(model)]
        self.state = PassState(model.device, backend)
        self.budget = budget
        self.trained = adapter_parameters(model) if installation(model) else []
        self.window = rule.size if (rule := window_of(model)) else None
        self._lanes: Lanes | None = None
        self._swaps: list[tuple[nn.Module, str, nn.Module]] = []
        self._parents = {c: (p, n) for p in model.modules() for n, c in p.named_children()}
        blocks = model.base_model.get_submodule(self.family.blocks)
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

    def release(self) -> None:
        self.state.release()
        self._lanes = self.state.lanes = None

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
        softcap = getattr(self.model.config, "final_logit_softcapping", None) or 0.0
        kind = matmuls.MATMULS[matmuls.exact(self.state.device, self.state.backend)]
        self.vocabulary = Vocabulary(decoder, softcap, kind, self.state)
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
        config, implementation = self.model.config, self.model.config._attn_implementation
        originals = [(parent, name, parent._modules[name]) for parent, name, _ in self._swaps]
        narrow = [(tensor, tensor.data) for tensor in self._narrow]
        try:
            for tensor, data in narrow:
                tensor.data = data.float()
            config._attn_implementation = _ATTENTION
            for parent, name, stand_in in self._swaps:
                parent._modules[name] = stand_in
            with torch.no_grad(), torch.autocast(self.state.device.type, enabled=False):
                yield
        finally:
            for tensor, data in narrow:
                tensor.data = data
            config._attn_implementation = implementation
            for parent, name, original in originals:
                parent._modules[name] = original

    def hidden(
        self, batch: Packed, lanes: int = 1, tap: Tap | None = None, trim: bool = True
    ) -> Tensor:
        """[lanes, reads, width]. The modules must be swapped."""
        self.state.begin(batch, tap, trim)
        first = self.model.config.pad_token_id + 1 if self.family.positions_follow_padding else 0
        ids = batch.tokens.repeat(lanes, 1)
        hidden: Tensor = self.model.base_model(
            input_ids=ids,
            attention_mask=torch.ones_like(ids),  # without it GPT-2 reads the ids on the host
            position_ids=batch.positions[None] + first,
            use_cache=False,
            adazeta=self.state,
            **({} if self.family.causal else {"token_type_ids": 0 * batch.tokens[None]}),
        )[0]
        return hidden if self.fused and trim else hidden.index_select(1, batch.read)

    def values(self, hidden: Tensor, batch: Packed) -> Tensor:
        """[lanes, targets]: each answer token's logit, or its log-probability if that is needed."""
        if self.vocabulary is not None:
            return self.vocabulary(getattr(self.model, self.family.head)(hidden), batch)
        # Both heads take [rows, tokens, width], and read the first token.
        rows, pooler = hidden.flatten(0, 1)[:, None], self.model.base_model.pooler
        logits: Tensor = self.model.classifier(rows if pooler is None else pooler(rows))
        return logits.view(*hidden.shape[:2], -1)[:, batch.target_read, batch.target]

    def _batches(self, examples: Sequence[Example], lanes: int) -> Iterator[Packed]:
        device, window = self.state.device, self.window
        for run in split_by_cost(
            examples, lambda example: example.tokens * lanes, self.budget.tokens
        ):
            yield pack(run, device) if window is None else pack_tails(run, device, window)

    def _passes(self, examples: Sequence[Example], lanes: Lanes | None) -> Tensor:
        count = 1 if lanes is None else lanes.count
        with self.swapped(lanes):
            return join_scores(
                [
                    answer_scores(self.values(self.hidden(batch, count), batch), batch)
                    for batch in self._batches(examples, count)
                ]
            )

    def scores(self, examples: Sequence[Example]) -> Tensor:
        return self._passes(examples, None)[0]

    def features(self, examples: Sequence[Example]) -> Tensor:
        prompts = [Example(e.prompt, [[0]], 0, e.read_at) for e in examples]
        with self.swapped():
            return torch.cat([self.hidden(batch)[0] for batch in self._batches(prompts, 1)])

    def probe_scores(self, examples: Sequence[Example], probes: Probes) -> Tensor:
        """[2, queries, examples, answers]"""
        lanes = self._lanes
        if lanes is None or lanes.count != 2 * probes.queries or lanes.tables != probes.tables:
            held = {tensor.data_ptr() for table in probes.tables for tensor in table.tensors}
            if held != {tensor.data_ptr() for tensor in self.trained}:
                raise ValueError("The optimizer must train exactly the model's adapter_parameters.")
            lanes = self._lanes = Lanes(probes.tables, 2 * probes.queries)
        lanes.fill(probes, self.state.backend)
        scores = self._passes(examples, lanes)
        return scores.view(2, -1, *scores.shape[1:])

    def closure(
        self, examples: Sequence[Example], loss: Loss = cross_entropy
    ) -> Callable[[], Tensor] | LaneClosure:
        as_lanes = self.trained and self.window is None
        return _Step(self, examples, loss) if as_lanes else super().closure(examples, loss)

"""The fast engine. Rows are packed, and every probe of a step is a lane of one forward pass.

Where a model's own blocks run, their linear layers and attention are swapped during a pass for ones
that know about lanes. The rest of its trunk runs as it is, in fp32.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D

from adazeta.data.example import Example, Teacher, shared_prefix
from adazeta.engine import graphs
from adazeta.engine.batch import (
    MAX_PADDING,
    Packed,
    join_scores,
    of_similar_length,
    pack,
    pad,
    padded_rows,
    reading_means,
    split_by_cost,
)
from adazeta.engine.encoder import BertStack, is_like_bert
from adazeta.engine.engine import Engine, Loss, row_losses, teachers_from
from adazeta.engine.fused import GATES, FusedStack
from adazeta.engine.head import Link, TrainedLinear, Vocabulary, answer_scores
from adazeta.engine.linear import FrozenLinear
from adazeta.engine.parts import GatedMlp, GroupedExperts, Norm, can_group
from adazeta.engine.recurrent import RECURRENT, Recurrent
from adazeta.engine.stack import Encoded, Inputs, Stack, Trunk, encoder_inputs
from adazeta.engine.state import KeyStore, Lanes, PassState, TrainFactors
from adazeta.engine.stock import (
    InOwnType,
    LaneLinear,
    StockStack,
    using_packed_attention,
)
from adazeta.engine.tracing import Returns, Trace
from adazeta.kernels.layout import TensorTable, upload
from adazeta.models.budget import Budget
from adazeta.models.families import family_of
from adazeta.models.families.base import Parts
from adazeta.models.quantized import packed_weight
from adazeta.models.sources import is_encoder
from adazeta.models.streaming import streamer_of
from adazeta.models.structure import (
    Structure,
    device_of,
    is_experts,
    linear_layers,
)
from adazeta.nn.inject import CHILD, LowRankAdapter, adapter_parameters, has_adapters, installation
from adazeta.ops import matmul as matmuls
from adazeta.ops.libraries import LIBRARIES, faster_libraries
from adazeta.ops.noise import LaneClosure, Probes
from adazeta.ops.quantized_matmul import integers_are_faster
from adazeta.runtime.ranks import even_part
from adazeta.runtime.threads import kernels_alone

# From the fastest: our own block; the model's on packed rows; the model's on padded rows.
Level = Literal["fused", "packed", "padded"]
DESCRIPTIONS = {"fused": "fused blocks", "packed": "stock blocks", "padded": "padded stock blocks"}

_LANE_WEIGHTS = 1 << 24  # of all the lanes of a pass
_FULL_LOGITS = 32  # positions whose logits over the whole vocabulary are held at a time

# Gives what the blocks below the lowest adapter make of some examples, or has that computed.
Recall = Callable[[Sequence[Example], Callable[[], Tensor]], Tensor]


def is_swappable(layer: nn.Module) -> bool:
    """A subclass may do more than multiply."""
    return type(layer) in (nn.Linear, Conv1D) or packed_weight(layer) is not None


def _can_share_a_gate(layers: Sequence[Any]) -> bool:
    """A tensor-train adapter on either of the first two would fall between the fused steps."""
    if not all(layer is not None and is_swappable(layer) for layer in layers):
        return False
    return all(
        isinstance(a, LowRankAdapter | None) for a in (m._modules.get(CHILD) for m in layers[:2])
    )


@dataclass(frozen=True)
class MatmulChoice:
    name: str | None = None  # such as "torch+integer" or "torch+flash"; None for the fastest
    in_place: bool = False  # whether the weights must stay usable where they are
    integers: bool = False  # whether the weights may be multiplied in integers


def _chosen(
    choice: MatmulChoice,
    dtype: torch.dtype,
    device: torch.device,
    backend: str,
    in_place: bool,
    quantized: bool,
) -> tuple[str, Sequence[str]]:
    """Name the matmul in floats, and the integer matmul or the GPU's libraries that go with it."""
    if choice.name:
        floats, *more = choice.name.split("+")
        return floats, [name for name in more if choice.integers or name in LIBRARIES]
    if choice.integers and device.type == "cpu":
        floats = matmuls.fastest(dtype, device, backend, in_place=True)
        if integers_are_faster(dtype, backend, floats, quantized):
            return floats, ["integer"]
    floats = matmuls.fastest(dtype, device, backend, in_place)
    return floats, faster_libraries(dtype, device, backend)


class SwappedModel(Engine):
    def __init__(
        self,
        model: Any,
        structure: Structure,
        stock: Trace,
        level: Level,
        backend: str,
        choice: MatmulChoice,
    ) -> None:
        self.model, self.head_layout, self.level = model, stock.head_layout, level
        self.trunk, self.blocks = Trunk(structure), structure.blocks
        self.state = PassState(device_of(model), backend, TrainFactors(model))
        self.state.streamer = streamer_of(model)
        self._swaps: list[tuple[nn.Module, str, nn.Module]] = []
        family = family_of(structure.config) if level == "packed" else None
        self.parts = family.parts if family else None
        self.recurrent: list[Recurrent] = []
        stacks = [structure.blocks, *([structure.encoder] if structure.encoder else [])]
        layers: list[Any] = [layer for stack in stacks for _, layer in linear_layers(stack)]
        quantized = any(map(packed_weight, layers))
        self._dtype = model.dtype if quantized else layers[0].weight.dtype
        # On padded rows, which any code may run on, a block may read a layer's weight itself.
        in_place = choice.in_place or quantized or level == "padded" or bool(self.state.streamer)
        device = self.state.device
        self._floats, more = _chosen(choice, self._dtype, device, backend, in_place, quantized)
        self.integers = "integer" in more
        self.state.libraries = [name for name in more if name in LIBRARIES]
        self._frozen: list[FrozenLinear] = []
        # Without adapters, a method may be changing the weights through their addresses.
        self._joins = (
            graphs.is_cuda(device) and bool(installation(model)) and not self.state.streamer
        )
        self._places: dict[nn.Module, list[tuple[nn.Module, str]]] = {}
        for parent in model.modules():
            for name, child in parent.named_children():
                self._places.setdefault(child, []).append((parent, name))
        with contextlib.ExitStack() as self._undo:
            self._widen_small_weights(structure, layers)
            self.stack, self.encoder = self._stacks(structure, layers, stock.returns)
            self._undo = self._undo.pop_all()
        self.use_integers(False)

    def use_integers(self, integers: bool) -> None:
        """From now on, multiply in integers, or in floats."""
        is_narrow = matmuls.MATMULS[self._floats].operand_dtype(self._dtype).itemsize < 4
        self.state.integers, self.state.narrow = integers, is_narrow or integers
        for frozen in self._frozen:
            frozen.use_integers(integers)
        self.matmul = "+".join([self._floats, *["integer"] * integers, *self.state.libraries])
        self.description = f"lanes, {DESCRIPTIONS[self.level]}, {self.matmul} matmul"

    def close(self) -> None:
        self._swaps.clear()
        self._frozen.clear()
        self._undo.close()

    def _swap(self, module: nn.Module, stand_in: nn.Module) -> None:
        self._swaps += [(parent, name, stand_in) for parent, name in self._places[module]]

    def _freeze(self, layers: Sequence[Any]) -> FrozenLinear:
        # A 16-bit model may keep a few layers in fp32.
        usual = any(map(packed_weight, layers)) or layers[0].weight.dtype == self._dtype
        kind = matmuls.MATMULS[self._floats if usual else "torch"]
        frozen = FrozenLinear(layers, kind, self._dtype, self.state)
        self._undo.callback(frozen.close)
        self._frozen.append(frozen)
        if self._joins:
            frozen.join()
        return frozen

    def _widen_small_weights(self, structure: Structure, layers: Sequence[nn.Module]) -> None:
        """All but the embeddings, the experts and the blocks' matrices are fp32 during a pass."""
        links = [link for link in self.head_layout.outer if isinstance(link, nn.Module)]
        links += [self.head_layout.last] if self.head_layout.classifies else []
        parts = [structure.trunk, *links, *([structure.encoder] if structure.encoder else [])]
        modules = dict.fromkeys(module for part in parts for module in part.modules())
        kept = [m for m in modules if isinstance(m, nn.Embedding) or is_experts(m)]
        kept += [layer for layer in layers if not is_swappable(layer)]
        for module in kept:
            weights = [t for t in module.parameters(recurse=False) if t.is_floating_point()]
            if can_group(module):
                is_only_added = self.parts is not None and not self.parts.has_output_norms
                self._swap(
                    module,
                    GroupedExperts(module, is_only_added, self.state, structure.config.hidden_size),
                )
            elif weights and weights[0].itemsize < 4:
                self._swap(module, InOwnType(module, weights[0].dtype))
        large = {tensor for module in kept for tensor in module.parameters(recurse=False)}
        large |= {layer.weight for layer in layers}
        tensors = dict.fromkeys(tensor for part in parts for tensor in part.parameters())
        self._narrow = [
            t for t in tensors if t.is_floating_point() and t.itemsize < 4 and t not in large
        ]
        self._wide = [torch.empty_like(tensor, dtype=torch.float32) for tensor in self._narrow]

    def _fuse_parts(self, structure: Structure, parts: Parts) -> set[nn.Module]:
        """Swap a family's norms, recurrent layers and feed-forward networks. Returns the linear
        layers of the last.
        """
        gate = GATES.get(getattr(structure.config, parts.activation, "silu"))
        fused = set[nn.Module]()
        outermost = {child for block in self.blocks for child in block.children()}
        for module in structure.trunk.modules():
            kind, layers = type(module).__name__, [getattr(module, n, None) for n in parts.mlp]
            if kind.endswith("RMSNorm"):
                self._swap(module, Norm(module, parts.norms_add_one, self.state))
            elif kind in RECURRENT:
                self.recurrent.append(RECURRENT[kind](module, self.state))
                self._swap(module, self.recurrent[-1])
            elif gate and kind.endswith("MLP") and _can_share_a_gate(layers):
                frozen = self._freeze(layers[:2]), self._freeze(layers[2:])
                is_only_added = module in outermost and not parts.has_output_norms
                self._swap(module, GatedMlp(module, frozen, gate, is_only_added))
                fused.update(filter(None, layers))
        return fused

    def _stacks(
        self, structure: Structure, layers: Sequence[nn.Module], returns: Returns
    ) -> tuple[Stack, Stack | None]:
        """The trunk's, and that of an encoder before it."""
        if self.level == "fused":
            return FusedStack(structure, self._freeze, self.state), None
        parts = self.parts
        fused = self._fuse_parts(structure, parts) if parts else set()
        for layer in filter(is_swappable, layers):
            if layer not in fused:
                self._swap(layer, LaneLinear(self._freeze([layer])))
        for module in self.blocks.modules():
            if type(module) is NewGELUActivation:  # it spells out the formula in eight calls
                self._swap(module, nn.GELU("tanh"))
        is_plain = self.level == "packed" and all(map(is_swappable, layers))
        kind = BertStack if is_plain and is_like_bert(structure.config, self.blocks) else StockStack
        stack = kind(structure.trunk, structure.blocks, returns, self.state, parts)
        if structure.encoder_blocks is None:
            return stack, None
        return stack, StockStack(structure.encoder, structure.encoder_blocks, returns, self.state)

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
            attention = (
                using_packed_attention(self.trunk.config) if packed else contextlib.nullcontext()
            )
            is_native = self.level == "fused" and self.state.integers
            threads = kernels_alone() if is_native else contextlib.nullcontext()
            with attention, torch.no_grad(), full_precision, threads:
                yield
        finally:
            self.state.trains.forget()
            for stack in filter(None, (self.stack, self.encoder)):
                stack.forget()
            for tensor, data in narrow:
                tensor.data = data
            for parent, name, original in originals:
                parent._modules[name] = original


@dataclass
class LaneStep(LaneClosure):
    engine: LaneEngine
    examples: Sequence[Example]
    loss: Loss

    def _losses(self, probes: Probes) -> Tensor:
        return self.loss(self.engine.probe_scores(self.examples, probes), self.examples)

    def losses(self, probes: Probes) -> Tensor:
        longest = max(example.tokens for example in self.examples)
        groups, parts = -(-probes.queries // self.engine.most_pairs(longest, probes.tables)), []
        for group in range(groups):
            own = even_part(probes.queries, group, groups)
            parts.append(
                self._losses(replace(probes, first=probes.first + own.start, queries=len(own)))
            )
        return torch.cat(parts, 1).mean(-1)

    def at_center(self, probes: Probes) -> Tensor:
        if self.engine.state.narrow:  # a single lane would round in other places
            return super().at_center(probes)
        return self.loss(self.engine.scores(self.examples), self.examples).mean()


class LaneEngine(SwappedModel):
    def __init__(
        self,
        model: Any,
        structure: Structure,
        stock: Trace,
        level: Level,
        backend: str,
        choice: MatmulChoice,
        budget: Budget,
    ) -> None:
        super().__init__(model, structure, stock, level, backend, choice)
        head_layout = stock.head_layout
        self.budget = budget
        self.trained = adapter_parameters(model) if installation(model) else []
        self._is_causal = not is_encoder(model.config) and all(
            getattr(module, "is_causal", True) for module in self.blocks.modules()
        )
        self.vocabulary = (
            None if head_layout.classifies else Vocabulary(head_layout, self.state, self._dtype)
        )
        self._lanes: Lanes | None = None
        modules = [
            link for link in (*head_layout.outer, head_layout.last) if isinstance(link, nn.Module)
        ]
        trained = [m for m in modules if not set(self.trained).isdisjoint(m.parameters())]
        self._head_proxies: dict[Link, Link] = {
            layer: TrainedLinear(layer, self.state) for layer in trained if type(layer) is nn.Linear
        }
        # What has no lanes of its own is probed one sign at a time.
        frozen_encoder = not (structure.encoder and has_adapters(structure.encoder))
        linear_head = len(trained) == len(self._head_proxies)
        self.has_lanes = bool(self.trained) and frozen_encoder and linear_head

    def release(self) -> None:
        self.state.release()
        self._lanes = self.state.lanes = None

    def encode(self, sources: Sequence[Sequence[int]]) -> Encoded:
        """An encoder is the same in every lane."""
        assert self.encoder is not None
        inputs = encoder_inputs(sources, self.state.device)
        lanes, self.state.lanes = self.state.lanes, None
        try:
            return self.encoder.run(inputs), inputs["attention_mask"]
        finally:
            self.state.lanes = lanes

    def inputs(self) -> Inputs:
        """What the stack is entered with, for the pass that has begun."""
        padding = self.state.batch.padding
        encoded = self.encode(padding.sources) if padding and self.encoder else None
        return self.trunk.inputs(self.state, encoded)

    def read(self, top: Tensor) -> Tensor:
        """Turn the last block's output into the states that the head reads: [lanes,
        reads, width].
        """
        state, hidden = self.state, self.stack.leave(top)
        hidden = hidden.reshape(state.lanes.count if state.lanes else 1, -1, hidden.shape[-1])
        return hidden if state.trimmed else state.batch.gather(hidden)

    def _below_adapters(self) -> Tensor:
        """What the lowest adapted block is given. That is the same in every lane."""
        lanes, self.state.lanes = self.state.lanes, None
        below = self.stack.run_blocks(self.stack.enter(self.inputs()), 0, self.stack.lowest_adapted)
        self.state.lanes = lanes
        return below

    def hidden(
        self,
        batch: Packed,
        keys: KeyStore | None = None,
        trim: bool = True,
        recall: Callable[[Callable[[], Tensor]], Tensor] | None = None,
    ) -> Tensor:
        """[lanes, reads, width]. The modules must be swapped."""
        self.state.begin(batch, self.budget.tokens, keys, trim)
        stack, lanes = self.stack, self.state.lanes
        hidden, lowest = stack.enter(self.inputs()), stack.lowest_adapted
        can_split = not (stack.shares_state or self.encoder) and 0 < lowest < len(stack.blocks)
        if not (can_split and (lanes or recall)):
            return self.read(stack.run_blocks(hidden))
        below = recall(self._below_adapters) if recall else self._below_adapters()
        if lanes:  # the lower blocks may have entered it with a single one
            stack.enter(self.inputs())
        copies = below.repeat(lanes.count if lanes else 1, *[1] * below.dim())
        return self.read(stack.run_blocks(copies.view(hidden.shape), lowest))

    def values(self, hidden: Tensor, batch: Packed) -> Tensor:
        """[lanes, targets]: each answer token's logit, or its log-probability if that is needed."""
        features = self.head_layout.features(hidden, self._head_proxies)
        if self.vocabulary is not None:
            return self.vocabulary(features, batch)
        last = self._head_proxies.get(self.head_layout.last, self.head_layout.last)
        return last(features)[:, batch.target_read, batch.target]

    def shared_prefix(self, examples: Sequence[Example]) -> int:
        """How many tokens at the start of all these prompts a pass need compute only once."""
        shares = self._is_causal and self.level != "padded"
        return shared_prefix(examples) if shares and self.head_layout.pooling != "mean" else 0

    def pack(self, examples: Sequence[Example]) -> Packed:
        device, pooling = self.state.device, self.head_layout.pooling
        if pooling == "last":
            examples = [replace(example, read_at=-1) for example in examples]
        if self.level == "padded":
            batch = pad(examples, device, getattr(self.trunk.config, "pad_token_id", 0) or 0)
        else:
            batch = pack(examples, device, self.shared_prefix(examples))
        return reading_means(batch) if pooling == "mean" else batch

    def passes(
        self, examples: Sequence[Example], cost: Callable[[Example], int], room: int
    ) -> Iterator[Sequence[int]]:
        """Which examples go together, so that each pass fits the room and pads little."""
        if self.level != "padded":
            yield from split_by_cost(range(len(examples)), lambda at: cost(examples[at]), room)
            return
        costs = [cost(example) * padded_rows(example) for example in examples]
        for group in of_similar_length(examples):
            yield from split_by_cost(group, costs.__getitem__, int(room / MAX_PADDING))

    def in_passes(
        self, examples: Sequence[Example], lanes: int, work: Callable[[list[Example]], Tensor]
    ) -> Tensor:
        """`work` gives [..., examples, columns] for a pass. This joins those in the right order."""
        passes = list(self.passes(examples, lambda e: e.tokens * lanes, self.budget.tokens))
        found = join_scores([work([examples[place] for place in each]) for each in passes])
        if self.level != "padded":
            return found
        order = torch.tensor([place for each in passes for place in each]).argsort()
        return found.index_select(-2, upload(order, found.device))

    def _scores(
        self, examples: Sequence[Example], lanes: Lanes | None, recall: Recall | None
    ) -> Tensor:
        count = 1 if lanes is None else lanes.count

        def one_pass(some: Sequence[Example]) -> Tensor:
            batch = self.pack(some)
            hidden = self.hidden(batch, recall=partial(recall, some) if recall else None)
            return answer_scores(self.values(hidden, batch), batch)

        with self.swapped(lanes):
            return self.in_passes(examples, count, one_pass)

    def scores(self, examples: Sequence[Example], recall: Recall | None = None) -> Tensor:
        return self._scores(examples, None, recall)[0]

    def features(self, examples: Sequence[Example]) -> Tensor:
        prompts = [replace(e, answers=[[0]], label=0) for e in examples]
        with self.swapped():
            return self.in_passes(prompts, 1, lambda some: self.hidden(self.pack(some))[0])

    def teachers(self, examples: Sequence[Example], k: int) -> list[Teacher]:
        assert self.vocabulary is not None
        found: dict[int, Teacher] = {}
        with self.swapped():
            for places in self.passes(examples, lambda e: e.tokens, self.budget.tokens):
                some = [examples[place] for place in places]
                features = self.head_layout.features(self.hidden(self.pack(some))[0])
                logits = map(self.vocabulary.exact_logits, features.split(_FULL_LOGITS))
                found |= zip(places, teachers_from(logits, some, k), strict=True)
        return [found[place] for place in range(len(examples))]

    def most_pairs(self, tokens: int, tables: Sequence[TensorTable]) -> int:
        """Count the pairs of lanes whose tokens, and whose weights, fit a pass."""
        weights = sum(table.numel for table in tables)
        return max(min(self.budget.tokens // tokens, _LANE_WEIGHTS // weights) // 2, 1)

    def lanes_of(self, tables: Sequence[TensorTable], count: int) -> Lanes:
        """They last until the next call."""
        lanes = self._lanes
        if lanes is None or lanes.count != count or lanes.tables != tables:
            lanes = self._lanes = Lanes(tables, count)
        return lanes

    def probe_scores(self, examples: Sequence[Example], probes: Probes) -> Tensor:
        """[2, queries, examples, answers]"""
        if self._lanes is None or self._lanes.tables != probes.tables:
            held = {tensor.data_ptr() for table in probes.tables for tensor in table.tensors}
            if held != {tensor.data_ptr() for tensor in self.trained}:
                raise ValueError("The optimizer must train exactly the model's adapter_parameters.")
        lanes = self.lanes_of(probes.tables, 2 * probes.queries)
        lanes.fill(probes, self.state.backend)
        scores = self._scores(examples, lanes, None)
        return scores.view(2, -1, *scores.shape[1:])

    def closure(
        self, examples: Sequence[Example], loss: Loss = row_losses
    ) -> Callable[[], Tensor] | LaneClosure:
        return LaneStep(self, examples, loss) if self.has_lanes else super().closure(examples, loss)

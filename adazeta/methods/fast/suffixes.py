"""Queries that cost only a row's suffix, and only in the adapted blocks.

A row's prompt is computed once. After that a pass holds a copy of the suffix for each query, all at
the same weights, and the copies differ by what is added to their codes.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.data.example import Example
from adazeta.engine.base import split_by_cost
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.packing import Packed, pack_suffixes, split_prompt
from adazeta.engine.state import PassState
from adazeta.kernels.layout import Rows, Segments, upload
from adazeta.methods.fast.codes import Code
from adazeta.methods.fast.prefix_cache import Prompt, PromptCache, Recall, Recording
from adazeta.models.budget import Costs
from adazeta.nn.inject import CHILD
from adazeta.ops.rowwise import read_rows


class _Given(nn.Module):
    """Stands in for a block whose output is known."""

    def __init__(self, hidden: Tensor) -> None:
        super().__init__()
        self.hidden = hidden

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.hidden


class _Probing(Recall):
    """Adds the offsets to each code, and keeps the inputs of the first copy."""

    def __init__(
        self,
        prompts: Sequence[Prompt],
        state: PassState,
        moves: dict[nn.Module, tuple[Tensor, Tensor]],
        first: dict[nn.Module, Tensor | slice],
    ) -> None:
        super().__init__(prompts, state)
        self.moves, self.first = moves, first
        self.inputs: dict[nn.Module, Tensor] = {}

    def coded(self, layer: nn.Module, x: Rows, out: Tensor) -> None:
        if layer not in self.moves:
            return
        offsets, directions = self.moves[layer]
        out.view(len(offsets), -1).addmm_(offsets, directions)
        if self.first:
            self.inputs[layer] = read_rows(x[self.first[layer]])


class SuffixEngine:
    def __init__(self, engine: LaneEngine, codes: Sequence[Code]) -> None:
        self.engine, self.codes, self.cache = engine, codes, PromptCache(engine.budget)
        self._blocks = engine.model.base_model.get_submodule(engine.family.blocks)
        adapted = [any(hasattr(m, CHILD) for m in block.modules()) for block in self._blocks]
        self.skipped = adapted.index(True)
        self.share = 1 - self.skipped / len(adapted)  # of the model's cost, for a token of a suffix
        costs = Costs.of(engine.model.config)
        self._width, self._token_bytes = costs.width, costs.keys * (len(adapted) - self.skipped)
        self.read_directions()

    def read_directions(self) -> None:
        self._directions = {code: code.directions() for code in self.codes}

    def release(self) -> None:
        self.engine.release()
        self.cache.make_room(self.engine.budget.cache_bytes)

    def suffix_tokens(self, example: Example) -> int:
        return sum(map(len, split_prompt(example, self.engine.window)[1]))

    def nbytes(self, example: Example) -> int:
        before = split_prompt(example, self.engine.window)[0]
        return before * self._token_bytes + 4 * self._width * self.suffix_tokens(example)

    def _compute(self, examples: Sequence[Example]) -> Iterator[Prompt]:
        engine, entering = self.engine, list[Tensor]()
        batch = pack_suffixes(examples, engine.state.device, engine.window)
        tap = Recording([split_prompt(e, engine.window)[0] for e in examples], self.skipped)

        def keep(block: nn.Module, args: tuple[Tensor, ...]) -> None:
            entering.append(args[0][0, : batch.live].clone())

        with self._blocks[self.skipped].register_forward_pre_hook(keep):
            engine.hidden(batch, tap=tap)
        parts = entering[0].split([self.suffix_tokens(example) for example in examples])
        return map(Prompt, (part.clone() for part in parts), tap.keys)

    def prompts(self, examples: Sequence[Example]) -> list[Prompt]:
        keys = [(tuple(e.prompt), tuple(split_prompt(e, 0)[1])) for e in examples]
        found = {key: prompt for key in keys if (prompt := self.cache.get(key))}
        missing = {key: e for key, e in zip(keys, examples, strict=True) if key not in found}
        self.cache.make_room(sum(map(self.nbytes, missing.values())))
        names = iter(missing)
        for run in split_by_cost(
            list(missing.values()), lambda e: e.tokens, self.engine.budget.tokens
        ):
            for prompt in self._compute(run):
                found[key := next(names)] = prompt
                self.cache.put(key, prompt)
        return [found[key] for key in keys]

    @contextlib.contextmanager
    def _starting_from(self, hidden: Tensor) -> Iterator[None]:
        originals = dict(self._blocks._modules)
        self._blocks._modules.update(dict.fromkeys(list(originals)[: self.skipped], _Given(hidden)))
        try:
            yield
        finally:
            self._blocks._modules.update(originals)

    def run(
        self, batch: Packed, prompts: Sequence[Prompt], offsets: Tensor, keep_inputs: bool
    ) -> tuple[Tensor, list[Tensor]]:
        """offsets: [copies, suffix tokens, numbers].

        Returns each target's value, [copies, targets], and what each code of the first copy read.
        """
        engine, (copies, live, _) = self.engine, offsets.shape
        rows = batch.segments.rows
        # A suffix's copies lie side by side, so that they share each read of its prefix.
        places = torch.cat(
            [copies * s + torch.arange(copies * n).view(-1, n) for s, n, *_ in rows], 1
        )
        order, places = (upload(t, offsets.device) for t in (places.flatten().argsort(), places))
        token, more = order % live, (copies - 1) * live
        segments = [
            (copies * s, copies * n, prefix + more, before) for s, n, prefix, before in rows
        ]
        copied = replace(
            batch,
            tokens=batch.tokens[token],
            positions=batch.positions[token],
            segments=Segments.of(segments, offsets.device, copies),
            live=None,
            read=places[:, batch.read].flatten(),
        )
        moves, sizes = {}, [code.size for code in self.codes]
        first: dict[nn.Module, Tensor | slice] = {}
        by_token = offsets.flatten(0, 1)[order].split(sizes, 1)
        for code, own, part in zip(self.codes, by_token, offsets.split(sizes, 2), strict=True):
            at_reads = isinstance(code.layer, nn.Linear)  # a head sees no other tokens
            own = part[:, batch.read].flatten(0, 1) if at_reads else own
            moves[code.layer] = own, self._directions[code]
            first[code.layer] = slice(len(batch.read)) if at_reads else places[0]
        tap = _Probing(prompts, engine.state, moves, first if keep_inputs else {})
        with self._starting_from(torch.cat([prompt.hidden for prompt in prompts])[token][None]):
            hidden = engine.hidden(copied, tap=tap, trim=False)
        values = engine.values(hidden.view(copies, len(batch.read), -1), batch)
        return values, [tap.inputs[code.layer] for code in self.codes if keep_inputs]

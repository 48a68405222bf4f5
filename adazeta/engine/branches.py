"""Measuring the slope below the upper blocks, where a short answer to a long prompt begins.

There the upper blocks choose which part of the prompt to attend to. That differs from row to row,
so their mean Jacobians know little of it. A *branch* is a copy of that one token, which enters them
with one unit moved and attends to the prompt's kept keys. The change in its last state gives that
unit's slope.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.data.example import Example
from adazeta.engine.batch.packing import Packed, token_places
from adazeta.engine.jacobians import Feedback, first_turn
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.upper_blocks import Recalling, starting_at
from adazeta.kernels.layout import Segments, upload

_FEWEST, _MOST = 64, 192  # branches for a row; fewer add more noise than they tell
_LONGEST_ANSWER = 16  # in a longer one the first token counts for too little
_SIZE = 0.1  # of a move, as a share of the token's length
# A measured slope is worth a longer step than a guessed one, and the more so the more of its units
# are measured. So many branches earn one step of the usual length.
_FOR_A_STEP = 16


def branch_count(example: Example, opening: int = 0) -> int:
    """One for each of the prompt's own tokens, so their cost is a fixed share of the row's."""
    count = min(len(example.prompt) - opening, _MOST)
    wanted = example.generated and example.reads <= _LONGEST_ANSWER
    return count if wanted and count >= _FEWEST else 0


def branched_blocks(engine: LaneEngine, probed_blocks: int) -> int:
    """How many of the uppermost blocks the branches go through: four fifths of the probed ones.
    The adapters in the others learn from them. Only fused blocks surely pass on no other state.
    """
    return 4 * probed_blocks // 5 if engine.level == "fused" and not engine.window else 0


@dataclass(frozen=True)
class Measured:
    """Some units of the slopes in what enters a block."""

    block: int  # the last is -1
    reads: Tensor  # [branches]
    units: Tensor  # [branches]
    values: Tensor  # [branches]
    gains: Tensor  # [all reads, 1]: by how much longer a step the blocks below may take

    def put_into(self, guessed: Tensor) -> Tensor:
        return guessed.index_put((self.reads, self.units), self.values)


class Branches:
    """A pass's branches. They depend on a row's own tokens, and not on what it is packed with."""

    def __init__(
        self, engine: LaneEngine, examples: Sequence[Example], batch: Packed, feedback: Feedback
    ) -> None:
        self._engine, self._batch = engine, batch
        self._block = -branched_blocks(engine, len(feedback.known.changes))
        width, device = len(feedback.known.counts), batch.tokens.device
        counts = [min(branch_count(example, feedback.opening), width) for example in examples]
        places = token_places(examples, None, batch.segments.opening)
        prefixes: list[int] = []  # the places of the tokens that branches attend to
        segments: list[tuple[int, int, int, int]] = []
        branches: list[tuple[int, int, int]] = []  # each one's row, turn, and row's count
        for row, (example, count) in enumerate(zip(examples, counts, strict=True)):
            if not count:
                continue
            before = len(example.prompt) - 1 + example.targets(example.answers[0])[0][0]
            prefix, turn = sum(counts) + len(prefixes), first_turn(example, feedback.step)
            segments += [(len(branches) + at, 1, prefix, before) for at in range(count)]
            branches += [(row, turn + at, count) for at in range(count)]
            prefixes += islice(chain(*places[row]), before)

        rows, turns, self._counts = upload(torch.tensor(branches), device).unbind(1)
        self._units, self._signs = turns % width, 1 - 2 * (turns // width % 2)
        self._reads = batch.target_read[batch.members[rows, 0, 0]]
        self._places = batch.read[self._reads]
        self._segments = Segments.of(segments, device)
        self._prefixes = upload(torch.tensor(prefixes), device)
        self._keys: list[Tensor] = []

    @classmethod
    def if_any(
        cls,
        engine: LaneEngine,
        examples: Sequence[Example],
        batch: Packed,
        feedback: Feedback | None,
    ) -> Branches | None:
        if not (feedback and feedback.branches):
            return None
        has_blocks = branched_blocks(engine, len(feedback.known.changes))
        has_rows = any(branch_count(example, feedback.opening) for example in examples)
        return cls(engine, examples, batch, feedback) if has_blocks and has_rows else None

    def attended(self, k: Tensor, v: Tensor) -> None:
        """A block that is probed attends twice, and its own turn is the last."""
        self._attended = k, v

    def watch(self, hooks: ExitStack) -> None:
        """Keep what the branches need of the coming pass, whose tap must call `attended`."""

        def keep_input(_: nn.Module, args: tuple[Tensor, ...]) -> None:
            self._entering = args[0][0, self._places]

        def keep_keys(*_: Any) -> None:
            self._keys.append(torch.cat([t[:, :, self._prefixes] for t in self._attended]))

        blocks = list(self._engine.blocks)[self._block :]
        hooks.enter_context(blocks[0].register_forward_pre_hook(keep_input))
        for block in blocks:
            hooks.enter_context(block.register_forward_hook(keep_keys))

    def measure(self, last_state: Tensor, slopes: Tensor) -> Measured:
        """After the pass, given its reads' last states and their slopes. It runs the branches."""
        moved, own = self._entering, torch.arange(len(self._units), device=slopes.device)
        sizes = _SIZE * self._signs * moved.norm(dim=1).clamp_min(1e-10)
        moved[own, self._units] += sizes
        changes = self._last_state(moved, own) - last_state[self._reads]
        values = (changes * slopes[self._reads]).sum(1) / sizes
        gains = slopes.new_ones(len(slopes)).index_put_((self._reads,), self._counts / _FOR_A_STEP)
        return Measured(self._block, self._reads, self._units, values, gains[:, None])

    def _last_state(self, entering: Tensor, own: Tensor) -> Tensor:
        engine, batch, last = self._engine, self._batch, list[Tensor]()
        tokens, positions = batch.tokens[self._places], batch.positions[self._places]
        batch = replace(
            batch, tokens=tokens, positions=positions, segments=self._segments, read=own
        )
        last_norm: Any = engine.readout.inner[0]
        with (
            starting_at(engine.blocks, self._block, entering[None]),
            last_norm.register_forward_pre_hook(lambda _, args: last.append(args[0][0])),
        ):
            engine.hidden(batch, tap=Recalling(self._keys))
        self._keys.clear()
        return last[0]

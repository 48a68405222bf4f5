"""What each block does, on average, to a small change in its input. Probes measure it.

The head's slope is that of the residual stream's end. Further down it is less and less true, since
the blocks in between answer to a change. Their mean Jacobians correct it, with a small matmul each.

In a pass that probes, each block also runs on a copy of its input in which every token has one of
its units moved. The change in that token's output is a sample of one column of the Jacobian.
A fused block has a better way: see `mean_block.py`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.data.example import Example
from adazeta.engine.batch.packing import Packed
from adazeta.engine.mean_block import add_mean_jacobian, has_mean_form
from adazeta.kernels.layout import upload

# Of a probe, as a share of its token's length. At 0.05, bf16's rounding put 8% of error into the
# lowest slopes, and at this 2%. Runs learn alike at both.
_SIZE = 0.25
_PRIOR = 1.0  # samples that say that a block changes nothing
_READ = 1 / 8  # what a read of a fused block is worth, in samples for every unit


@dataclass(frozen=True)
class Samples:
    """For the uppermost blocks, from the lowest of them. Passes and ranks just add these up."""

    changes: Tensor  # [blocks, moved unit, width]: summed, beside the move itself
    counts: Tensor  # [moved unit]

    def carried_down(self, block: int, slopes: Tensor) -> Tensor:
        """From slopes in a block's output to those in its input. The last block is -1."""
        return torch.addcdiv(slopes, slopes @ self.changes[block].T, self.counts + _PRIOR)


@dataclass(frozen=True)
class Feedback:
    known: Samples
    new: Samples | None = None  # if the pass is to probe: where it adds what it finds
    step: int = 0
    opening: int = 0  # tokens that all the step's rows start with, which are not probed
    branches: bool = False  # whether rows that gain by it have them: see `branches.py`


def first_turn(example: Example, step: int) -> int:
    """Where a row starts among the units, which are moved in turn."""
    return 7919 * sum(example.source or example.prompt) + 104729 * step


def _state(output: Any) -> Tensor:
    state: Tensor = output if isinstance(output, Tensor) else output[0]
    return state


class _Probe:
    """One pass's moves. They depend on a row's own tokens, and not on what it is packed with."""

    def __init__(self, examples: Sequence[Example], batch: Packed, width: int, step: int) -> None:
        starts = [first_turn(example, step) for example in examples]
        turns = upload(torch.tensor(starts), batch.tokens.device)[batch.owners] + batch.positions
        self.units, self.tokens = turns % width, torch.arange(len(turns), device=turns.device)
        # A row's first token is unlike the others, and attention leans on it.
        self.used = (batch.positions >= max(batch.segments.opening, 1)).float()
        if batch.padding is not None:
            self.used *= batch.padding.mask.flatten()
        self.signs = 1 - 2 * (turns // width % 2)

    def watch(self, block: nn.Module, changes: Tensor, hooks: contextlib.ExitStack) -> None:
        held: list[Tensor] = []

        def run_moved(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            moved = args[0].clone(memory_format=torch.contiguous_format)
            rows = moved.view(len(self.tokens), -1)
            sizes = _SIZE * self.signs * rows.norm(dim=1).clamp_min(1e-10)
            rows[self.tokens, self.units] += sizes * self.used
            held[:] = _state(block.forward(moved, *args[1:], **kwargs)), sizes

        def compare(_: nn.Module, args: tuple[Any, ...], output: Any) -> None:
            moved, sizes = held
            change = (moved - _state(output)).view(len(sizes), -1) / sizes[:, None]
            change[self.tokens, self.units] -= 1
            changes.index_put_((self.units,), change * self.used[:, None], accumulate=True)
            held.clear()

        hooks.enter_context(block.register_forward_pre_hook(run_moved, with_kwargs=True))
        hooks.enter_context(block.register_forward_hook(compare))


def _add_mean(
    weights: Tensor, changes: Tensor, block: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> None:
    add_mean_jacobian(block, args[0], kwargs["position_embeddings"], weights, changes)


@contextlib.contextmanager
def probing(
    blocks: Sequence[nn.Module],
    examples: Sequence[Example],
    batch: Packed,
    feedback: Feedback | None,
) -> Iterator[None]:
    """Meanwhile a pass over the batch adds to the feedback's new samples, if it wants any."""
    if feedback is None or (new := feedback.new) is None:
        yield
        return
    measured = zip(blocks[-len(new.changes) :], new.changes, strict=True)
    with contextlib.ExitStack() as hooks:
        if has_mean_form(blocks[-1]):
            weights = _READ * (batch.positions[batch.read] > 0)  # as in a probe, not the first
            new.counts.add_(weights.sum())
            for block, changes in measured:
                hook = partial(_add_mean, weights, changes)
                hooks.enter_context(block.register_forward_pre_hook(hook, with_kwargs=True))
        else:
            probe = _Probe(examples, batch, len(new.counts), feedback.step)
            new.counts.index_put_((probe.units,), probe.used, accumulate=True)
            for block, changes in measured:
                probe.watch(block, changes, hooks)
        yield

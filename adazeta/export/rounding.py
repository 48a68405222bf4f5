"""Adding a LoRA to quantized weights, with each block's scales as they are.

A LoRA moves a weight by a few hundredths of the step between two codes, so rounding each weight to
its nearest code loses it. But a layer's output is a sum over many weights, and only that matters.
So in each row a few codes are moved by one step, chosen so that the row's error e is least in

    |e * size|^2 + |e @ directions|^2

This is the squared error of the row's output on inputs whose channels have those sizes, and which
vary far more along those directions: the LoRA's own, and the main ones of some ordinary chats.

A move is made only if it is worth its noise, which leaves a slight change short of its size. So
further moves are drawn at random, with odds that on average make up the rest.
"""

from __future__ import annotations

import functools
import zlib
from dataclasses import dataclass

import torch
from torch import Tensor

from adazeta.kernels.layout import GGUF_TYPES
from adazeta.ops.gguf_types import block_type

# The weights of the error's terms were chosen on SmolLM2-135M in Q4_0. A main direction counts as
# if the inputs varied so many times as much along it, and each of the LoRA's as if that share of
# their variance lay along it.
_MAIN_DIRECTIONS, _ALONG_THE_MAIN, _ALONG_THE_LORA = 64, 2.0, 0.025
_COLUMNS, _SWEEPS = 32, 2  # a sweep moves at most one code in so many of a row's
_DRAWS, _CLOSE_ENOUGH = 5, 0.03
_MOST = 8.0  # times the change, that random moves aim at where few codes can move
# Codes that no quantizer writes, and that some of llama.cpp's kernels do not expect.
_UNUSED = {"Q8_0": 128, "TQ2_0": 3}


@dataclass(frozen=True)
class InputStatistics:
    sizes: Tensor  # [inputs]: each channel's RMS
    directions: Tensor  # [inputs, few], in units of those sizes

    @classmethod
    def of(cls, inputs: Tensor) -> InputStatistics:
        """inputs: [tokens, width]. A channel that these leave silent may not always be so."""
        power = inputs.square().mean(0)
        sizes = (power + 0.1 * power.median()).sqrt().clamp_min(1e-20)
        scaled = inputs / sizes / len(inputs) ** 0.5
        by_token = torch.linalg.eigh(scaled @ scaled.T).eigenvectors[:, -_MAIN_DIRECTIONS:]
        return cls(sizes, (_ALONG_THE_MAIN * scaled.T @ by_token).half())

    def in_order(self, columns: Tensor) -> InputStatistics:
        return InputStatistics(self.sizes[columns], self.directions[columns])

    def with_lora(self, down: Tensor) -> InputStatistics:
        own = torch.linalg.qr((down * self.sizes).T).Q * (_ALONG_THE_LORA * down.shape[1]) ** 0.5
        return InputStatistics(self.sizes, torch.cat([self.directions.float(), own], 1))


@functools.cache
def _neighbours(kind: str) -> tuple[Tensor, Tensor]:
    """For each entry of a type's table, find the codes with the next value above and below, whose
    other values are the same. Returns those and the differences, each [2, entries]; 0 for none.
    """
    table = block_type(kind).table
    codes, changes = [], []
    for place in range(table.shape[1]):
        others = table.index_fill(1, torch.tensor(place), 0).unique(dim=0, return_inverse=True)[1]
        gaps = (table[:, place] - table[:, place, None]) * (others == others[:, None])
        if kind in _UNUSED:
            gaps[:, _UNUSED[kind]] = 0
        both = torch.stack([gaps, -gaps])
        nearest = both.where(both > 0, torch.inf).min(2)
        codes.append(nearest.indices)
        changes.append(nearest.values.nan_to_num(posinf=0) * torch.tensor([[1], [-1]]))
    return torch.stack(codes, 2).flatten(1), torch.stack(changes, 2).flatten(1)


class _Rows:
    """Some rows' codes, and how far their weights are from what they should be. A move is a way, up
    or down, and a weight's index in the flattened rows.
    """

    def __init__(self, kind: str, data: Tensor, change: Tensor) -> None:
        self.type, (self.codes, self.changes) = block_type(kind), _neighbours(kind)
        self.blocks, self.shape = data.view(-1, GGUF_TYPES[kind].nbytes), change.shape
        self.errors, self.steps = -change.flatten(), self.type.steps(self.blocks).flatten()
        self.entries = self.type.entries(self.blocks).flatten()
        self._first_entries, self._group = self.entries.clone(), self.type.table.shape[1]
        # For each weight of a block, the weights of its group. A short group repeats its first.
        starts = self.type.code[0][0]
        order = (starts != starts[:, None]).sort(stable=True)
        self._members = order.indices.where(~order.values, order.indices[:, :1])[:, : self._group]

    def _moves(self, sizes: Tensor) -> Tensor:
        """Return what both moves would add to each weight, times its size: [2, rows, columns]."""
        moves = self.steps.new_empty(2, len(self.steps))
        for changes, out in zip(self.changes, moves, strict=True):
            torch.index_select(changes, 0, self.entries, out=out)
        return moves.view(2, *self.shape).mul_(self.steps.view(self.shape) * sizes)

    def _move(self, way: Tensor, at: Tensor) -> None:
        """Of the moves in one group, the first is made."""
        weight = at % self.type.weights
        members = (at - weight)[:, None] + self._members[weight]
        if self._group > 1:
            groups, order = members[:, 0].sort(stable=True)
            first = order[groups.diff(prepend=groups.new_tensor([-1])) > 0]
            way, at, members = way[first], at[first], members[first]
        entries = self.entries[at]
        self.errors[at] += self.changes[way, entries] * self.steps[at]
        codes = self.codes[way, entries, None].int()
        self.entries[members] = codes * self._group + self.entries[members] % self._group

    def round_to_nearest(self) -> None:
        (at,) = (self.errors.abs() > self.steps.abs() / 2).nonzero().T
        while len(at):
            moves = self.changes[:, self.entries[at]] * self.steps[at]
            way, some = (moves * (1.001 * moves + 2 * self.errors[at]) < 0).nonzero().T
            self._move(way, at := at[some])

    def make_the_best_moves(self, inputs: InputStatistics) -> None:
        """Go along the rows. Among some columns, each makes the move that lowers its error most."""
        moves, errors = self._moves(inputs.sizes), self.errors.view(self.shape) * inputs.sizes
        directions, made, (rows, columns) = inputs.directions, [], self.shape
        costs = torch.addcmul(errors, moves, (1 + directions.square().sum(1)) / 2)
        along, every = errors @ directions, torch.arange(rows)
        for start in [*range(0, columns, _COLUMNS)] * _SWEEPS:
            own = slice(start, start + _COLUMNS)
            up, down = (costs[:, :, own] + along @ directions[own].T).mul_(moves[:, :, own])
            change, column = torch.minimum(up, down).min(1)
            row = every[change < 0]
            column = column[row]
            way = (down[row, column] < up[row, column]).long()
            column += start
            along.index_add_(0, row, moves[way, row, column, None] * directions[column])
            moves[:, row, column] = 0
            made.append(torch.stack([way, row * columns + column]))
        self._move(*torch.cat(made, 1))

    def make_up_the_rest(self, errors: Tensor, inputs: InputStatistics) -> None:
        """`errors` are those from before the best moves, in units of the inputs' sizes."""
        generator = torch.Generator().manual_seed(zlib.crc32(self.blocks[:8].numpy().tobytes()))
        wanted = errors @ inputs.directions
        for _ in range(_DRAWS):  # a group takes one move at a time, so a draw may fall short
            left = (self.errors.view(self.shape) * inputs.sizes) @ inputs.directions
            if not (left * wanted).sum() > _CLOSE_ENOUGH * wanted.square().sum():
                return
            # A code may lack a neighbour on the side that it should go to.
            odds = self._moves(inputs.sizes).reciprocal_().mul_(-errors).nan_to_num_(0, 0, 0)
            best = torch.maximum(odds[0], odds[1])
            possible = (errors * (best > 0)) @ inputs.directions
            share = ((left * wanted).sum() / (possible * wanted).sum()).clamp(0, _MOST)
            (at,) = (
                (torch.rand(self.shape, generator=generator) < best * share).flatten().nonzero().T
            )
            self._move((odds[1].flatten()[at] > 0).long(), at)

    def write(self) -> None:
        (at,) = (self.entries != self._first_entries).nonzero().T
        at = at[self.entries[at] % self._group == 0]
        weights = self.type.weights
        self.type.write_codes(
            self.blocks, at // weights, at % weights, self.entries[at] // self._group
        )


def add_to_blocks(kind: str, data: Tensor, change: Tensor, inputs: InputStatistics) -> None:
    """Add `change`, [rows, columns], to the weights in `data`, [rows, bytes], in place."""
    rows = _Rows(kind, data, change)
    rows.round_to_nearest()
    errors = rows.errors.view(change.shape) * inputs.sizes
    rows.make_the_best_moves(inputs)
    rows.make_up_the_rest(errors, inputs)
    rows.write()


def in_q8_0(weights: Tensor) -> Tensor:
    """Round weights to the nearest codes of new blocks: [rows, bytes], uint8."""
    blocks = weights.reshape(-1, GGUF_TYPES["Q8_0"].weights)
    scales = (blocks.abs().amax(1, keepdim=True) / 127).half()
    codes = (blocks / scales).nan_to_num_(0, 0, 0).round_().clamp_(-127, 127).to(torch.int8)
    return torch.cat([scales.view(torch.uint8), codes.view(torch.uint8)], 1).view(len(weights), -1)

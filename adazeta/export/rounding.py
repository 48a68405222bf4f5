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
from adazeta.ops.gguf_types import BlockType, block_type

# The weights of the error's terms were chosen on SmolLM2-135M in Q4_0. A main direction counts as
# if the inputs varied so many times as much along it, and each of the LoRA's as if that share of
# their variance lay along it.
_MAIN_DIRECTIONS, _ALONG_THE_MAIN, _ALONG_THE_LORA = 64, 2.0, 0.025
_COLUMNS, _SWEEPS = 32, 2  # a sweep moves at most one code in so many of a row's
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
    """Some rows' codes, and how far their weights are from what they should be."""

    def __init__(self, kind: str, data: Tensor, change: Tensor) -> None:
        self.type: BlockType = block_type(kind)
        self.codes, self.changes = _neighbours(kind)
        self.blocks, self.error = data.view(-1, GGUF_TYPES[kind].nbytes), -change
        self.steps = self.type.steps(self.blocks).reshape(change.shape)
        # For each weight of a block, a number that only those of its group have.
        self.groups = self.type.code[0][0]

    @functools.cached_property
    def entries(self) -> Tensor:
        return self.type.entries(self.blocks).view(self.error.shape)

    def moves(self) -> Tensor:
        """Return what the two moves would add to each weight: [2, rows, columns]."""
        found = [each.index_select(0, self.entries.flatten()) for each in self.changes]
        return torch.stack(found).view(2, *self.steps.shape).mul_(self.steps)

    def move(self, way: Tensor, row: Tensor, column: Tensor) -> None:
        """Of the moves in one group, the first is made."""
        weights = self.type.weights
        at = row * self.error.shape[1] + column
        block, weight = at // weights, at % weights
        group, order = (block << 12 | self.groups[weight]).sort(stable=True)
        first = order[group.diff(prepend=group.new_tensor([-1])) > 0]
        way, at, block, weight = (each[first] for each in (way, at, block, weight))
        entries = self.entries.view(-1)[at]
        self.error.view(-1)[at] += self.changes[way, entries] * self.steps.view(-1)[at]
        self.type.write_codes(self.blocks, block, weight, self.codes[way, entries])
        del self.entries

    def round_to_nearest(self) -> Tensor:
        """Returns the moves that are possible then."""
        while True:
            moves = self.moves()
            way, row, column = (
                (moves * (moves + 2 * self.error) < -1e-3 * moves.square()).nonzero().T
            )
            if not len(way):
                return moves
            self.move(way, row, column)

    def fit(self, inputs: InputStatistics, generator: torch.Generator) -> None:
        moves, errors = self.round_to_nearest().mul_(inputs.sizes), self.error * inputs.sizes
        chosen, left = _best_moves(moves, errors, inputs.directions)
        drawn = _random_moves(moves, errors, inputs.directions, left, generator)
        self.move(*torch.cat([*chosen, drawn], 1))


def _best_moves(moves: Tensor, errors: Tensor, directions: Tensor) -> tuple[list[Tensor], Tensor]:
    """Go along the rows. Among some columns, each makes the move that lowers its error most.

    Returns the moves as (way, row, column), and the error that is left along the directions. Those
    moves become zero in `moves`.
    """
    along, made, rows = errors @ directions, [], torch.arange(len(errors))
    costs = moves * (1 + directions.square().sum(1)) / 2 + errors
    for _ in range(_SWEEPS):
        for start in range(0, errors.shape[1], _COLUMNS):
            own = slice(start, start + _COLUMNS)
            up, down = (costs[:, :, own] + along @ directions[own].T).mul_(moves[:, :, own])
            change, column = torch.minimum(up, down).min(1)
            row = rows[change < 0]
            column = column[row]
            way = (down[row, column] < up[row, column]).long()
            column += start
            along[row] += moves[way, row, column, None] * directions[column]
            moves[:, row, column] = 0
            made.append(torch.stack([way, row, column]))
    return made, along


def _random_moves(
    moves: Tensor, errors: Tensor, directions: Tensor, left: Tensor, generator: torch.Generator
) -> Tensor:
    """Draw moves that on average make up the share of the change that is still `left`."""
    wanted = errors @ directions
    ways = moves * errors < 0
    possible = (errors * ways.any(0)) @ directions  # a code at its table's end can go one way only
    share = ((left * wanted).sum() / (possible * wanted).sum()).nan_to_num(0).clamp(0, _MOST)
    odds = (errors * -share / moves).nan_to_num_(0, 0, 0)
    return (torch.rand(errors.shape, generator=generator) < odds).nonzero().T


def add_to_blocks(kind: str, data: Tensor, change: Tensor, inputs: InputStatistics) -> None:
    """Add `change`, [rows, columns], to the weights in `data`, [rows, bytes], in place."""
    generator = torch.Generator().manual_seed(zlib.crc32(data[0].numpy().tobytes()))
    _Rows(kind, data, change).fit(inputs, generator)


def in_q8_0(weights: Tensor) -> Tensor:
    """Round weights to the nearest codes of new blocks: [rows, bytes], uint8."""
    blocks = weights.reshape(-1, GGUF_TYPES["Q8_0"].weights)
    scales = (blocks.abs().amax(1, keepdim=True) / 127).half()
    codes = (blocks / scales).nan_to_num_(0, 0, 0).round_().clamp_(-127, 127).to(torch.int8)
    return torch.cat([scales.view(torch.uint8), codes.view(torch.uint8)], 1).view(len(weights), -1)

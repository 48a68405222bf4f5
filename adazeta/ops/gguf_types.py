"""GGUF's quantized types in PyTorch: where the bits of a block lie, and what they stand for.

In every type a weight is `step * value + offset`. The step and the offset come from its block's
scales, and the value from the type's table, at the weight's code. A code stands for one weight or,
in the codebook types, for a group of them. Numbers are little-endian.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adazeta.kernels.layout import FP4_VALUES, GGUF_TYPES, NON_LINEAR_VALUES

# Some bits of a number: for each weight or part of a block, the offset of their first in the block;
# and how many they are. They lie within a byte. A number's fields are listed from its lowest.
Field = tuple[Tensor, int]
# From blocks, [count, bytes], to a number for each weight, or for each of their equal parts.
Factor = Callable[[Tensor], Tensor]


def _read(blocks: Tensor, *fields: Field) -> Tensor:
    """[count, places], int32"""
    numbers, shift = [], 0
    for at, width in fields:
        at = at.to(blocks.device)
        bits = blocks.index_select(1, at // 8) >> (at % 8).to(torch.uint8) & (1 << width) - 1
        numbers.append(bits.int() << shift if shift else bits.int())
        shift += width
    return functools.reduce(torch.bitwise_or, numbers)


def _each_bit(at: Tensor, count: int) -> list[Field]:
    """Describe a number that may cross from one byte into the next."""
    return [(at + bit, 1) for bit in range(count)]


def _half(blocks: Tensor, at: int) -> Tensor:
    return (
        blocks[:, at : at + 2].clone(memory_format=torch.contiguous_format).view(torch.half).float()
    )


def _by_weight(parts: Tensor, weights: int) -> Tensor:
    return parts[:, :, None].expand(-1, -1, weights // parts.shape[1]).flatten(1)


@dataclass(frozen=True)
class BlockType:
    code: Sequence[Field]
    table: Tensor  # [codes, group]
    step: Factor
    offset: Factor | None = None
    place: Tensor | None = None  # of each weight in its group, where a group has several

    @property
    def weights(self) -> int:
        return len(self.code[0][0])

    def entries(self, blocks: Tensor) -> Tensor:
        """Return each weight's index in the flattened table."""
        codes = _read(blocks, *self.code)
        if self.place is None:
            return codes
        return codes * self.table.shape[1] + self.place.to(blocks.device, torch.int32)

    def steps(self, blocks: Tensor) -> Tensor:
        return _by_weight(self.step(blocks), self.weights)

    def dequantize(self, blocks: Tensor) -> Tensor:
        """blocks: [count, bytes], uint8. Returns [count, weights]."""
        values = self.table.to(blocks.device).flatten()[self.entries(blocks)] * self.steps(blocks)
        if self.offset is None:
            return values
        return values + _by_weight(self.offset(blocks), self.weights)

    def write_codes(self, blocks: Tensor, block: Tensor, weight: Tensor, codes: Tensor) -> None:
        """Give new codes to the groups of these weights, each group at most once."""
        changes = torch.zeros(blocks.numel(), dtype=torch.uint8)
        for offsets, width in self.code:
            at = offsets[weight]
            byte, shift = block * blocks.shape[1] + at // 8, at % 8
            differing = (blocks.view(-1)[byte] >> shift ^ codes) & (1 << width) - 1
            changes.index_add_(0, byte, (differing << shift).to(torch.uint8))
            codes = codes >> width
        blocks ^= changes.view_as(blocks)


def _column(values: Sequence[int]) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)[:, None]


def _nibbles(start: int, weights: int = 32, span: int = 16) -> Field:
    """Each `span` of bytes holds that many weights in its low halves, and then in its high ones."""
    i = torch.arange(weights)
    return 8 * (start + i // (2 * span) * span + i % span) + i // span % 2 * 4, 4


def _two_bits(start: int) -> Field:
    i = torch.arange(256)
    return 8 * (start + i // 128 * 32 + i % 32) + i // 32 % 4 * 2, 2


def _in_order(start: int, count: int, width: int, group: int = 1) -> Field:
    """Describe numbers that lie end to end, each for a `group` of places."""
    return 8 * start + torch.arange(count) // group * width, width


def _top_bits(start: int) -> Field:
    i = torch.arange(256)
    return 8 * (start + i % 32) + i // 32, 1


def _scale(at: int) -> Factor:
    return lambda blocks: _half(blocks, at)


def _scales(at: int, fields: Sequence[Field], times: float = 1, plus: float = 0) -> Factor:
    """The parts have small whole numbers, in the unit of the block's scale."""
    return lambda blocks: _half(blocks, at) * (_read(blocks, *fields) * times + plus)


def _evenly_spaced(kind: str) -> BlockType | None:
    part, sixteenth = torch.arange(8), torch.arange(16)
    match kind:
        case "Q4_0" | "Q4_1" | "Q5_0" | "Q5_1":
            has_minimum, levels = kind.endswith("1"), 1 << int(kind[1])
            rest, lowest = (4, 0) if has_minimum else (2, -levels // 2)
            code = (
                [_nibbles(rest)] if levels == 16 else [_nibbles(rest + 4), _in_order(rest, 32, 1)]
            )
            table = _column(range(lowest, lowest + levels))
            return BlockType(code, table, _scale(0), _scale(2) if has_minimum else None)
        case "Q8_0":
            table = _column([*range(128), *range(-128, 0)])
            return BlockType([_in_order(2, 32, 8)], table, _scale(0))
        case "Q1_0":
            return BlockType([_in_order(2, 128, 1)], _column([-1, 1]), _scale(0))
        case "Q2_0":
            return BlockType([_in_order(2, 64, 2)], _column(range(-1, 3)), _scale(0))
        case "TQ2_0":
            return BlockType([_two_bits(0)], _column(range(-1, 3)), _scale(64))
        case "TQ1_0":  # a byte is a fraction with five digits in base 3
            runs = (range(32), 5), (range(32, 48), 5), (range(48, 52), 4)
            places = [(at, digit) for run, digits in runs for digit in range(digits) for at in run]
            byte, digit = torch.tensor(places).T
            table = (torch.arange(256)[:, None] * 3 ** torch.arange(5) % 256 * 3 >> 8) - 1.0
            return BlockType([(8 * byte, 8)], table, _scale(52), place=digit)
        case "Q2_K":
            scales, minimums = [(8 * sixteenth, 4)], [(8 * sixteenth + 4, 4)]
            factors = _scales(80, scales), _scales(82, minimums, -1)
            return BlockType([_two_bits(16)], _column(range(4)), *factors)
        case "Q3_K":
            high = 8 * (104 + sixteenth % 4) + sixteenth // 4 * 2, 2
            step = _scales(108, [_nibbles(96, 16, 8), high], plus=-32)
            return BlockType([_two_bits(32), _top_bits(0)], _column(range(-4, 4)), step)
        case "Q4_K" | "Q5_K":

            def six_bits(start: int, half: int) -> list[Field]:
                own = 8 * (start + part % 4)
                return [
                    (own.where(part < 4, 8 * (8 + part) + half), 4),
                    (own + 4 + 2 * (part >= 4), 2),
                ]

            code = (
                [_nibbles(16, 256, 32)]
                if kind == "Q4_K"
                else [_nibbles(48, 256, 32), _top_bits(16)]
            )
            factors = _scales(0, six_bits(4, 0)), _scales(2, six_bits(8, 4), -1)
            return BlockType(code, _column(range(1 << int(kind[1]))), *factors)
        case "Q6_K":
            return BlockType(
                [_nibbles(0, 256, 64), _two_bits(128)],
                _column(range(-32, 32)),
                lambda blocks: _half(blocks, 208) * blocks[:, 192:208].view(torch.int8),
            )
    return None


def _fp8_halves(blocks: Tensor) -> Tensor:
    """NVFP4's four scales have no sign, and their NaN counts as 0."""
    return (blocks[:, :4] & 127).view(torch.float8_e4m3fn).float().nan_to_num(0.0) / 2


def _by_table(kind: str) -> BlockType | None:
    match kind:
        case "IQ4_NL":
            return BlockType([_nibbles(2)], _column(NON_LINEAR_VALUES), _scale(0))
        case "IQ4_XS":
            step = _scales(0, [_in_order(4, 8, 4), _in_order(2, 8, 2)], plus=-32)
            return BlockType([_nibbles(8, 256)], _column(NON_LINEAR_VALUES), step)
        case "MXFP4":
            table = _column(FP4_VALUES)
            return BlockType([_nibbles(1)], table, lambda b: (b[:, :1].float() - 128).exp2())
        case "NVFP4":
            return BlockType([_nibbles(4, 64, 8)], _column(FP4_VALUES), _fp8_halves)
    return None


@functools.cache
def codebook(kind: str, device: torch.device) -> Tensor | None:
    """Return a type's codebook from the gguf package, [codes, group] in int8, if it has one."""
    if not kind.startswith(("IQ1", "IQ2", "IQ3")):
        return None
    import gguf

    described = getattr(gguf.quants, kind)
    described.init_grid()
    with torch.inference_mode(False):
        return torch.tensor(described.grid[0, 0]).to(device, torch.int8)


def _signs(bits: Field) -> Factor:
    return lambda blocks: 1 - 2 * _read(blocks, bits)


def _seven_signs(starts: Tensor) -> Factor:
    """Each eight weights have seven signs. The eighth makes the number of minus signs even."""

    def signs(blocks: Tensor) -> Tensor:
        seven = _read(blocks, ((starts[:, None] + torch.arange(7)).flatten(), 1)).view(-1, 32, 7)
        return 1 - 2 * torch.cat([seven, seven.sum(2, keepdim=True) % 2], 2).flatten(1)

    return signs


def _product(first: Factor, second: Factor, times: float = 1) -> Factor:
    return lambda blocks: _by_weight(first(blocks), 256) * _by_weight(second(blocks), 256) * times


def _iq1_m_steps(blocks: Tensor) -> Tensor:
    """The block's scale is spread over the tops of four 16-bit words."""
    word, part = 8 * 48 + 16 * torch.arange(4)[:, None], torch.arange(16)
    unit = _read(blocks, *((at + 12, 4) for at in word)).to(torch.int16).view(torch.half).float()
    return unit * (2 * _read(blocks, *_each_bit(word[part // 4, 0] + part % 4 * 3, 3)) + 1)


def _by_codebook(kind: str, table: Tensor) -> BlockType:
    i, eighth, part = torch.arange(256), torch.arange(32), torch.arange(8)
    group = table.shape[1]
    code, offset = [_in_order(2, 256, 8, group)], None
    match kind:
        case "IQ2_XXS" | "IQ3_XXS":
            word = 8 * (6 + 8 * part) if group == 8 else 8 * (66 + 4 * part)
            code = [(8 * (2 + i // 32 * 8 + i // 8 % 4), 8)] if group == 8 else code
            signs = _seven_signs(word[eighth // 4] + eighth % 4 * 7)
            step = _product(_scales(0, [(word + 28, 4)], 2, 1), signs, 1 / group)
        case "IQ2_XS":
            code = [(16 + i // 8 * 16, 8), (24 + i // 8 * 16, 1)]
            signs = _seven_signs(25 + 16 * eighth)
            step = _product(_scales(0, [_in_order(66, 16, 4)], 2, 1), signs, 1 / 8)
        case "IQ2_S":
            code.append(_in_order(66, 256, 2, group))
            signs = _signs(_in_order(34, 256, 1))
            step = _product(_scales(0, [_in_order(74, 16, 4)], 2, 1), signs, 1 / 8)
        case "IQ3_S":
            code.append(_in_order(66, 256, 1, group))
            signs = _signs(_in_order(74, 256, 1))
            step = _product(_scales(0, [_in_order(106, 8, 4)], 2, 1), signs)
        case "IQ1_S":
            word = 8 * 34 + 16 * part
            code += _each_bit(word[i // 32] + i // 8 % 4 * 3, 3)
            step = _scales(0, [(word + 12, 3)], 2, 1)
            offset = _product(step, _signs((word + 15, 1)), 1 / 8)
        case _:
            code, step = [_in_order(0, 256, 8, group), (8 * 32 + i // 8 * 4, 3)], _iq1_m_steps
            offset = _product(step, _signs((8 * 32 + 4 * eighth + 3, 1)), 1 / 8)
    return BlockType(code, table, step, offset, i % group)


@functools.cache
def block_type(kind: str) -> BlockType:
    with torch.device("cpu"), torch.inference_mode(False):
        if (table := codebook(kind, torch.device("cpu"))) is not None:
            return _by_codebook(kind, table.float())
        found = _evenly_spaced(kind) or _by_table(kind)
    assert found is not None and found.weights == GGUF_TYPES[kind].weights
    return found

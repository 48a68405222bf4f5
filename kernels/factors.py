"""Contracting a tensor train's cores into tiles of its thin factors, in registers."""

import triton
import triton.language as tl


@triton.jit
def factor_tile(
    cores: tl.tuple,
    lane_offset: tl.tensor,
    columns: tl.tensor,
    valid: tl.tensor,
    MODES: tl.constexpr,
    SIDE: tl.constexpr,
    RANK: tl.constexpr,
    RANKS: tl.constexpr,
) -> tl.tensor:
    """[columns, RANKS] of a thin factor. Sides 0 and 2 are inputs, 1 and 3 outputs."""
    K0: tl.constexpr = MODES[3 * SIDE]
    K1: tl.constexpr = MODES[3 * SIDE + 1]
    K2: tl.constexpr = MODES[3 * SIDE + 2]
    first = cores[3 * SIDE] + lane_offset + (columns // (K1 * K2) * RANK)[:, None]
    middle = cores[3 * SIDE + 1] + lane_offset + (columns // K2 % K1 * RANK)[:, None]
    last, k = cores[3 * SIDE + 2] + lane_offset, (columns % K2)[:, None]
    r = tl.arange(0, RANKS)[None, :]
    mask = valid[:, None] & (r < RANK)
    # Go from the core at the train's end, through the middle one, to the one with the open rank.
    if SIDE % 2 == 0:
        end = tl.load(first + r, mask, other=0.0)
        middle, middle_step = middle + r * (K1 * RANK), 1
        opened, opened_step = last + k * RANK + r, K2 * RANK
    else:
        end = tl.load(last + r * K2 + k, mask, other=0.0)
        middle, middle_step = middle + r, K1 * RANK
        opened, opened_step = first + r * (K0 * RANK), 1
    tile = tl.zeros_like(end)
    for b in range(RANK):
        weight = tl.sum(end * tl.load(middle + b * middle_step, mask, other=0.0), 1)
        tile += weight[:, None] * tl.load(opened + b * opened_step, mask, other=0.0)
    return tile

"""The value of --layers: which of a model's blocks get adapters."""

from __future__ import annotations

import re

from adazeta.errors import InputError

DEFAULT_SHARE = 3 / 4  # of the blocks, from the top, in the default recipe
_RANGE = re.compile(r"(-?[0-9]+)?:(-?[0-9]+)?")


def default_range(depth: int) -> range:
    return range(int(depth * (1 - DEFAULT_SHARE)), depth)


def parse_block_range(layers: object) -> slice:
    if layers == "all":
        return slice(None)
    if not (isinstance(layers, str) and (found := _RANGE.fullmatch(layers))):
        raise InputError(f"--layers must be all, or a range such as 12:24 or 12:; got {layers!r}.")
    return slice(*(None if end is None else int(end) for end in found.groups()))


def block_range(layers: str, depth: int) -> range:
    """Read as Python reads a slice, but neither end may lie beyond the model's `depth`."""
    ends = parse_block_range(layers)
    blocks = range(depth)[ends]
    if not blocks or any(abs(end or 0) > depth for end in (ends.start, ends.stop)):
        raise InputError(
            f"--layers {layers} is empty, or not within this model's blocks, 0:{depth}."
        )
    return blocks

"""Seeded samples and batch orders. numpy's RandomState is used since its stream is frozen."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adazeta.data.task import Row
from adazeta.data.tokens import separator
from adazeta.errors import InputError

_SAMPLE, _EPOCH = range(2)


@functools.lru_cache(maxsize=4)
def _permutation(count: int, seed: int, *purpose: int) -> Sequence[int]:
    order: list[int] = (
        np.random.RandomState([seed % 2**32, seed >> 32, *purpose]).permutation(count).tolist()
    )
    return order


def shuffled(rows: Sequence[Row], seed: int) -> list[Row]:
    return [rows[i] for i in _permutation(len(rows), seed, _SAMPLE)]


def sample(rows: Sequence[Row], count: int | None, seed: int) -> list[Row]:
    return list(rows) if count is None or count >= len(rows) else shuffled(rows, seed)[:count]


def hold_out(rows: Sequence[Row], count: int, seed: int) -> tuple[list[Row], list[Row]]:
    """(the rest, about `count` rows). The turns of one conversation stay on one side."""
    mixed = shuffled(rows, seed)
    if isinstance(rows[0].prompt, str):
        return mixed[count:], mixed[:count]
    turns, held = Counter(row.number for row in rows), set[int]()
    for number in list(dict.fromkeys(row.number for row in mixed))[:-1]:
        if count > 0:
            held.add(number)
            count -= turns[number]
    return [r for r in mixed if r.number not in held], [r for r in mixed if r.number in held]


def per_class(
    name: str, rows: Sequence[Row], labels: Sequence[str], count: int, seed: int
) -> tuple[list[Row], list[Row]]:
    """(`count` rows of each class, the rest)"""
    seen, taken, rest = Counter[int](), list[Row](), list[Row]()
    for row in shuffled(rows, seed):
        seen[row.label] += 1
        (taken if seen[row.label] <= count else rest).append(row)
    for index, label in enumerate(labels):
        if seen[index] < count:
            raise InputError(
                f'--per-class {count}: {name} has only {seen[index]} rows of "{label}".'
            )
    return taken, rest


def steps_per_epoch(count: int, batch_size: int) -> int:
    return -(-count // batch_size)


def batch_at(rows: Sequence[Row], batch_size: int, seed: int, step: int) -> list[Row]:
    """A step's batch depends on nothing but these, so a resumed run needs no sampler's state."""
    epoch, index = divmod(step, steps_per_epoch(len(rows), batch_size))
    order = _permutation(len(rows), seed, _EPOCH, epoch)
    return [rows[i] for i in order[index * batch_size : (index + 1) * batch_size]]


def with_shots(rows: Sequence[Row], shots: Sequence[Row]) -> list[Row]:
    """Each row after the same solved examples."""
    if not isinstance(shots[0].prompt, str):
        raise InputError("--shots does not apply to conversations: put examples in the messages.")
    solved = "".join(
        f"{shot.prompt}{separator(str(shot.prompt))}{shot.answers[shot.label]}{shot.after_mask}\n\n"
        for shot in shots
    )
    return [replace(row, prompt=f"{solved}{row.prompt}") for row in rows]

"""Seeded samples and batch orders. numpy's RandomState is used since its stream is frozen."""

from __future__ import annotations

import functools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adazeta.data.task import Conversation, Row, Task, separator
from adazeta.errors import InputError
from adazeta.runtime.ranks import even_part

_SAMPLE, _EPOCH, _BATCHES = 0, 1, 3  # 2 is the stream of sampled answers
_ROUND = 1200  # rows, in which a mix has its shares exactly


@functools.lru_cache(maxsize=16)
def _permutation(count: int, seed: int, *purpose: int) -> Sequence[int]:
    order: list[int] = (
        np.random.RandomState([seed % 2**32, seed >> 32, *purpose]).permutation(count).tolist()
    )
    return order


def shuffled(rows: Sequence[Row], seed: int) -> list[Row]:
    return [rows[i] for i in _permutation(len(rows), seed, _SAMPLE)]


def sample(rows: Sequence[Row], count: int | None, seed: int) -> list[Row]:
    return list(rows) if count is None or count >= len(rows) else shuffled(rows, seed)[:count]


def stratified(rows: Sequence[Row], seed: int) -> list[Row]:
    """Shuffled, and such that any first rows have each class in about its share of the whole."""
    mixed, sizes = shuffled(rows, seed), Counter(row.label for row in rows)
    labels = np.fromiter((row.label for row in mixed), int, len(mixed))
    places = np.empty(len(mixed))
    for label, size in sizes.items():
        places[labels == label] = (np.arange(size) + 0.5) / size
    return [mixed[i] for i in places.argsort(kind="stable").tolist()]


def mixed_for(task: Task, rows: Sequence[Row], seed: int) -> list[Row]:
    """In an order whose first rows are a fair sample."""
    by_class = task.classifies and task.rules.stratifies
    return stratified(rows, seed) if by_class else shuffled(rows, seed)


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


def fixed_batch_at(rows: Sequence[Row], batch_size: int, seed: int, step: int) -> list[Row]:
    """Every epoch has the same batches, of even sizes, in another order."""
    count = steps_per_epoch(len(rows), batch_size)
    epoch, index = divmod(step, count)
    own = even_part(len(rows), _permutation(count, seed, _BATCHES, epoch)[index], count)
    return [rows[i] for i in _permutation(len(rows), seed, _EPOCH, 0)[own.start : own.stop]]


@functools.lru_cache(maxsize=4)
def _turns(weights: tuple[float, ...]) -> list[tuple[int, int]]:
    """Lay out one round of a mix: for each place, its part and that part's earlier places."""
    counts = [max(round(_ROUND * w / sum(weights)), 1) if w else 0 for w in weights]
    places = [
        ((at + 0.5) / count, part, at) for part, count in enumerate(counts) for at in range(count)
    ]
    return [(part, at) for _, part, at in sorted(places)]


@dataclass(frozen=True)
class Mix:
    """Rows from several parts, in fixed shares. Each part goes round and round its own rows."""

    parts: Sequence[Sequence[Row]]
    weights: Sequence[float]

    @property
    def epoch_rows(self) -> int:
        """How many rows are drawn until each part that has a share has been gone through."""
        turns = _turns(tuple(self.weights))
        places: dict[int, list[int]] = defaultdict(list)
        for place, (part, _) in enumerate(turns):
            places[part].append(place)
        ends = []
        for part, own in places.items():
            rounds, turn = divmod(len(self.parts[part]) - 1, len(own))
            ends.append(rounds * len(turns) + own[turn] + 1)
        return max(ends)

    def batch_at(self, batch_size: int, seed: int, step: int) -> list[Row]:
        turns, rows = _turns(tuple(self.weights)), []
        in_a_round = Counter(part for part, _ in turns)
        for place in range(step * batch_size, (step + 1) * batch_size):
            rounds, turn = divmod(place, len(turns))
            part, earlier = turns[turn]
            rows += batch_at(self.parts[part], 1, seed, rounds * in_a_round[part] + earlier)
        return rows


def with_shots(task: Task, rows: Sequence[Row], shots: Sequence[Row]) -> list[Row]:
    """Put the same solved examples before each row."""
    if task.converses and not task.is_chat:
        return [replace(row, prompt=_after_turns(row, shots)) for row in rows]
    if task.is_chat or not (task.chooses or task.generates):
        raise InputError(
            f"--shots does not apply to {'chat' if task.is_chat else task.public_kind} rows: "
            "put examples in the rows."
        )

    def solved(shot: Row) -> str:
        prompt, answer = str(shot.prompt), shot.answers[shot.label]
        return f"{prompt}{separator(task, prompt, answer)}{answer}{shot.after_mask}\n\n"

    demonstrations = "".join(map(solved, shots))
    return [replace(row, prompt=f"{demonstrations}{row.prompt}") for row in rows]


def _after_turns(row: Row, shots: Sequence[Row]) -> Conversation:
    assert isinstance(row.prompt, Conversation)
    solved = [shot.prompt for shot in shots if isinstance(shot.prompt, Conversation)]
    turns = [turn for shot in solved for turn in (shot.messages[-1], shot.reply) if turn]
    *before, asked = row.prompt.messages
    return replace(row.prompt, messages=[*before, *turns, asked])

"""Examples as tensors: packed into one row with each prompt once, or padded for a model that cannot
take that. A batch that is too large is cut into passes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import TypeVar

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.engine import teacher_table
from adazeta.kernels.layout import Segments, upload

MAX_PADDING = 1.6  # a smaller one makes passes too small for a matmul to reach its rate

Item = TypeVar("Item")


@dataclass(frozen=True)
class Padding:
    """The layout of a batch in rows of one length, for a model that cannot take packed rows."""

    mask: Tensor  # [rows, length]: 0 for the padding
    sources: Sequence[tuple[int, ...]]  # what an encoder reads, each text once
    source_of: Tensor  # [rows]: which of them a row attends to


@dataclass(frozen=True)
class Packed:
    tokens: Tensor  # [tokens]
    positions: Tensor  # [tokens]
    segments: Segments
    read: Tensor  # [reads]: the tokens whose output predicts an answer token
    target: Tensor  # [targets]: every answer token
    target_read: Tensor  # [targets]: which read predicts it
    members: Tensor  # [examples, answers, longest answer]: indices of targets, padded with 0
    present: Tensor  # the same shape: False for the padding
    normalized: bool  # whether the loss needs the softmax's denominator
    token_types: Tensor | None = None  # [tokens]: 1 in the second text of a pair
    padding: Padding | None = None
    row_means: Tensor | None = None  # [reads, tokens]: for a head that reads a row's mean
    teacher: Tensor | None = None  # [2, targets]: see `teacher_table`

    def gather(self, states: Tensor) -> Tensor:
        """Pick the states that the head reads: [..., tokens, width] becomes [..., reads, width]."""
        if self.row_means is not None:
            return self.row_means.to(states.dtype) @ states
        return states.index_select(-2, self.read)


class Packer:
    def __init__(self) -> None:
        self.shared_prefix = 0  # how many of the first tokens every later segment follows
        self.tokens: list[int] = []
        self.positions: list[int] = []
        self.segments: list[tuple[int, int, int, int]] = []
        self.second_texts: set[int] = set()
        self.reads: dict[int, int] = {}
        self.target: list[int] = []
        self.target_read: list[int] = []

    def segment(self, tokens: Sequence[int], prefix: int = 0, before: int = 0) -> int:
        """Returns where it starts."""
        start = len(self.tokens)
        if tokens:
            self.segments.append((start, len(tokens), prefix, before))
            self.tokens += tokens
            self.positions += range(
                self.shared_prefix + before, self.shared_prefix + before + len(tokens)
            )
        return start

    def note_pair(self, example: Example, start: int) -> None:
        if example.second_text:
            self.second_texts.update(
                range(start + example.second_text, start + len(example.prompt))
            )

    def answer(self, targets: Sequence[tuple[int, int]], first: int, rest: int) -> None:
        """Add an answer that is first predicted at `first`, and whose own tokens lie from `rest`
        on.
        """
        for read_back, token in targets:
            at = rest + read_back - 1 if read_back else first
            self.target.append(token)
            self.target_read.append(self.reads.setdefault(at, len(self.reads)))

    def done(self, examples: Sequence[Example], device: torch.device) -> Packed:
        most = max(len(example.answers) for example in examples)
        counts = [list(map(e.target_count, e.answers)) for e in examples]
        lengths = torch.tensor([[*row, *[0] * (most - len(row))] for row in counts])[..., None]
        starts = lengths.flatten().cumsum(0).view_as(lengths) - lengths
        steps = torch.arange(max(map(max, counts)))
        present = steps < lengths

        def send(values: list[int]) -> Tensor:
            return upload(torch.tensor(values), device)

        return Packed(
            send(self.tokens),
            send(self.positions),
            Segments.of(self.segments, device, self.shared_prefix),
            send(list(self.reads)),
            send(self.target),
            send(self.target_read),
            upload((starts + steps) * present, device),
            upload(present, device),
            normalized=any(e.generated or e.reads > 1 for e in examples),
            token_types=send([int(i in self.second_texts) for i in range(len(self.tokens))])
            if self.second_texts
            else None,
            teacher=teacher_table(examples, device),
        )


def pack(examples: Sequence[Example], device: torch.device, shared_prefix: int = 0) -> Packed:
    """The shared prefix comes once. Then come each prompt's rest and its answers."""
    packer = Packer()
    packer.segment(examples[0].prompt[:shared_prefix])
    packer.shared_prefix = shared_prefix
    for example in examples:
        length = len(example.prompt)
        start = packer.segment(example.prompt[shared_prefix:])
        packer.note_pair(example, start)
        first = start - shared_prefix + example.read_at % length
        for answer in example.answers:
            rest = packer.segment(example.read_back(answer), start, length - shared_prefix)
            packer.answer(example.targets(answer), first, rest)
    return packer.done(examples, device)


def endings_of(example: Example) -> list[tuple[int, ...]]:
    """The different runs of tokens that its answers read back, or else an empty one."""
    endings = (tuple(example.read_back(answer)) for answer in example.answers)
    return list(dict.fromkeys(filter(None, endings))) or [()]


def token_places(examples: Sequence[Example], shared_prefix: int) -> list[list[range]]:
    """Find the runs of packed tokens that hold each example, for examples with one answer."""
    ends = accumulate(
        (example.tokens - shared_prefix for example in examples), initial=shared_prefix
    )
    return [[range(shared_prefix), range(start, end)] for start, end in pairwise(ends)]


def reading_means(batch: Packed) -> Packed:
    """Change the batch so that the head reads the mean of each row. Every row is one segment, and
    is read once.
    """
    rows = (batch.positions == 0).cumsum(0) - 1
    members = (rows == rows[batch.read][:, None]).float()
    if batch.padding is not None:
        members *= batch.padding.mask.flatten()
    return replace(batch, row_means=members / members.sum(1, keepdim=True))


def padded_length(example: Example) -> int:
    return len(example.prompt) + max(len(example.read_back(answer)) for answer in example.answers)


def padded_rows(example: Example) -> int:
    return len(endings_of(example))


def of_similar_length(examples: Sequence[Example]) -> list[list[int]]:
    """The examples' places, in groups that padding makes at most MAX_PADDING times as long."""
    lengths = [padded_length(example) + len(example.source) for example in examples]
    groups: list[list[int]] = []
    for place in sorted(range(len(examples)), key=lambda place: -lengths[place]):
        if not groups or lengths[groups[-1][0]] > MAX_PADDING * lengths[place]:
            groups.append([])
        groups[-1].append(place)
    return groups


def pad(examples: Sequence[Example], device: torch.device, filler: int) -> Packed:
    """A row for each prompt with each answer that it reads back, padded on the right."""
    packer, length = Packer(), max(map(padded_length, examples))
    sources = {
        source: i for i, source in enumerate(dict.fromkeys(tuple(e.source) for e in examples))
    }
    rows = []  # each one's length and its source
    for example in examples:
        prompt, starts = example.prompt, {}
        for ending in endings_of(example):
            row = [*prompt, *ending]
            starts[ending] = packer.segment(row + [filler] * (length - len(row)))
            rows.append((len(row), sources[tuple(example.source)]))
        for answer in example.answers:
            start = starts.get(tuple(example.read_back(answer)), min(starts.values()))
            first = start + example.read_at % len(prompt)
            packer.answer(example.targets(answer), first, start + len(prompt))
        packer.note_pair(example, start)
    lengths, source_of = upload(torch.tensor(rows), device).unbind(1)
    columns = torch.arange(length, device=device)
    padding = Padding((columns < lengths[:, None]).long(), list(sources), source_of)
    return replace(packer.done(examples, device), padding=padding)


def split_by_cost(
    examples: Sequence[Item], cost: Callable[[Item], int], budget: int
) -> Iterator[Sequence[Item]]:
    """Runs of examples that fit the budget, or single ones that do not; about equal in cost."""
    costs = [cost(example) for example in examples]
    total = sum(costs)
    share = total / max(-(-total // budget), 1)
    start = held = 0
    for index, amount in enumerate(costs):
        if held and (held + amount > budget or held >= share):
            yield examples[start:index]
            start, held = index, 0
        held += amount
    if held:
        yield examples[start:]


def join_scores(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate [..., examples, answers], where an answer that an example lacks scores -inf."""
    most = max(part.shape[-1] for part in parts)
    pad = torch.nn.functional.pad
    return torch.cat([pad(p, (0, most - p.shape[-1]), value=-torch.inf) for p in parts], dim=-2)

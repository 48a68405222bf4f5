"""Examples as one row of tokens, with no padding and each prompt once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.layers.losses import teacher_table
from adazeta.kernels.layout import Segments, upload


@dataclass(frozen=True)
class Padding:
    """For a model that cannot take packed rows: the tokens are rows of one length after all."""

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
        """From [..., tokens, width] to [..., reads, width]."""
        if self.row_means is not None:
            return self.row_means.to(states.dtype) @ states
        return states.index_select(-2, self.read)


class Packer:
    def __init__(self) -> None:
        self.opening = 0  # how many of the first tokens every later segment follows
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
            self.positions += range(self.opening + before, self.opening + before + len(tokens))
        return start

    def note_pair(self, example: Example, start: int) -> None:
        if example.second_text:
            self.second_texts.update(
                range(start + example.second_text, start + len(example.prompt))
            )

    def answer(self, targets: Sequence[tuple[int, int]], first: int, rest: int) -> None:
        """Its first token is predicted at `first`, and what is read back lies from `rest` on."""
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
            Segments.of(self.segments, device, self.opening),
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


def pack(examples: Sequence[Example], device: torch.device, opening: int = 0) -> Packed:
    """The prompts' `opening` once. Then each prompt's rest, and its answers, which attend to it."""
    packer = Packer()
    packer.segment(examples[0].prompt[:opening])
    packer.opening = opening
    for example in examples:
        length = len(example.prompt)
        start = packer.segment(example.prompt[opening:])
        packer.note_pair(example, start)
        first = start - opening + example.read_at % length
        for answer in example.answers:
            rest = packer.segment(example.read_back(answer), start, length - opening)
            packer.answer(example.targets(answer), first, rest)
    return packer.done(examples, device)


def endings_of(example: Example) -> list[tuple[int, ...]]:
    """The different runs of tokens that its answers read back, or else an empty one."""
    endings = (tuple(example.read_back(answer)) for answer in example.answers)
    return list(dict.fromkeys(filter(None, endings))) or [()]


def token_places(examples: Sequence[Example], opening: int) -> list[list[range]]:
    """Where packing puts the tokens of examples with one answer: each one's runs, in its order."""
    ends = accumulate((example.tokens - opening for example in examples), initial=opening)
    return [[range(opening), range(start, end)] for start, end in pairwise(ends)]


def reading_means(batch: Packed) -> Packed:
    """Each read becomes the mean of its row. Every row is one segment, and is read once."""
    rows = (batch.positions == 0).cumsum(0) - 1
    members = (rows == rows[batch.read][:, None]).float()
    if batch.padding is not None:
        members *= batch.padding.mask.flatten()
    return replace(batch, row_means=members / members.sum(1, keepdim=True))


def reads_alone(batch: Packed) -> Packed:
    """Its read tokens, for a pass that computes no attention."""
    read, types = batch.read, batch.token_types
    return replace(
        batch,
        tokens=batch.tokens[read],
        positions=batch.positions[read],
        segments=Segments.of([(0, len(read), 0, 0)], read.device),
        read=torch.arange(len(read), device=read.device),
        token_types=None if types is None else types[read],
    )

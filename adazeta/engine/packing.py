"""Examples as one row of tokens, with no padding and each prompt once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adazeta.example import Example
from adazeta.kernels.layout import Segments, upload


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


def pack(examples: Sequence[Example], device: torch.device) -> Packed:
    tokens: list[int] = []
    positions: list[int] = []
    segments: list[tuple[int, int, int, int]] = []
    read: list[int] = []
    target: list[int] = []
    target_read: list[int] = []
    most = max(len(example.answers) for example in examples)
    spans = []
    for example in examples:
        start, length, first = len(tokens), len(example.prompt), len(read)
        segments.append((start, length, 0, 0))
        tokens += example.prompt
        positions += range(length)
        read.append(start + example.read_at % length)
        for answer in example.answers:
            more = len(answer) - 1
            spans.append((len(target), len(answer)))
            target += answer
            target_read += [first, *range(len(read), len(read) + more)]
            if more:
                segments.append((len(tokens), more, start, length))
                read += range(len(tokens), len(tokens) + more)
                tokens += answer[:-1]
                positions += range(length, length + more)
        spans += [(0, 0)] * (most - len(example.answers))
    starts, lengths = torch.tensor(spans).view(len(examples), most, 2, 1).unbind(2)
    steps = torch.arange(max(length for _, length in spans))
    present = steps < lengths

    def send(values: list[int]) -> Tensor:
        return upload(torch.tensor(values), device)

    return Packed(
        send(tokens),
        send(positions),
        Segments.of(segments, device),
        send(read),
        send(target),
        send(target_read),
        upload((starts + steps) * present, device),
        upload(present, device),
        normalized=len(read) > len(examples) or any(len(e.answers) == 1 for e in examples),
    )

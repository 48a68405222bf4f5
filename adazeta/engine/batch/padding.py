"""Examples as rows of one length, for a model that cannot take them packed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch

from adazeta.data.example import Example
from adazeta.engine.batch.packing import (
    Packed,
    Packer,
    Padding,
    endings_of,
)
from adazeta.kernels.layout import upload

MOST_PADDING = 1.6  # a smaller one makes passes too small for a matmul to reach its rate


def padded_length(example: Example) -> int:
    return len(example.prompt) + max(len(example.read_back(answer)) for answer in example.answers)


def padded_rows(example: Example) -> int:
    return len(endings_of(example))


def of_similar_length(examples: Sequence[Example]) -> list[list[int]]:
    """The examples' places, in groups that padding makes at most MOST_PADDING times as long."""
    lengths = [padded_length(example) + len(example.source) for example in examples]
    groups: list[list[int]] = []
    for place in sorted(range(len(examples)), key=lambda place: -lengths[place]):
        if not groups or lengths[groups[-1][0]] > MOST_PADDING * lengths[place]:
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

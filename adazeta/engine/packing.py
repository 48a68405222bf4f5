"""Examples as one row of tokens, with no padding and each prompt once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.kernels.layout import Segments, upload


@dataclass(frozen=True)
class Packed:
    tokens: Tensor  # [tokens]
    positions: Tensor  # [tokens]
    segments: Segments
    live: int | None  # if set, adapters act on only so many tokens, which come first
    read: Tensor  # [reads]: the tokens whose output predicts an answer token
    target: Tensor  # [targets]: every answer token
    target_read: Tensor  # [targets]: which read predicts it
    members: Tensor  # [examples, answers, longest answer]: indices of targets, padded with 0
    present: Tensor  # the same shape: False for the padding
    normalized: bool  # whether the loss needs the softmax's denominator
    token_types: Tensor | None = None  # [tokens]: 1 in the second text of a pair


class _Packer:
    def __init__(self) -> None:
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
            self.positions += range(before, before + len(tokens))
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

    def done(self, examples: Sequence[Example], device: torch.device, live: int | None) -> Packed:
        most = max(len(example.answers) for example in examples)
        counts = [[len(answer) - len(e.given) for answer in e.answers] for e in examples]
        lengths = torch.tensor([[*row, *[0] * (most - len(row))] for row in counts])[..., None]
        starts = lengths.flatten().cumsum(0).view_as(lengths) - lengths
        steps = torch.arange(max(map(max, counts)))
        present = steps < lengths

        def send(values: list[int]) -> Tensor:
            return upload(torch.tensor(values), device)

        return Packed(
            send(self.tokens),
            send(self.positions),
            Segments.of(self.segments, device),
            live,
            send(list(self.reads)),
            send(self.target),
            send(self.target_read),
            upload((starts + steps) * present, device),
            upload(present, device),
            normalized=any(e.generated or e.reads > 1 for e in examples),
            token_types=send([int(i in self.second_texts) for i in range(len(self.tokens))])
            if self.second_texts
            else None,
        )


def pack(examples: Sequence[Example], device: torch.device) -> Packed:
    """Each prompt, and after it its answers, which attend to it."""
    packer = _Packer()
    for example in examples:
        start, length = packer.segment(example.prompt), len(example.prompt)
        packer.note_pair(example, start)
        for answer in example.answers:
            rest = packer.segment(example.read_back(answer), start, length)
            packer.answer(example.targets(answer), start + example.read_at % length, rest)
    return packer.done(examples, device, None)


def split_prompt(example: Example, window: int | None) -> tuple[int, list[tuple[int, ...]]]:
    """How many prompt tokens lie before the window, and the *suffixes* that go on from there.

    A suffix is the window and the tokens that an answer feeds back. With no window it is the row.
    """
    before = 0 if window is None else max(len(example.prompt) - window, 0)
    endings = dict.fromkeys(filter(None, (tuple(example.read_back(a)) for a in example.answers)))
    return before, [(*example.prompt[before:], *ending) for ending in endings or [()]]


def pack_suffixes(
    examples: Sequence[Example], device: torch.device, window: int | None, prefixes: bool = True
) -> Packed:
    """All the suffixes, then all the prefixes. Those may be left out, if their keys are known."""
    packer, parts = _Packer(), [split_prompt(example, window) for example in examples]
    live = prefix = sum(len(suffix) for _, suffixes in parts for suffix in suffixes)
    for example, (before, suffixes) in zip(examples, parts, strict=True):
        own = len(example.prompt) - before
        starts = {suffix[own:]: packer.segment(suffix, prefix, before) for suffix in suffixes}
        for answer in example.answers:
            start = starts.get(tuple(example.read_back(answer)), min(starts.values()))
            packer.answer(example.targets(answer), start + example.read_at % own, start + own)
        packer.note_pair(example, start)
        prefix += before
    for example, (before, _) in zip(examples, parts, strict=True) if prefixes else ():
        packer.segment(example.prompt[:before])
    return packer.done(examples, device, live)

"""How a run has understood its data: what it says before step 0, and what --dry-run prints."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from adazeta.data.example import Example
from adazeta.data.readers.table import listed
from adazeta.data.rows import Columns
from adazeta.data.splits import Splits
from adazeta.data.task import Row
from adazeta.data.tokenize.encoder import Encoder

_SHOWN_CHARACTERS = 600
_TAG = re.compile(r"<[^<>\s]{1,40}>|\[/?[A-Z_]+\]")


@dataclass(frozen=True)
class Rendered:
    row: int
    input: str  # what the model reads, up to the last text that it learns
    target: str  # what the loss is taken on


@dataclass(frozen=True)
class Judged(Rendered):
    rejected: str  # what is made less likely


@dataclass(frozen=True)
class Markers:
    """The special tokens in the examples, by how the model reads them."""

    tokens: Sequence[str]
    text: Sequence[str]  # spelled out, in several tokens


@dataclass(frozen=True)
class Overview:
    kind: str
    columns: Columns
    labels: Sequence[str]
    label_counts: Mapping[str, int]  # in the training rows
    rows: Mapping[str, int]  # by split
    files: Mapping[str, int]  # the training rows of each
    truncated_rows: Mapping[str, int]
    overlapping_rows: Mapping[str, int]  # left out of a split, since they are trained on
    unlabelled_rows: int
    examples: Sequence[Rendered]
    markers: Markers


def _rendered(encoder: Encoder, place: int, row: Row, example: Example) -> Rendered:
    def text(tokens: Sequence[int]) -> str:
        return str(encoder.tokenizer.decode(list(tokens), clean_up_tokenization_spaces=False))

    if not example.answers:
        return Rendered(place, text(example.source or example.prompt), "")
    task, answer = encoder.task, example.answers[example.label]
    if task.writes and row.is_document:
        return Rendered(place, text([*example.prompt, *answer[:-1]]), text(answer))
    read = example.source or example.prompt
    if task.has_fixed_answers:
        target = task.words[row.label] if row.value is None else f"{row.value:.15g}"
        return Rendered(place, text(read), target)
    if row.rejected or row.is_good is not None:
        worse = example.answers[1] if row.rejected else None if row.is_good else answer
        return Judged(place, text(read), "" if worse is answer else text(answer), text(worse or ()))
    read = [*read, *answer[: max(example.given, default=-1) + 1]]
    return Rendered(place, text(read), text([token for _, token in example.targets(answer)]))


def _markers(encoder: Encoder, examples: Sequence[Example]) -> Markers:
    tokenizer, tokens, text = encoder.tokenizer, list[str](), list[str]()
    added = {number: token.content for number, token in tokenizer.added_tokens_decoder.items()}
    known = f"{encoder.format.frame if encoder.format else ''} {' '.join(added.values())}"
    for example in examples:
        written = example.answers[0] if encoder.task.writes and example.answers else ()
        for is_added, run in groupby(
            [*example.source, *example.prompt, *written], added.__contains__
        ):
            if is_added:
                tokens += [added[token] for token in run]
            else:
                tags = _TAG.findall(tokenizer.decode(list(run)))
                text += [tag for tag in tags if tag in known or tag[1] in "|\uff5c"]
    return Markers(list(dict.fromkeys(tokens)), list(dict.fromkeys(text)))


def overview(
    encoder: Encoder, columns: Columns, splits: Splits, truncated_rows: Mapping[str, int]
) -> Overview:
    task, counts = encoder.task, Counter(row.label for row in splits.train.rows)
    first = [(at, row, each) for at, row in splits.first_rows for each in encoder.passes(row)]
    return Overview(
        task.public_kind,
        columns,
        list(task.labels),
        {label: counts[index] for index, label in enumerate(task.labels)},
        {"train": 0, "validation": 0}
        | {name: split.examples for name, split in splits.by_name().items()},
        {part.name: part.examples for part in splits.train.files},
        truncated_rows,
        splits.overlap,
        splits.unlabelled,
        [_rendered(encoder, *each) for each in first],
        _markers(encoder, [example for _, _, example in first]),
    )


def _shortened(text: str) -> str:
    half = _SHOWN_CHARACTERS // 2
    return repr(text) if len(text) <= 2 * half else f"{text[:half]!r} ... {text[-half:]!r}"


def in_words(found: Overview, words: Sequence[str]) -> str:
    """`words` are the labels' answer words."""
    columns, first = found.columns, found.examples[0]
    labels = [
        f"{label}{'' if word == label.lower() else f'={word}'} ({count:,})"
        for (label, count), word in zip(found.label_counts.items(), words, strict=False)
    ]
    lines = {
        "task": found.kind,
        "rows": ", ".join(f"{count:,} {name}" for name, count in found.rows.items()),
        "files": ", ".join(f"{name} ({count:,})" for name, count in found.files.items())
        if len(found.files) > 1
        else "",
        "columns read": listed(columns.used),
        "column learned": columns.learned or "none; a reward scores the answers",
        "columns unused": ", ".join(columns.unused),
        "labels": listed(labels),
        "markers read as tokens": listed(found.markers.tokens),
        "markers read as text": listed(found.markers.text),
        f"row {first.row}, input": _shortened(first.input),
        f"row {first.row}, target": first.target and _shortened(first.target),
        f"row {first.row}, rejected": _shortened(first.rejected)
        if isinstance(first, Judged)
        else "",
    }
    return "\n".join(f"{name}: {text}" for name, text in lines.items() if text)

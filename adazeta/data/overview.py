"""How a run has understood its data: what it says before step 0, and what --dry-run prints."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from adazeta.data.example import Example
from adazeta.data.rows import Columns
from adazeta.data.sources.table import listed
from adazeta.data.splits import Splits
from adazeta.data.task import Row
from adazeta.data.tokens import Encoder

_SHOWN_CHARACTERS = 600


@dataclass(frozen=True)
class Rendered:
    row: int
    input: str  # what the model reads, up to the last text that it learns
    target: str  # what the loss is taken on


@dataclass(frozen=True)
class Overview:
    kind: str
    columns: Columns
    labels: Sequence[str]
    label_counts: Mapping[str, int]  # in the training rows
    rows: Mapping[str, int]  # by split
    truncated_rows: Mapping[str, int]
    unlabelled_rows: int
    examples: Sequence[Rendered]


def _rendered(encoder: Encoder, place: int, row: Row, example: Example) -> Rendered:
    def text(tokens: Sequence[int]) -> str:
        return str(encoder.tokenizer.decode(list(tokens), clean_up_tokenization_spaces=False))

    if not example.answers:
        return Rendered(place, text(example.source or example.prompt), "")
    task, answer = encoder.task, example.answers[example.label]
    if task.kind == "text":
        return Rendered(place, text([*example.prompt, *answer[:-1]]), text(answer))
    read = example.source or example.prompt
    if task.has_fixed_answers:
        target = task.words[row.label] if row.value is None else f"{row.value:.15g}"
        return Rendered(place, text(read), target)
    read = [*read, *answer[: max(example.given, default=-1) + 1]]
    return Rendered(place, text(read), text([token for _, token in example.targets(answer)]))


def overview(
    encoder: Encoder, columns: Columns, splits: Splits, truncated_rows: Mapping[str, int]
) -> Overview:
    task, counts = encoder.task, Counter(row.label for row in splits.train.rows)
    return Overview(
        task.public_kind,
        columns,
        list(task.labels),
        {label: counts[index] for index, label in enumerate(task.labels)},
        {name: split.examples for name, split in splits.by_name().items()},
        truncated_rows,
        splits.unlabelled,
        [
            _rendered(encoder, place, row, example)
            for place, row in splits.first_rows
            for example in encoder.passes(row)
        ],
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
        "columns read": listed(columns.used),
        "column learned": columns.learned or "none; a reward scores the answers",
        "columns unused": ", ".join(columns.unused),
        "labels": listed(labels),
        f"row {first.row}, input": _shortened(first.input),
        f"row {first.row}, target": first.target and _shortened(first.target),
    }
    return "\n".join(f"{name}: {text}" for name, text in lines.items() if text)

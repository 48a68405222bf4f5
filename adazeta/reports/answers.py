"""The part of a report that shows how the best weights answer the validation rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict

from adazeta.evaluation.findings import Findings, Sample
from adazeta.reports import markup

_LARGEST_MATRIX = 20  # labels
_COMMONEST_MISTAKES = 20


def _per_class(findings: Findings) -> str:
    right, actual, predicted = Counter[int](), Counter[int](), Counter[int]()
    for gold, choice, count in findings.confusion:
        actual[gold] += count
        predicted[choice] += count
        right[gold] += count * (gold == choice)

    def share(part: int, whole: int) -> str:
        return f"{part / whole:.3f}" if whole else ""

    rows = [
        [
            label,
            actual[i],
            share(right[i], predicted[i]),
            share(right[i], actual[i]),
            share(2 * right[i], actual[i] + predicted[i]),
        ]
        for i, label in enumerate(findings.labels)
    ]
    return markup.table([["label", "rows", "precision", "recall", "F1"], *rows])


def _confusion(findings: Findings) -> list[str]:
    labels, counts = findings.labels, {(g, c): count for g, c, count in findings.confusion}
    if len(labels) <= _LARGEST_MATRIX:
        places = range(len(labels))
        grid = [[counts.get((gold, choice), 0) for choice in places] for gold in places]
        return [markup.heading("Confusion matrix"), markup.matrix(labels, grid)]
    mistakes = Counter({pair: count for pair, count in counts.items() if pair[0] != pair[1]})
    rows = [[labels[g], labels[c], n] for (g, c), n in mistakes.most_common(_COMMONEST_MISTAKES)]
    table = markup.table([["label", "taken for", "rows"], *rows])
    return [markup.heading("Commonest confusions"), table]


def _table(samples: Sequence[Sample]) -> str:
    """A column that is all empty is left out, as `expected` is under a reward."""
    rows = list(map(asdict, samples))
    names = [name for name in rows[0] if name == "after" or any(row[name] for row in rows)]
    return markup.table([names, *([row[name] for name in names] for row in rows)])


def answer_sections(findings: Findings, title: str = "") -> list[str]:
    """`title` tells one run from others on the page."""
    parts = []
    if findings.confusion:
        parts += [*_confusion(findings), markup.heading("By class"), _per_class(findings)]
    if findings.samples:
        note = "From the validation rows. A written answer is shown only as far as its start."
        parts += [
            markup.heading("Sample answers"),
            markup.paragraph(note),
            _table(findings.samples),
        ]
    if findings.worst:
        note = (
            "The validation rows with the highest loss, or the lowest reward. Check their labels."
        )
        parts += [markup.heading("Worst answers"), markup.paragraph(note), _table(findings.worst)]
    return [markup.heading(title), *parts] if title and parts else parts

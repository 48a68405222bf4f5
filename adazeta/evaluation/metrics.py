"""Scores of predicted labels and of predicted text. All run from 0 to 1."""

from __future__ import annotations

import re
import string
from collections import Counter
from collections.abc import Sequence

_PUNCTUATION = str.maketrans("", "", string.punctuation)


def label_f1(predicted: Sequence[int], gold: Sequence[int], classes: int) -> float:
    """With two classes, the F1 of the second. With more, the mean over those that occur."""
    hits = Counter(p for p, g in zip(predicted, gold, strict=True) if p == g)
    seen = Counter(predicted) + Counter(gold)
    scored = [1] if classes == 2 else list(seen)
    return sum(2 * hits[label] / max(seen[label], 1) for label in scored) / len(scored)


def _words(text: str) -> list[str]:
    """SQuAD's normal form: lower case, with no punctuation and no articles."""
    return re.sub(r"\b(?:a|an|the)\b", " ", text.lower().translate(_PUNCTUATION)).split()


def exact_match(text: str, references: Sequence[str]) -> float:
    return float(_words(text) in map(_words, references))


def text_f1(text: str, references: Sequence[str]) -> float:
    """The best overlap of words with any reference."""
    ours = Counter(_words(text))

    def overlap(theirs: Counter[str]) -> float:
        size = ours.total() + theirs.total()
        return 2 * (ours & theirs).total() / size if size else 1.0

    return max(overlap(Counter(_words(reference))) for reference in references)

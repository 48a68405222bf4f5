"""Scores of predicted labels, numbers and text."""

from __future__ import annotations

import re
import string
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from statistics import fmean

import numpy as np

Words = Callable[[str], list[str]]

_PUNCTUATION = str.maketrans("", "", string.punctuation)


def class_f1(predicted: Sequence[int], gold: Sequence[int]) -> dict[int, float]:
    """Of each class that occurs."""
    hits = Counter(p for p, g in zip(predicted, gold, strict=True) if p == g)
    seen = Counter(predicted) + Counter(gold)
    return {label: 2 * hits[label] / count for label, count in seen.items()}


def macro_f1(predicted: Sequence[int], gold: Sequence[int]) -> float:
    return fmean(class_f1(predicted, gold).values())


def label_f1(predicted: Sequence[int], gold: Sequence[int], classes: int) -> float:
    """With two classes, the F1 of the second. With more, the mean over those that occur."""
    return class_f1(predicted, gold).get(1, 0.0) if classes == 2 else macro_f1(predicted, gold)


def pearson(estimates: Sequence[float], values: Sequence[float]) -> float:
    """0 where either side does not vary."""
    if len(set(estimates)) < 2 or len(set(values)) < 2:
        return 0.0
    return float(np.corrcoef(estimates, values)[0, 1])


def _ranks(values: Sequence[float]) -> list[float]:
    """Ties share their mean rank."""
    ordered = sorted(values)
    return [(bisect_left(ordered, v) + bisect_right(ordered, v)) / 2 for v in values]


def spearman(estimates: Sequence[float], values: Sequence[float]) -> float:
    return pearson(_ranks(estimates), _ranks(values))


def squad_words(text: str) -> list[str]:
    """SQuAD's normal form: lower case, with no punctuation and no articles."""
    return re.sub(r"\b(?:a|an|the)\b", " ", text.lower().translate(_PUNCTUATION)).split()


def own_words(text: str) -> list[str]:
    """For a user's answers. Case, spacing and a final period do not count, and all else does."""
    words = re.sub(r"(?<=[^.\s])\.\s*\Z", "", text.casefold())
    return re.findall(r"[^\s,;]+(?:,\d[^\s,;]*)*|[,;]", words)


def exact_match(text: str, references: Sequence[str], words: Words = own_words) -> float:
    return float(words(text) in map(words, references))


def text_f1(text: str, references: Sequence[str], words: Words = own_words) -> float:
    """The best overlap of words with any reference."""
    ours = Counter(words(text))

    def overlap(theirs: Counter[str]) -> float:
        size = ours.total() + theirs.total()
        return 2 * (ours & theirs).total() / size if size else 1.0

    return max(overlap(Counter(words(reference))) for reference in references)

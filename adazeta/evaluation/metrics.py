"""The metrics of predicted labels, numbers and text."""

from __future__ import annotations

import math
import re
import string
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from statistics import fmean

import numpy as np

from adazeta.data.builtin import BUILTINS
from adazeta.data.task import Conversation, Row, Task
from adazeta.evaluation.structured import (
    call_verdict,
    fields_of,
    is_same_json,
    json_in,
    json_scores,
)

Words = Callable[[str], list[str]]

_PUNCTUATION = str.maketrans("", "", string.punctuation)
# Scripts with no spaces between words: Thai, Lao, Tibetan, Myanmar, Khmer, kana and Han.
_UNSPACED = re.compile(
    "[\u0e00-\u109f\u1780-\u17ff\u3001-\u30ff\u3400-\u9fff\uf900-\ufaff\uff01-\uff9f"
    "\U00020000-\U0003ffff]"
)
_INDENTED = re.compile(r"\S\s*\n[ \t]+\S")

Metrics = dict[str, float]
_BY_FILE = "loss", "accuracy", "f1", "mae", "reward"


def class_f1(predicted: Sequence[int], gold: Sequence[int]) -> dict[int, float]:
    """Compute the F1 of each class that occurs."""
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
    """Split a user's answer into words. Case, spacing and a final period do not count, and all else
    does. In a script with no spaces, each character is a word.
    """
    words = _UNSPACED.sub(r" \g<0> ", re.sub(r"(?<=[^.\s])[.\u3002]\s*\Z", "", text.casefold()))
    return re.findall(r"[^\s,;]+(?:,\d[^\s,;]*)*|[,;]", words)


def exact_match(text: str, references: Sequence[str], words: Words = own_words) -> float:
    """JSON is compared by its value, and indented text, such as code, line by line as it is."""

    def lines(whole: str) -> list[str]:
        return [line.rstrip() for line in whole.strip().splitlines() if line.strip()]

    def matches(reference: str) -> bool:
        if words is own_words and (value := json_in(reference)) is not None:
            return is_same_json(text, value)
        if words is own_words and _INDENTED.search(reference):
            return lines(text) == lines(reference)
        return words(text) == words(reference)

    return float(any(map(matches, references)))


def text_f1(text: str, references: Sequence[str], words: Words = own_words) -> float:
    """The best overlap with any reference: of their words or, in JSON, of their fields."""

    def overlap(reference: str) -> float:
        if words is own_words and (value := json_in(reference)) is not None:
            ours, theirs = (
                Counter[object](fields_of(json_in(text))),
                Counter[object](fields_of(value)),
            )
        else:
            ours, theirs = Counter(words(text)), Counter(words(reference))
        size = ours.total() + theirs.total()
        return 2 * (ours & theirs).total() / size if size else 1.0

    return max(map(overlap, references))


@dataclass(frozen=True, slots=True)
class Answer:
    choice: int = 0
    probability: float = math.nan
    loss: float = math.nan
    text: str | None = None
    references: Sequence[str] = ()  # what `text` is compared with
    value: float = math.nan  # a regression's estimate, or a preference's margin
    reward: float | None = None
    length: int = 0  # of a written answer, in tokens
    drift: float = 0.0  # how much likelier its tokens are than under the base model, in nats each
    chosen_loss: float = 0.0  # of a preference: the chosen answer's cross-entropy
    is_cut: bool = False  # whether a written answer has hit its limit
    prompt_is_cut: bool = False


def _of_choices(task: Task, rows: Sequence[Row], answers: Sequence[Answer], f1: bool) -> Metrics:
    pairs = list(zip(rows, answers, strict=True))
    if rows[0].answer_names:  # several choices may stand for a right text
        texts = [(row.answer_names[a.choice], row.references) for row, a in pairs]
        return {"accuracy": fmean(text in right for text, right in texts), **_of_texts(task, texts)}
    found = {"accuracy": fmean(a.choice == row.label for row, a in pairs)}
    if task.labels:
        choices, gold = [a.choice for a in answers], [row.label for row in rows]
        if f1 or (task.name and BUILTINS[task.name].reports_f1):
            found["f1"] = label_f1(choices, gold, len(task.labels))
        found["macro_f1"] = macro_f1(choices, gold)
    return found


def _of_texts(task: Task, texts: Sequence[tuple[str, Sequence[str]]]) -> Metrics:
    words = squad_words if task.name else own_words
    return {
        "exact_match": fmean(exact_match(*pair, words) for pair in texts),
        "f1": fmean(text_f1(*pair, words) for pair in texts),
    }


def _called(row: Row) -> list[str]:
    reply = row.prompt.reply if isinstance(row.prompt, Conversation) else None
    return [call["function"]["name"] for call in (reply or {}).get("tool_calls", ())]


def _of_structures(rows: Sequence[Row], answers: Sequence[Answer]) -> Metrics:
    objects, calls = [], []
    for row, answer in zip(rows, answers, strict=True):
        if answer.text is not None and (names := _called(row)):
            calls.append(call_verdict(answer.text, answer.references[0], names))
        elif answer.text is not None and (value := json_in(answer.references[0])) is not None:
            objects.append((answer.text, value))
    found = json_scores(objects) if objects else {}
    if calls:
        found["tool_name"], found["tool_arguments"] = map(fmean, zip(*calls, strict=True))
    return found


def is_wrong(task: Task, row: Row, answer: Answer) -> bool:
    """A score or a preference is never simply wrong."""
    if answer.text is None or not answer.references:
        return task.chooses and answer.choice != row.label
    if names := _called(row):
        return not call_verdict(answer.text, answer.references[0], names)[1]
    return not exact_match(answer.text, answer.references, squad_words if task.name else own_words)


def _of_numbers(rows: Sequence[Row], answers: Sequence[Answer]) -> Metrics:
    estimates, values = [a.value for a in answers], [row.value or 0.0 for row in rows]
    errors = [estimate - value for estimate, value in zip(estimates, values, strict=True)]
    return {
        "mae": fmean(map(abs, errors)),
        "rmse": math.sqrt(fmean(error * error for error in errors)),
        "pearson": pearson(estimates, values),
        "spearman": spearman(estimates, values),
    }


def _of_rewards(answers: Sequence[Answer]) -> Metrics:
    reward = fmean([a.reward for a in answers if a.reward is not None] or [0.0])
    length, drift = fmean(a.length for a in answers), fmean(a.drift for a in answers)
    return {"reward": reward, "length": length, "drift": drift, "loss": -reward}


def summarize(
    task: Task, rows: Sequence[Row], answers: Sequence[Answer], f1: bool = False
) -> Metrics:
    if task.rewarded:
        return _of_rewards(answers)
    found: Metrics = {}
    if task.compares:
        margins = [answer.value for answer in answers]
        found = {"accuracy": fmean(margin > 0 for margin in margins), "margin": fmean(margins)}
        found["chosen_loss"] = fmean(answer.chosen_loss for answer in answers)
    elif task.chooses:
        found = _of_choices(task, rows, answers, f1)
    elif task.is_regression:
        found = _of_numbers(rows, answers)
    elif texts := [(a.text, a.references) for a in answers if a.text is not None]:
        found = _of_texts(task, texts) | ({} if task.name else _of_structures(rows, answers))
    return found | {"loss": fmean(a.loss for a in answers)}


def summarize_by_file(
    task: Task,
    rows: Sequence[Row],
    answers: Sequence[Answer],
    names: Sequence[str],
    f1: bool = False,
) -> Metrics:
    """Where there are several files, each has its main figures too, as in `loss/chats.jsonl`."""
    found, short = summarize(task, rows, answers, f1), [PurePath(name).name for name in names]
    if len(set(short)) < len(short):
        short = [f"{at + 1}-{name}" for at, name in enumerate(short)]
    for file, name in enumerate(short if len(names) > 1 else ()):
        if own := [at for at, row in enumerate(rows) if row.file == file]:
            its = summarize(task, [rows[at] for at in own], [answers[at] for at in own], f1)
            found |= {f"{key}/{name}": its[key] for key in _BY_FILE if key in its}
    return found


def majority_share(task: Task, rows: Sequence[Row]) -> float | None:
    """The accuracy of always giving the commonest class."""
    return max(Counter(row.label for row in rows).values()) / len(rows) if task.classifies else None


def objective_metric(task: Task, objective: str) -> str:
    return "exact_match" if objective == "accuracy" and task.generates else objective

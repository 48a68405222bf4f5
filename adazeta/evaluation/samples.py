"""What a report shows beyond the metrics: sample answers and confusions."""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile

from adazeta.data.task import Conversation, Row
from adazeta.engine.engine import Engine
from adazeta.engine.generate import Request
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.metrics import Answer, is_wrong

SCORED_SAMPLES, WRITTEN_SAMPLES, _WORST_SAMPLES = 8, 3, 3
_WRONG_SAMPLES = 20
_SAMPLE_TOKENS = 48
_GRACE = 8  # tokens, within which a model is to stop once all has been said
_PROMPT_TOKENS = 16  # of a plain text, which the model goes on from
_SHOWN_CHARACTERS = 500


@dataclass(frozen=True)
class Sample:
    input: str
    expected: str
    before: str
    after: str


@dataclass(frozen=True)
class Findings:
    labels: Sequence[str] = ()
    # For each pair that occurs: the right label, the predicted one, and how many rows.
    confusion: Sequence[Sequence[int]] = ()
    samples: Sequence[Sample] = field(default_factory=list)  # the first rows
    worst: Sequence[Sample] = field(default_factory=list)  # by their loss, or their reward
    wrong: Sequence[Sample] = field(default_factory=list)  # the first such test rows
    running_on: float | None = None  # the share of the written samples that do not stop


def confusion(rows: Sequence[Row], answers: Sequence[Answer]) -> list[list[int]]:
    pairs = Counter((row.label, answer.choice) for row, answer in zip(rows, answers, strict=True))
    return [[*pair, count] for pair, count in sorted(pairs.items())]


def worst_places(answers: Sequence[Answer]) -> list[int]:
    def badness(place: int) -> float:
        answer = answers[place]
        return -answer.reward if answer.reward is not None else answer.loss

    judged = [place for place in range(len(answers)) if not math.isnan(badness(place))]
    return heapq.nlargest(_WORST_SAMPLES, judged, key=badness)


def answer_in_words(row: Row, answer: Answer) -> str:
    """The answer that was chosen, an estimate, or what was written for a reward."""
    if answer.text is not None:
        return f"{answer.text[:_SHOWN_CHARACTERS]}\n\nreward: {answer.reward}"
    return row.answers[answer.choice] if row.value is None else f"{answer.value:.4g}"


def _asked(evaluator: Evaluator, row: Row) -> tuple[Row, str]:
    """The row as a question, and its right answer."""
    if not row.answers:
        return row, ""
    if row.is_good is False:
        return row, f"not: {row.answers[0]}"
    if not (evaluator.task.writes and row.is_document):
        if row.value is not None:
            return row, f"{row.value:.15g}"
        return row, evaluator.references(row)[0] if evaluator.task.generates else row.answers[
            row.label
        ]
    example, decode = evaluator.encoder(row), evaluator.encoder.tokenizer.decode
    tokens = [*example.prompt, *example.answers[0]]
    cut = max(min(_PROMPT_TOKENS, len(tokens) // 2), len(example.prompt) + 1)
    start, rest = (decode(part, skip_special_tokens=True) for part in (tokens[:cut], tokens[cut:]))
    return Row(row.number, start or ".", ()), rest


def write_samples(
    evaluator: Evaluator, engine: Engine, rows: Sequence[Row], seconds: float | None
) -> list[list[int]]:
    """The start of each row's answer."""
    asked = [_asked(evaluator, row)[0] for row in rows]
    return evaluator.greedy(engine, asked, _SAMPLE_TOKENS, seconds)


def unended_share(
    evaluator: Evaluator, engine: Engine, rows: Sequence[Row], written: Sequence[Sequence[int]]
) -> float:
    """The share of these answers that do not stop. One that was cut off before it had the right
    answer's length says nothing. So there the model is given the right answer, and goes on from it.
    """
    generator, requests, count = evaluator.generator, list[Request](), 0
    for row, tokens in zip(rows, written, strict=True):
        if generator.has_stopped(tokens) or row.is_document:
            continue
        example = evaluator.encoder(row)
        right = list(
            takewhile(lambda token: not generator.has_stopped([token]), example.answers[0])
        )
        if len(tokens) >= 2 * len(right) + _GRACE:
            count += 1
        else:
            room = evaluator.encoder.max_length - len(example.prompt) - _GRACE
            prompt = [*example.prompt, *right]
            requests += [Request(replace(example, prompt=prompt, answers=[]))] * (
                len(right) <= room
            )
    endings = generator.beyond_the_limit(engine, requests, _GRACE)
    return (count + sum(not generator.has_stopped(tokens) for tokens in endings)) / len(rows)


def _input(row: Row) -> str:
    text = f"{row.prompt} {row.after_mask}"
    if isinstance(row.prompt, Conversation):
        text = row.prompt.messages[-1]["content"]
    return text if len(text) <= _SHOWN_CHARACTERS else f"...{text[-_SHOWN_CHARACTERS:]}"


def samples_of(
    evaluator: Evaluator, rows: Sequence[Row], before: Sequence[str], after: Sequence[str]
) -> list[Sample]:
    found = []
    for row, earlier, later in zip(rows, before, after, strict=False):
        asked, expected = _asked(evaluator, row)
        more = "..." * (len(expected) > _SHOWN_CHARACTERS)
        found.append(
            Sample(_input(asked).strip(), expected[:_SHOWN_CHARACTERS] + more, earlier, later)
        )
    return found


def wrong_samples(
    evaluator: Evaluator, rows: Sequence[Row], answers: Sequence[Answer]
) -> list[Sample]:
    pairs = zip(rows, answers, strict=True)
    wrong = [pair for pair in pairs if is_wrong(evaluator.task, *pair)][:_WRONG_SAMPLES]
    said = [row.answers[a.choice] if a.text is None else a.text for row, a in wrong]
    after = [text[:_SHOWN_CHARACTERS] for text in said]
    return samples_of(evaluator, [row for row, _ in wrong], [""] * len(wrong), after)

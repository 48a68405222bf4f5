"""What a report shows of the validation rows, beyond their metrics."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from adazeta.data.task import Conversation, Row
from adazeta.engine.engine import Engine
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.scoring import Answer

_SCORED_SAMPLES, _WRITTEN_SAMPLES = 8, 3
_SAMPLE_TOKENS = 48
_OPENING_TOKENS = 16  # of a plain text, which the model goes on from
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
    samples: Sequence[Sample] = field(default_factory=list)


def confusion(rows: Sequence[Row], answers: Sequence[Answer]) -> list[list[int]]:
    pairs = Counter((row.label, answer.choice) for row, answer in zip(rows, answers, strict=True))
    return [[*pair, count] for pair, count in sorted(pairs.items())]


def scored_samples(rows: Sequence[Row], answers: Sequence[Answer]) -> list[str]:
    """The first rows' chosen answers, their estimates, or what they wrote for a reward."""

    def shown(row: Row, answer: Answer) -> str:
        if answer.text is not None:
            return f"{answer.text[:_SHOWN_CHARACTERS]}\n\nreward: {answer.reward}"
        return row.answers[answer.choice] if row.value is None else f"{answer.value:.4g}"

    return list(map(shown, rows[:_SCORED_SAMPLES], answers))


def _asked(evaluator: Evaluator, row: Row) -> tuple[Row, str]:
    """The row as a question, and its right answer."""
    if not row.answers:
        return row, ""
    if evaluator.task.kind != "text":
        if row.value is not None:
            return row, f"{row.value:.15g}"
        return row, evaluator.references(row)[0] if evaluator.task.generates else row.answers[
            row.label
        ]
    example, decode = evaluator.encoder(row), evaluator.encoder.tokenizer.decode
    tokens = [*example.prompt, *example.answers[0]]
    cut = max(min(_OPENING_TOKENS, len(tokens) // 2), len(example.prompt) + 1)
    opening, rest = (
        decode(part, skip_special_tokens=True) for part in (tokens[:cut], tokens[cut:])
    )
    return Row(row.number, opening or ".", ()), rest


def written_samples(
    evaluator: Evaluator, engine: Engine, rows: Sequence[Row], seconds: float | None
) -> list[str]:
    asked = [_asked(evaluator, row)[0] for row in rows[:_WRITTEN_SAMPLES]]
    return list(
        map(evaluator.generator.text_of, evaluator.greedy(engine, asked, _SAMPLE_TOKENS, seconds))
    )


def _input(row: Row) -> str:
    text = f"{row.prompt} {row.after_mask}"
    if isinstance(row.prompt, Conversation):
        text = row.prompt.messages[-1]["content"]
    return text if len(text) <= _SHOWN_CHARACTERS else f"...{text[-_SHOWN_CHARACTERS:]}"


def samples(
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

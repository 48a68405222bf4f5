"""`eval`: a model's scores on labelled rows, beside those that it has without its adapters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from adazeta.data.task import Row
from adazeta.data.tokenize.checks import check_rows, longest_answer
from adazeta.data.tokenize.encoder import Encoder
from adazeta.engine.engine import Engine
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.metrics import Answer, Metrics, majority_share, summarize
from adazeta.evaluation.rewards import OwnMetrics
from adazeta.runtime.hardware import pick_device
from adazeta.runtime.progress import row_progress
from adazeta.runtime.ranks import joined
from adazeta.settings import EvalSettings
from adazeta.workflows.asking import Asker, require_finite, warn_of_cut_answers


def answer_rows(evaluator: Evaluator, engine: Engine, rows: Sequence[Row]) -> list[Answer]:
    answers: list[Answer] = []
    with row_progress(len(rows)) as advance:
        for part in evaluator.answers(engine, rows):
            answers += part
            advance(len(part))
    require_finite(rows, answers)
    return answers


@dataclass(frozen=True)
class Evaluation:
    examples: int
    metrics: Metrics
    majority_share: float | None
    base_metrics: Metrics | None = None


@dataclass(frozen=True)
class Answered:
    evaluator: Evaluator
    rows: Sequence[Row]
    answers: Sequence[Answer]
    base_answers: Sequence[Answer] | None

    def scores(self, answers: Sequence[Answer]) -> Metrics:
        metrics = summarize(self.evaluator.task, self.rows, answers)
        return self.evaluator.with_own_metrics(metrics, self.rows, answers)


def answered(settings: EvalSettings) -> Answered:
    with joined(pick_device(settings.device)) as ranks:
        asker = Asker(settings, ranks)
        reading = asker.reading(table := asker.read(settings.data), labelled=True)
        rows = reading.rows(table, quietly=False)[: settings.limit]
        OwnMetrics.of(settings.metric, reading.task)  # raises if it cannot be loaded
        loaded = asker.load(reading.task.outputs, map(Row.text, rows))
        reading = asker.fitted(reading, table, rows, loaded)
        task, encoder = reading.task, Encoder.of(loaded, reading.task)
        rows = reading.rows(table)[: settings.limit]
        if task.is_plain_text:
            rows = encoder.windows(rows, settings.max_length)
        check_rows(encoder, table.name, rows)
        if task.generates:
            longest = max(task.longest_answer, longest_answer(encoder, rows))
            task = replace(task, longest_answer=longest)
        evaluator = asker.evaluator(task, loaded)
        with asker.engine(loaded, task) as engine:
            answers = answer_rows(evaluator, engine, rows)
            base = None if settings.no_base else evaluator.base_answers(engine, rows)
    warn_of_cut_answers(sum(answer.is_cut for answer in answers), len(answers), evaluator)
    return Answered(evaluator, rows, answers, base)


def evaluate(settings: EvalSettings) -> Evaluation:
    found = answered(settings)
    base = found.scores(found.base_answers) if found.base_answers else None
    share = majority_share(found.evaluator.task, found.rows)
    return Evaluation(len(found.rows), found.scores(found.answers), share, base)

"""report.html: one run, or several on the same plots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import jinja2

from adazeta.evaluation.samples import Findings, Sample
from adazeta.reports.plots import Line, Plot, line_style, smoothed
from adazeta.training.run_files import Result, RunRecord, summary

Table = Sequence[Sequence[object]]  # the first row is the header

_LARGEST_MATRIX = 20  # labels
_COMMONEST_MISTAKES = 20


def render(template: str, **values: object) -> str:
    """A self-contained page, in which all text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("adazeta.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.globals["line_style"] = line_style
    return environment.get_template(template).render(values)


def _side_by_side(runs: Sequence[RunRecord], columns: Sequence[Mapping[str, object]]) -> Table:
    names = dict.fromkeys(n for column in columns for n, v in column.items() if v is not None)
    rows = [[name, *("" if c.get(name) is None else c[name] for c in columns)] for name in names]
    return [["", *(run.name for run in runs)], *rows]


def _figures(runs: Sequence[RunRecord]) -> list[Plot]:
    def lines(curves: Sequence[Any]) -> list[Line]:
        return [Line(index, points) for index, points in enumerate(curves)]

    losses = [smoothed([(line.step, line.loss) for line in run.steps]) for run in runs]
    figures = [Plot("Training loss", lines(losses), "step", "loss, smoothed", log=True)]
    rewards = [
        smoothed([(s.step, s.reward) for s in run.steps if s.reward is not None]) for run in runs
    ]
    if any(rewards):
        figures = [Plot("Training reward", lines(rewards), "step", "reward, smoothed")]
    found = {name for run in runs for line in run.validations for name in line.metrics}
    found -= {name for name in found if "/" in name and not name.startswith("loss/")}
    found -= {"rmse", "spearman"}  # their curves repeat those of the loss and of pearson
    found -= {"loss"} if "reward" in found else set()  # which is only its negative
    for name in sorted(found, key=lambda name: (name not in ("loss", "reward"), name)):
        for axis in ("step", "seconds") if runs[1:] else ("step",):  # time is for comparing
            curves = [
                [(getattr(e, axis), e.metrics.get(name)) for e in run.validations] for run in runs
            ]
            title = f"Validation {name}, by {'time' if axis == 'seconds' else axis}"
            figures.append(Plot(title, lines(curves), axis, name, log=name.startswith("loss")))
    queries = [
        [(line.step, len(line.projected_grads)) for line in run.steps if line.projected_grads]
        for run in runs
    ]
    times = [smoothed(list(enumerate(run.step_seconds(), 1))) for run in runs]
    return [
        *figures,
        Plot("Queries per step", lines(queries), "step", "queries", counts=True),
        Plot("Time per step", lines(times), "step", "seconds"),
    ]


def _per_class(findings: Findings) -> Table:
    right, actual, predicted = Counter[int](), Counter[int](), Counter[int]()
    for gold, choice, count in findings.confusion:
        actual[gold] += count
        predicted[choice] += count
        right[gold] += count * (gold == choice)

    def share(part: int, whole: int) -> str:
        return f"{part / whole:.3f}" if whole else ""

    def row(i: int) -> list[object]:
        f1 = share(2 * right[i], actual[i] + predicted[i])
        precision, recall = share(right[i], predicted[i]), share(right[i], actual[i])
        return [findings.labels[i], actual[i], precision, recall, f1]

    return [["label", "rows", "precision", "recall", "F1"], *map(row, range(len(findings.labels)))]


def _sample_table(samples: Sequence[Sample]) -> Table:
    """A column that is all empty is left out, as `expected` is under a reward."""
    if not (rows := list(map(asdict, samples))):
        return []
    names = [name for name in rows[0] if name == "after" or any(row[name] for row in rows)]
    return [names, *([row[name] for name in names] for row in rows)]


@dataclass(frozen=True)
class _Answers:
    """How one run's weights answer its scored rows. A table that does not apply is empty."""

    name: str
    scored: object
    labels: Sequence[str]
    matrix: Sequence[Sequence[int]]
    mistakes: Table
    per_class: Table
    samples: Table
    worst: Table
    wrong: Table
    warnings: Sequence[str]


def _answers(name: str, result: Result) -> _Answers:
    found = result.findings
    labels, counts = found.labels, {(gold, choice): n for gold, choice, n in found.confusion}
    places = range(len(labels) if counts and len(labels) <= _LARGEST_MATRIX else 0)
    wrong = Counter({pair: count for pair, count in counts.items() if pair[0] != pair[1]})
    mistakes = [[labels[g], labels[c], n] for (g, c), n in wrong.most_common(_COMMONEST_MISTAKES)]
    return _Answers(
        name,
        result.plan.get("scored_rows", "validation"),
        labels,
        matrix=[[counts.get((gold, choice), 0) for choice in places] for gold in places],
        mistakes=[["label", "taken for", "rows"], *mistakes] if mistakes else [],
        per_class=_per_class(found) if counts else [],
        samples=_sample_table(found.samples),
        worst=_sample_table(found.worst),
        wrong=_sample_table(found.wrong),
        warnings=result.warnings,
    )


def page(runs: Sequence[RunRecord]) -> str:
    return render(
        "runs.html",
        title=f"adazeta run: {runs[0].name}" if len(runs) == 1 else f"{len(runs)} adazeta runs",
        names=[run.name for run in runs],
        summary=_side_by_side(runs, [summary(run.result) for run in runs]),
        answers=[_answers(run.name, run.result) for run in runs if run.result],
        figures=_figures(runs),
        settings=_side_by_side(runs, [run.result.settings if run.result else {} for run in runs]),
        versions=_side_by_side(runs, [run.result.versions if run.result else {} for run in runs]),
    )

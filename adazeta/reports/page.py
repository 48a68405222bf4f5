"""report.html: one run, or several on the same plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from adazeta.reports import markup
from adazeta.reports.answers import answer_sections
from adazeta.reports.plots import Line, smoothed
from adazeta.training.log import Result, RunRecord


def summary(result: Result | None) -> dict[str, str]:
    """A run's figures, as people read them. What a run does not have is left out."""

    def number(value: float | None, form: str, unit: str = "") -> str:
        return "none" if value is None else f"{value:{form}}{unit}"

    if result is None:
        return {"status": "unfinished"}

    def majority(split: str, name: str) -> str:
        share = result.majority_share.get(split) if name == "accuracy" else None
        return "" if share is None else f"; the majority class has {share:.4f}"

    rows: dict[str, str] = {"status": result.status}
    if result.initial_metrics:
        rows["best step"] = f"{result.best_step} of {result.steps}"
    scored = "training" if result.plan.get("scored_rows") == "training" else "validation"
    for name, value in result.metrics.items():
        before = result.initial_metrics.get(name)
        start = "" if before is None else f" (from {before:.4f})"
        rows[f"{scored} {name}"] = number(value, ".4f") + start + majority("validation", name)
    for name, value in (result.test_metrics or {}).items():
        rows[f"test {name}"] = number(value, ".4f") + majority("test", name)
    if result.general_drift is not None:
        rows["drift on ordinary prompts"] = number(result.general_drift, ".2f", " nats a token")
    rows["time"] = number(result.train_seconds, ",.1f", " s")
    rows["peak memory"] = number(result.peak_memory_bytes / 1e9, ".2f", " GB")
    if result.rows:
        rows["rows"] = ", ".join(f"{count:,} {name}" for name, count in result.rows.items())
    if result.rows_seen:
        rows["training rows seen"] = f"{result.rows_seen:,}"
    if result.trained_parameters:
        rows |= {
            "time per step": number(result.seconds_per_step, ".3g", " s"),
            "trained parameters": f"{result.trained_parameters:,}",
            "rows that lost context": str(sum(result.truncated_rows.values())),
            "skipped steps": str(result.skipped_steps),
            "engine": f"{result.engine}; {result.backend} backend",
        }
    if host := result.hardware:
        rows["hardware"] = f"{host.name} ({host.device}, {host.threads} threads)"
    return rows


def _side_by_side(runs: Sequence[RunRecord], columns: Sequence[Mapping[str, object]]) -> str:
    names = dict.fromkeys(n for column in columns for n, v in column.items() if v is not None)
    rows = [[name, *("" if c.get(name) is None else c[name] for c in columns)] for name in names]
    return markup.table([["", *(run.name for run in runs)], *rows])


def _figures(runs: Sequence[RunRecord]) -> list[str]:
    def lines(curves: Sequence[Any]) -> list[Line]:
        return [Line(index, points) for index, points in enumerate(curves)]

    losses = [smoothed([(line.step, line.loss) for line in run.steps]) for run in runs]
    figures = [markup.figure("Training loss", lines(losses), "step", "loss, smoothed")]
    rewards = [
        smoothed([(s.step, s.reward) for s in run.steps if s.reward is not None]) for run in runs
    ]
    if any(rewards):
        figures = [markup.figure("Training reward", lines(rewards), "step", "reward, smoothed")]
    found = {name for run in runs for line in run.validations for name in line.metrics}
    found -= {name for name in found if "/" in name and not name.startswith("loss/")}
    found -= {"rmse", "spearman"}  # their curves repeat those of the loss and of pearson
    found -= {"loss"} if "reward" in found else set()  # which is only its negative
    for name in sorted(found, key=lambda name: (name not in ("loss", "reward"), name)):
        for axis in ("step", "seconds"):
            curves = [
                [(getattr(e, axis), e.metrics.get(name)) for e in run.validations] for run in runs
            ]
            title = f"Validation {name}, by {'time' if axis == 'seconds' else axis}"
            figures.append(markup.figure(title, lines(curves), axis, name))
    queries = [
        [(line.step, len(line.projected_grads)) for line in run.steps if line.projected_grads]
        for run in runs
    ]
    times = [smoothed(list(enumerate(run.step_seconds(), 1))) for run in runs]
    return [
        *figures,
        markup.figure("Queries per step", lines(queries), "step", "queries", counts=True),
        markup.figure("Time per step", lines(times), "step", "seconds"),
    ]


def page(runs: Sequence[RunRecord]) -> str:
    answers = [
        part
        for run in runs
        if run.result
        for part in answer_sections(run.result.findings, run.name if len(runs) > 1 else "")
    ]
    return markup.document(
        f"adazeta run: {runs[0].name}" if len(runs) == 1 else f"{len(runs)} adazeta runs",
        [
            _side_by_side(runs, [summary(run.result) for run in runs]),
            *answers,
            markup.heading("Curves"),
            markup.legend([run.name for run in runs]) if len(runs) > 1 else "",
            markup.grid(_figures(runs)),
            markup.heading("Settings"),
            _side_by_side(runs, [run.result.settings if run.result else {} for run in runs]),
            markup.heading("Versions"),
            _side_by_side(runs, [run.result.versions if run.result else {} for run in runs]),
        ],
    )

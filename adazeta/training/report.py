"""report.html: one run, or several on the same plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from adazeta.training import markup
from adazeta.training.plots import Line, smoothed
from adazeta.training.results import RunRecord


def summary(result: dict[str, Any]) -> dict[str, str]:
    """A finished run's figures, as people read them."""

    def number(value: float | None, form: str, unit: str = "") -> str:
        return "none" if value is None else f"{value:{form}}{unit}"

    if not result:
        return {"status": "unfinished"}
    rows = {"status": result["status"], "best step": f"{result['best_step']} of {result['steps']}"}
    for name, value in result["metrics"].items():
        before = result["initial_metrics"].get(name)
        start = "" if before is None else f" (from {before:.4f})"
        rows[f"validation {name}"] = number(value, ".4f") + start
    for name, value in (result["test_metrics"] or {}).items():
        rows[f"test {name}"] = number(value, ".4f")
    hardware = result["hardware"]
    return rows | {
        "time": number(result["train_seconds"], ",.1f", " s"),
        "time per step": number(result["seconds_per_step"], ".3g", " s"),
        "peak memory": number(result["peak_memory_bytes"] / 1e9, ".2f", " GB"),
        "trained parameters": f"{result['trained_parameters']:,}",
        "rows": ", ".join(f"{count:,} {name}" for name, count in result["rows"].items()),
        "rows that lost context": str(sum(result["truncated_rows"].values())),
        "skipped steps": str(result["skipped_steps"]),
        "engine": f"{result['engine']}; {result['backend']} backend",
        "hardware": f"{hardware['name']} ({hardware['device']}, {hardware['threads']} threads)",
    }


def _side_by_side(runs: Sequence[RunRecord], columns: Sequence[dict[str, Any]]) -> str:
    names = dict.fromkeys(n for column in columns for n, v in column.items() if v is not None)
    rows = [[name, *("" if c.get(name) is None else c[name] for c in columns)] for name in names]
    return markup.table([["", *(run.name for run in runs)], *rows])


def _figures(runs: Sequence[RunRecord]) -> list[str]:
    def lines(curves: Sequence[Any]) -> list[Line]:
        return [Line(index, points) for index, points in enumerate(curves)]

    losses = [smoothed([(line["step"], line.get("loss")) for line in run.steps]) for run in runs]
    figures = [markup.figure("Training loss", lines(losses), "step", "loss, smoothed")]
    found = {name for run in runs for line in run.evaluations for name in line["metrics"]}
    for name in sorted(found, key=lambda name: (name != "loss", name)):
        for axis in ("step", "seconds"):
            curves = [[(e[axis], e["metrics"].get(name)) for e in run.evaluations] for run in runs]
            title = f"Validation {name}, by {'time' if axis == 'seconds' else axis}"
            figures.append(markup.figure(title, lines(curves), axis, name))
    queries = [
        [(s["step"], len(s["projected_grads"])) for s in run.steps if s.get("projected_grads")]
        for run in runs
    ]
    times = [smoothed(list(enumerate(run.step_seconds(), 1))) for run in runs]
    return [
        *figures,
        markup.figure("Queries per step", lines(queries), "step", "queries", counts=True),
        markup.figure("Time per step", lines(times), "step", "seconds"),
    ]


def page(runs: Sequence[RunRecord]) -> str:
    return markup.document(
        f"adazeta run: {runs[0].name}" if len(runs) == 1 else f"{len(runs)} adazeta runs",
        [
            _side_by_side(runs, [summary(run.result) for run in runs]),
            markup.heading("Curves"),
            markup.legend([run.name for run in runs]) if len(runs) > 1 else "",
            markup.grid(_figures(runs)),
            markup.heading("Settings"),
            _side_by_side(runs, [run.result.get("settings", {}) for run in runs]),
            markup.heading("Versions"),
            _side_by_side(runs, [run.result.get("versions", {}) for run in runs]),
        ],
    )

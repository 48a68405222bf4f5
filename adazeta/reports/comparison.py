"""The tables and plots of a comparison: score, peak memory, time to a loss, and loss curves."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from adazeta.data.writing import write_records
from adazeta.errors import InputError
from adazeta.reports.page import render
from adazeta.reports.plots import Line, Plot
from adazeta.runtime.files import is_vacant, starts_with, write_atomically
from adazeta.training.run_files import REPORT_FILE, Result, RunRecord, is_report


@dataclass(frozen=True)
class Entry:
    variant: str
    task: str
    run: RunRecord

    @property
    def result(self) -> Result:
        assert self.run.result is not None  # every job has finished
        return self.run.result

    @property
    def metrics(self) -> dict[str, float]:
        return self.result.test_metrics or self.result.metrics

    @property
    def score(self) -> float | None:
        """F1 for the tasks that report it, as in the paper, and else accuracy or correlation."""
        value = self.metrics.get("f1", self.metrics.get("accuracy", self.metrics.get("pearson")))
        return None if value is None or self.result.status != "finished" else 100 * value

    def curve(self, axis: str) -> list[tuple[float, float]]:
        points = [(getattr(line, axis), line.metrics["loss"]) for line in self.run.validations]
        return [(x, loss) for x, loss in points if loss is not None]

    def seconds_to(self, threshold: float) -> float | None:
        return next((x for x, loss in self.curve("seconds") if loss <= threshold), None)


def _thresholds(entries: Sequence[Entry], given: float | None) -> dict[str, float]:
    """Give each task's threshold: by default, the lowest validation loss that all its
    runs reach.
    """
    found: dict[str, float] = {}
    for entry in entries:
        if entry.curve("step") and entry.result.status == "finished":
            lowest = min(loss for _, loss in entry.curve("step"))
            found[entry.task] = max(found.get(entry.task, lowest), lowest)
    return found if given is None else dict.fromkeys(found, given)


def _cell(values: Sequence[float | None], digits: int) -> str:
    """Mean and standard deviation over the seeds that have a value."""
    present = [value for value in values if value is not None]
    if not present:
        return "-"
    text = f"{statistics.fmean(present):.{digits}f}"
    text += f" ± {statistics.stdev(present):.{digits}f}" if len(present) > 1 else ""
    return text + (f" ({len(present)} of {len(values)})" if len(present) < len(values) else "")


def _mean_curve(entries: Sequence[Entry], axis: str) -> list[tuple[float, float | None]]:
    together = zip(*(entry.curve(axis) for entry in entries), strict=False)
    means = [[statistics.fmean(c) for c in zip(*points, strict=True)] for points in together]
    return [(x, loss) for x, loss in means]


def _markdown(rows: Sequence[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in rows]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])


def check_place(folder: Path) -> None:
    """An earlier comparison's files may be replaced, and no others."""
    starts = {"results.csv": rb"method,task,run,status", "results.md": rb"## Score on the "}
    for path in (folder / name for name in (*starts, REPORT_FILE)):
        is_own = starts_with(path, starts[path.name]) if path.name in starts else is_report(path)
        if not (is_own or is_vacant(path)):
            raise InputError(f"The comparison would replace {path}. Choose another --output.")


def write_comparison(folder: Path, entries: Sequence[Entry], threshold: float | None) -> str:
    variants, tasks = (
        list(dict.fromkeys(getattr(e, k) for e in entries)) for k in ("variant", "task")
    )
    limits = _thresholds(entries, threshold)
    rows = "test" if all(e.result.test_metrics for e in entries if e.score) else "validation"
    reached = ", ".join(f"{task} {limit:.3f}" for task, limit in limits.items())

    def of(variant: str, task: str) -> list[Entry]:
        return [entry for entry in entries if (entry.variant, entry.task) == (variant, task)]

    def best_loss(entry: Entry) -> float | None:
        return min((loss for _, loss in entry.curve("step")), default=None)

    def to_threshold(entry: Entry) -> float | None:
        return entry.seconds_to(limits.get(entry.task, 0))

    measures: dict[str, tuple[str, int, Callable[[Entry], Any]]] = {
        "score": (f"Score on the {rows} rows, %", 1, lambda e: e.score),
        "loss": (f"Loss on the {rows} rows", 3, lambda e: e.metrics["loss"]),
        "best_validation_loss": ("Best validation loss", 3, best_loss),
        "peak_gb": ("Peak memory, GB", 2, lambda e: e.result.peak_memory_bytes / 1e9),
        "seconds": ("Time, s", 0, lambda e: e.result.train_seconds),
        "seconds_to_loss": (f"Time to a validation loss ({reached}), s", 0, to_threshold),
    }
    tables = {
        title: [
            ["method", *tasks],
            *([v, *(_cell(list(map(value, of(v, t))), digits) for t in tasks)] for v in variants),
        ]
        for title, digits, value in measures.values()
    }
    figures = [
        Plot(
            f"{task}: validation loss, mean over seeds",
            [Line(i, _mean_curve(of(v, task), axis)) for i, v in enumerate(variants)],
            *(axis, "loss"),
        )
        for task in tasks
        for axis in ("step", "seconds")
    ]
    shown = {"names": variants, "tables": tables, "figures": figures}
    page = render("comparison.html", title="adazeta comparison", **shown)
    write_atomically(folder / REPORT_FILE, page)
    records = [
        {"method": e.variant, "task": e.task, "run": e.run.name, "status": e.result.status}
        | {name: value(e) for name, (_, _, value) in measures.items()}
        for e in entries
    ]
    write_records(folder / "results.csv", records)
    text = "\n\n".join(f"## {title}\n\n{_markdown(table)}" for title, table in tables.items())
    write_atomically(folder / "results.md", text + "\n")
    return text

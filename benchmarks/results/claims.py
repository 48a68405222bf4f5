"""Forward passes alone: the paper's claim for its growing queries."""

from __future__ import annotations

from benchmarks.results.display import Chart, Panel, table
from benchmarks.results.jobs import classes
from benchmarks.results.record import Outcome, Record

_SCHEDULE = {"model": "135M", "task": "sst2", "per_class": 16, "test_rows": 100, "seed": 0}
_SCHEDULE |= {"recipe": "paper", "batch_size": 2, "steps": 400, "eval_every": 100}
_SCHEDULE_RATES = (3e-4, 1e-3, 3e-3)


def _has_diverged(run: Outcome) -> bool:
    return run.diverged or max(loss for _, loss in run.losses) > 2 * run.losses[0][1]


def _schedule_runs(record: Record) -> dict[float, dict[str, Outcome]]:
    """The schedule is tried at the lowest rate at which one query diverges."""
    single = {rate: record(classes, **_SCHEDULE, lr=rate, queries=1) for rate in _SCHEDULE_RATES}
    runs = {rate: {"One query": run} for rate, run in single.items()}
    if failing := [rate for rate, run in single.items() if _has_diverged(run)]:
        runs[failing[0]]["Growing queries"] = record(classes, **_SCHEDULE, lr=failing[0])
    return runs


def schedule(record: Record) -> str:
    rows = []
    for rate, runs in _schedule_runs(record).items():
        for name, run in runs.items():
            highest, last = max(loss for _, loss in run.losses), run.losses[-1][1]
            steps = f"{run.steps}, diverged" if run.diverged else run.steps
            accuracy = "" if run.diverged else f"{run.test['accuracy']:.1%}"  # it is not scored
            figures = f"{highest:.2f}", f"{last:.2f}", accuracy
            rows.append([f"{rate:.0e}", name, steps, f"{run.seconds:.0f} s", *figures])
    header = ["Rate", "", "Steps", "Time", "Highest training loss", "Last", "Test accuracy"]
    return table(header, rows)


def schedule_chart(record: Record) -> Chart:
    panels = [
        Panel(f"Rate {rate:.0e}", {name: run.losses for name, run in runs.items()})
        for rate, runs in _schedule_runs(record).items()
    ]
    return Chart("step", "training loss", panels)

"""Forward passes alone: the paper's two claims, and `--recipe forward` against its baselines."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import median

from benchmarks.results.display import Chart, Panel, table
from benchmarks.results.jobs import classes
from benchmarks.results.record import Outcome, Record


@dataclass(frozen=True)
class Baseline:
    flags: dict[str, object]
    rates: tuple[float, float, float]


# With one query a step, a small batch learns more in a given time than the paper's 16. MeZO's is
# larger, since drawing its noise takes longer than scoring four rows.
BASELINES = {
    "MeZO-LoRA": Baseline({"method": "mezo-lora", "batch_size": 4}, (1e-4, 3e-4, 1e-3)),
    "`--recipe paper`": Baseline({"recipe": "paper", "batch_size": 4}, (1e-4, 3e-4, 1e-3)),
    "MeZO": Baseline({"method": "mezo", "batch_size": 8}, (1e-6, 3e-6, 1e-5)),
}


@dataclass(frozen=True)
class Contest:
    model: str
    task: str
    seconds: int  # for each baseline
    seeds: tuple[int, ...]
    test_rows: int

    @property
    def flags(self) -> dict[str, object]:
        return {
            "model": self.model,
            "task": self.task,
            "per_class": 16,
            "test_rows": self.test_rows,
        }


CONTESTS = {
    "SST-2": Contest("RoBERTa", "sst2", 120, (0, 1, 2), test_rows=400),
    "SNLI": Contest("RoBERTa", "snli", 60, (0, 1, 2), test_rows=200),
    "RTE": Contest("RoBERTa", "rte", 60, (0, 1, 2), test_rows=100),
    "SST-2, 360M": Contest("360M", "sst2", 120, (0,), test_rows=150),
}


def tuned(record: Record, contest: Contest, baseline: Baseline) -> tuple[float, list[Outcome]]:
    """The rate with the first seed's lowest validation loss, and every seed's run at that rate."""

    def run(rate: float, seed: int) -> Outcome:
        steps = {"queries": 1, "eval_every": 50, "max_seconds": contest.seconds}
        return record(classes, **contest.flags, **baseline.flags, **steps, lr=rate, seed=seed)

    rate = min(baseline.rates, key=lambda rate: run(rate, contest.seeds[0]).validation["loss"])
    return rate, [run(rate, seed) for seed in contest.seeds]


def forward_against_baselines(record: Record) -> str:
    def shown(runs: list[Outcome]) -> str:
        scores = sorted(100 * run.test["accuracy"] for run in runs)
        spread = f" ({scores[0]:.1f} to {scores[-1]:.1f})" if len(scores) > 1 else ""
        return f"{median(scores):.1f}{spread}"

    rows = []
    for name, contest in CONTESTS.items():
        flags, seeds = contest.flags, contest.seeds
        before = record(classes, **flags, steps=0, seed=0)
        quarter = {"recipe": "forward", "max_seconds": contest.seconds // 4}
        forward = [record(classes, **flags, **quarter, seed=seed) for seed in seeds]
        others = (tuned(record, contest, baseline) for baseline in BASELINES.values())
        cells = [f"{shown(runs)}, at {rate:.0e}" for rate, runs in others]
        rows.append([name, f"{contest.seconds} s", shown([before]), *cells, shown(forward)])
    header = ["Task", "Time", "Untrained", *BASELINES, "`--recipe forward`, in a quarter of it"]
    return table(header, rows)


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

"""Forward passes alone: the paper's two claims, and `--recipe forward` against its baselines."""

from __future__ import annotations

from dataclasses import dataclass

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
    test_rows: int | None = None

    @property
    def flags(self) -> dict[str, object]:
        return {
            "model": self.model,
            "task": self.task,
            "per_class": 16,
            "test_rows": self.test_rows,
        }


CONTESTS = {
    "SST-2": Contest("RoBERTa", "sst2", 300, (0, 1, 2)),
    "SNLI": Contest("RoBERTa", "snli", 300, (0, 1, 2)),
    "RTE": Contest("RoBERTa", "rte", 300, (0, 1, 2)),
    "SST-2, 360M": Contest("360M", "sst2", 600, (0,), test_rows=400),
}


def tuned(record: Record, contest: Contest, baseline: Baseline) -> tuple[float, list[Outcome]]:
    """The rate with the first seed's lowest validation loss, and every seed's run at that rate."""

    def run(rate: float, seed: int) -> Outcome:
        steps = {"queries": 1, "eval_every": 50, "max_seconds": contest.seconds}
        return record(classes, **contest.flags, **baseline.flags, **steps, lr=rate, seed=seed)

    rate = min(baseline.rates, key=lambda rate: run(rate, contest.seeds[0]).validation["loss"])
    return rate, [run(rate, seed) for seed in contest.seeds]

"""The default recipe, `--tensor-train` and peft's LoRA, on smaller models and other tasks."""

from __future__ import annotations

from dataclasses import dataclass

from benchmarks.results.display import gigabytes, table
from benchmarks.results.jobs import lora, ours, untrained
from benchmarks.results.record import Outcome, Record

_LORA_RATES = (3e-4, 1e-3, 3e-3)


@dataclass(frozen=True)
class Contest:
    model: str
    task: str
    seconds: int  # ours. peft gets twice as long.
    metric: str

    def run(self, record: Record, job, **flags) -> Outcome:
        return record(job, model=self.model, task=self.task, **flags)

    def shown(self, outcome: Outcome) -> str:
        value = outcome.test[self.metric]
        return f"{value:.1%}" if self.metric == "accuracy" else f"{value:.3f}"


CONTESTS = {
    "GSM8K's loss, SmolLM2-135M": Contest("135M", "gsm8k", 60, "loss"),
    "SST-2's accuracy, RoBERTa": Contest("RoBERTa", "sst2", 50, "accuracy"),
}


def against_lora(record: Record) -> str:
    rows = []
    for name, contest in CONTESTS.items():
        own, twice = (
            contest.run(record, ours, max_seconds=contest.seconds, keep_general=False),
            2 * contest.seconds,
        )
        tried = [contest.run(record, lora, max_seconds=twice, lr=rate) for rate in _LORA_RATES]
        rival = min(tried, key=lambda run: run.validation["loss"])
        scores = map(contest.shown, (contest.run(record, untrained), own, rival))
        peaks = f"{gigabytes(own.peak_bytes)} and {gigabytes(rival.peak_bytes)}"
        rows.append([name, f"{contest.seconds} and {twice} s", *scores, peaks])
    return table(["Task", "Time", "Untrained", "adazeta", "peft", "Peak memory"], rows)


def tensor_trains(record: Record) -> str:
    rows = []
    for name, contest in CONTESTS.items():
        runs = (
            contest.run(record, untrained),
            contest.run(record, ours, max_seconds=contest.seconds, keep_general=False),
            contest.run(
                record, ours, max_seconds=contest.seconds, keep_general=False, tensor_train=True
            ),
        )
        before, default, trains = (run.test[contest.metric] for run in runs)
        weights = f"{runs[1].trained_weights:,} and {runs[2].trained_weights:,}"
        share = f"{(trains - before) / (default - before):.0%}"
        rows.append([name, *map(contest.shown, runs), share, weights])
    header = ["Task", "Untrained", "LoRA", "`--tensor-train`", "Its share of the gain", "Weights"]
    return table(header, rows)

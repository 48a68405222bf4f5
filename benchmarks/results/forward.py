"""Forward passes alone: `--recipe forward` against MeZO-LoRA and the default."""

from __future__ import annotations

from statistics import median

from benchmarks.results.display import table
from benchmarks.results.jobs import classes, ours
from benchmarks.results.record import Outcome, Record

_FEW_ROWS = {"model": "RoBERTa-large", "per_class": 16, "test_rows": 1000}
_SECONDS = 90  # of `forward`. MeZO-LoRA has four times as many.
# With one query a step, a small batch learns more in a given time than the paper's 16.
_MEZO_LORA = {"method": "mezo-lora", "batch_size": 4, "queries": 1, "eval_every": 100}
_MEZO_RATES = 3e-5, 1e-4, 3e-4


def _accuracy(run: Outcome) -> str:
    return f"{100 * run.test['accuracy']:.1f}"


def three_minutes(record: Record) -> str:
    quick = {"recipe": "forward", "max_seconds": 180}
    runs = [record(classes, **_FEW_ROWS, task="sst2", **quick, seed=seed) for seed in range(3)]
    runs.sort(key=lambda run: run.test["accuracy"])
    default, forward = (
        record(ours, model="1.7B", task="chats", **flags) for flags in ({"max_seconds": 180}, quick)
    )
    before = record(ours, model="1.7B", task="chats", steps=0).test["loss"]
    share = (before - forward.test["loss"]) / (before - default.test["loss"])
    rows = [
        [
            "roberta-large, SST-2, 16 rows a class",
            f"accuracy {', '.join(map(_accuracy, runs))} for three seeds",
            f"{median(run.steps for run in runs)}",
        ],
        [
            "SmolLM2-1.7B, the COPA chats",
            f"loss {before:.2f} to {forward.test['loss']:.2f}, which is {share:.0%} of the "
            f"default's drop, to {default.test['loss']:.2f}",
            f"{forward.steps}",
        ],
    ]
    return table(["In 180 s", "On the test rows", "Steps"], rows)


def against_mezo_lora(record: Record) -> str:
    rows = []
    for name in "MR", "MNLI":
        flags = _FEW_ROWS | {"task": name.lower()}
        forward = record(classes, **flags, recipe="forward", max_seconds=_SECONDS)
        runs = {
            rate: record(classes, **flags, **_MEZO_LORA, max_seconds=4 * _SECONDS, lr=rate)
            for rate in _MEZO_RATES
        }
        best = min(runs, key=lambda rate: runs[rate].validation["loss"])
        rivals = (
            f"**{_accuracy(run)}**" if r == best else _accuracy(run) for r, run in runs.items()
        )
        rows.append([name, _accuracy(forward), *rivals])
    rates = (f"MeZO-LoRA at {rate:.0e}, {4 * _SECONDS} s" for rate in _MEZO_RATES)
    return table(["", f"`forward`, {_SECONDS} s", *rates], rows)

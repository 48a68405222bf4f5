"""The headline: held-out loss against time, and peak memory, for chats on SmolLM2-1.7B.

Each point is a whole run with that time limit, so its rate has had the decay that is meant for it.
"""

from __future__ import annotations

from benchmarks.results.display import Chart, Panel, gigabytes, table
from benchmarks.results.jobs import lora, ours, untrained
from benchmarks.results.record import Outcome, Record

SOURCES = {"safetensors": "1.7B", "Q4_K_M": "1.7B-Q4_K_M"}
_TIMES = (90, 180)
_LORA_RATES, _PAPER_RATES = (3e-4, 1e-3, 3e-3), (1e-4, 3e-4, 1e-3)
_PAPER = {"recipe": "paper", "batch_size": 4}


def _best_rate(record: Record, job, rates: tuple[float, ...], seconds: int, **flags) -> float:
    def loss(rate: float) -> float:
        run = record(job, model="1.7B", task="chats", max_seconds=seconds, lr=rate, **flags)
        return run.validation["loss"]

    return min(rates, key=loss)


def _runs(record: Record, model: str) -> dict[str, dict[int, Outcome]]:
    """By method, and then by time limit."""

    def timed(job, times: tuple[int, ...], **flags) -> dict[int, Outcome]:
        return {s: record(job, model=model, task="chats", max_seconds=s, **flags) for s in times}

    runs = {"adazeta": timed(ours, _TIMES, keep_general=False)}
    rate = _best_rate(record, lora, _LORA_RATES, _TIMES[0])
    runs["peft"] = timed(lora, _TIMES, lr=rate)
    runs["peft, checkpointing"] = timed(lora, _TIMES[-1:], lr=rate, checkpointing=True)
    runs["--recipe forward"] = timed(ours, _TIMES[-1:], recipe="forward")
    rate = _best_rate(record, ours, _PAPER_RATES, _TIMES[0], **_PAPER)
    return runs | {"--recipe paper": timed(ours, _TIMES[-1:], lr=rate, **_PAPER)}


def _curve(record: Record, model: str, runs: dict[int, Outcome]) -> list[tuple[float, float]]:
    start = record(untrained, model=model, task="chats").test["loss"]
    # Our runs write their sample answers after their clock has stopped, so they count in full.
    ends = [(max(run.seconds, limit), run.test["loss"]) for limit, run in runs.items()]
    return [(0, start), *ends]


def _peak(runs: dict[int, Outcome]) -> str:
    return gigabytes(max(run.peak_bytes for run in runs.values()))


def losses(record: Record) -> str:
    rows = []
    for source, model in SOURCES.items():
        before = record(untrained, model=model, task="chats")
        shown = [f"{before.test['loss']:.3f}"] * len(_TIMES)
        rows.append([source, "Inference alone", gigabytes(before.peak_bytes), *shown, 0])
        for method, runs in _runs(record, model).items():
            shown = [f"{runs[s].test['loss']:.3f}" if s in runs else "" for s in _TIMES]
            name = f"`{method}`" if method.startswith("--") else method
            rows.append([source, name, _peak(runs), *shown, runs[_TIMES[-1]].steps])
    times = (f"Loss at {seconds} s" for seconds in _TIMES)
    return table(["From", "Method", "Peak memory", *times, f"Steps in {_TIMES[-1]} s"], rows)


def summary(record: Record) -> str:
    """For the README: the longer runs of the default and of peft."""
    rows = []
    for source, model in SOURCES.items():
        runs = _runs(record, model)
        for method in ("adazeta", "peft", "peft, checkpointing"):
            loss = runs[method][_TIMES[-1]].test["loss"]
            rows.append([source, method, _peak(runs[method]), f"{loss:.2f}"])
    return table(["From", "Method", "Peak memory", f"Held-out loss after {_TIMES[-1]} s"], rows)


def chart(record: Record) -> Chart:
    panels = []
    for source, model in SOURCES.items():
        lines = {
            f"{method} ({_peak(runs)})": _curve(record, model, runs)
            for method, runs in _runs(record, model).items()
        }
        panels.append(Panel(f"SmolLM2-1.7B from {source}", lines))
    return Chart("seconds on one CPU thread", "held-out loss", panels)

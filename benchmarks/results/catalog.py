"""Every table and chart of the docs that comes from the record, by its name there."""

from __future__ import annotations

from collections.abc import Callable

from benchmarks.results import claims, forgetting, headline, preferences, rewards, smaller
from benchmarks.results.display import DOCS, Chart
from benchmarks.results.record import Record

RECORD = DOCS / "results.json"


def _host(record: Record) -> str:
    content = record.content()
    host, versions = content["host"], content["versions"]
    software = ", ".join(f"{name} {versions[name]}" for name in ("torch", "transformers", "peft"))
    return f"One thread of an {host['processor']} with {host['instructions']}; {software}."


TABLES: dict[str, Callable[[Record], str]] = {
    "headline": headline.losses,
    "summary": headline.summary,
    "tensor-train": smaller.tensor_trains,
    "forward": claims.forward_against_baselines,
    "schedule": claims.schedule,
    "preferences": preferences.against_trl,
    "forgetting": forgetting.with_and_without,
    "host": _host,
}
# Measured only if they are asked for by name.
EXTRAS: dict[str, Callable[[Record], str]] = {
    "against-lora": smaller.against_lora,
    "rewards": rewards.against_grpo,
}
CHARTS: dict[str, Callable[[Record], Chart]] = {
    "headline": headline.chart,
    "schedule": claims.schedule_chart,
}

"""Every table and chart of the docs that comes from the record, by its name there."""

from __future__ import annotations

from collections.abc import Callable

from benchmarks import table_1
from benchmarks.results import (
    claims,
    defaults,
    forward,
    headline,
    integers,
    preferences,
    ranking,
    rewards,
    smaller,
)
from benchmarks.results.display import DOCS, Chart, table
from benchmarks.results.gpu_records import gpu_table
from benchmarks.results.record import Record

RECORD = DOCS / "results.json"


COMPARISONS: dict[str, Callable[[Record], str]] = {
    "headline": headline.losses,
    "integers": integers.against_floats,
    "tensor-train": smaller.tensor_trains,
    "forward": forward.three_minutes,
    "against-mezo-lora": forward.against_mezo_lora,
    "ranking": ranking.against_listnet,
    "schedule": claims.schedule,
    "preferences": preferences.against_trl,
    "small-files": defaults.small_files,
    "keeping": defaults.cost_of_keeping,
    "second-rounds": defaults.second_rounds,
}


def _hosts(record: Record) -> str:
    """Times are compared within a comparison, so each must have a single host."""
    by_host: dict[str, list[str]] = {}
    for name, comparison in COMPARISONS.items():
        hosts = {run["host"] for run in record.runs_of(comparison).values()}
        if len(hosts) > 1:
            raise ValueError(f"The runs of {name} are from several hosts: {sorted(hosts)}.")
        by_host.setdefault(hosts.pop(), []).append(f"`{name}`")
    versions = record.content()["versions"]
    software = ", ".join(f"{name} {versions[name]}" for name in ("torch", "transformers", "peft"))
    rows = [[host, ", ".join(names)] for host, names in by_host.items()]
    return f"{table(['On one thread of', 'Comparisons'], rows)}\n\nAll with {software}."


TABLES = COMPARISONS | {"summary": headline.summary, "hosts": _hosts, "gpu": lambda _: gpu_table()}
TABLES["table-1"] = lambda _: table_1.table_of(table_1.RECORD)
# Measured only if they are asked for by name.
EXTRAS: dict[str, Callable[[Record], str]] = {
    "against-lora": smaller.against_lora,
    "rewards": rewards.against_grpo,
}
CHARTS: dict[str, Callable[[Record], Chart]] = {
    "headline": headline.chart,
    "schedule": claims.schedule_chart,
    "table-1": lambda _: table_1.chart_of(table_1.RECORD),
}

"""The docs' table of what GPUs have measured, from the records that `make gpu` writes."""

from __future__ import annotations

import json
from pathlib import Path

from adazeta.diagnosis.figures import Figure
from adazeta.diagnosis.record import shown
from benchmarks.results.display import DOCS, table


def gpu_table(folder: Path = DOCS / "gpu") -> str:
    """A column for each record at full scale: how its parts ended, and then its timings."""
    columns: dict[str, dict[str, str]] = {}
    for path in sorted(folder.glob("*.json")):
        record = json.loads(path.read_text())
        setting, parts = record["setting"], record["parts"]
        if setting["scale"] != "full":
            continue
        figures = [Figure(**figure) for part in parts.values() for figure in part["figures"]]
        cells = {name: part["status"] for name, part in parts.items()}
        cells |= {f.what: shown(f) for f in figures if f.passed is None and f.value is not None}
        columns[f"{setting['device']}, torch {setting['torch']}"] = cells
    if not columns:
        return "Records from a GPU: none."
    names = dict.fromkeys(name for cells in columns.values() for name in cells)
    rows = ([name, *(cells.get(name, "") for cells in columns.values())] for name in names)
    return table(["", *columns], rows)

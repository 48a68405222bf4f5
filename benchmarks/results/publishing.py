"""From the record that was measured to the docs' record, and from that to their tables."""

from __future__ import annotations

from collections.abc import Collection

from benchmarks.results.catalog import CHARTS, COMPARISONS, TABLES
from benchmarks.results.display import DOCS, PAGES, filled
from benchmarks.results.record import Record


def _conditions(record: Record) -> dict[str, object]:
    """Our own version is not one: each run records its commit."""
    content = record.content()
    libraries = {name: each for name, each in content["versions"].items() if name != "adazeta"}
    return {"data": content["data"], "versions": libraries}


def publish(measured: Record, names: Collection[str], published: Record) -> None:
    """Put these comparisons in place of the published ones, each as a whole."""
    content = measured.content() | {"runs": {}}
    for name, comparison in COMPARISONS.items():
        source = measured if name in names else published
        for part, wanted in _conditions(measured).items():
            if (other := _conditions(source)[part]) != wanted:
                raise SystemExit(
                    f"{name} was measured with the {part} {other}, and not {wanted}. "
                    "Measure all comparisons, with no --only."
                )
        content["runs"] |= source.runs_of(comparison)
    published.write(content)


def write_docs(record: Record) -> None:
    for page in PAGES:
        page.write_text(filled(page.read_text(), lambda name: TABLES[name](record)))
    for name, chart in CHARTS.items():
        chart(record).draw(DOCS / f"{name}.svg")

"""What a comparison gives, and how that gets into the docs.

A page marks a table's place with two comments, `<!-- results: NAME -->` and `<!-- end -->`. A chart
is docs/NAME.svg, which holds a digest of its figures, since its drawing varies with matplotlib.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from adazeta.reports.plots import COLORS

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
_PLACE = re.compile(r"<!-- results: (\S+) -->\n.*?<!-- end -->", re.DOTALL)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [f"| {' | '.join(map(str, cells))} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def gigabytes(count: float) -> str:
    return f"{count / 1e9:.2f} GB"


def filled(page: str, table_named: Callable[[str], str]) -> str:
    def anew(place: re.Match[str]) -> str:
        return f"<!-- results: {place[1]} -->\n{table_named(place[1])}\n<!-- end -->"

    return _PLACE.sub(anew, page)


@dataclass(frozen=True)
class Panel:
    title: str
    lines: Mapping[str, Sequence[Sequence[float]]]  # the points of each, by its label


@dataclass(frozen=True)
class Chart:
    x_label: str
    y_label: str
    panels: Sequence[Panel]

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()

    def draw(self, path: Path) -> None:
        figure = Figure(figsize=(9.6, 4.4), layout="constrained")
        row = figure.subplots(1, len(self.panels), sharey=True, squeeze=False)[0]
        for axes, panel in zip(row, self.panels, strict=True):
            for color, (label, points) in zip(COLORS, panel.lines.items(), strict=False):
                axes.plot(*zip(*points, strict=True), "o-", color=color, label=label, markersize=3)
            axes.set(title=panel.title, xlabel=self.x_label)
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
            axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2)
        row[0].set_ylabel(self.y_label)
        figure.savefig(path, metadata={"Date": None, "Creator": None, "Description": self.digest})

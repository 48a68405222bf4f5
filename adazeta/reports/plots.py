"""Line plots as SVG, through matplotlib's objects: no pyplot, and so no global state."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_DASHES = ("solid", "dashed", "dotted")  # both matplotlib and CSS know these names


@dataclass(frozen=True)
class Line:
    index: int  # of its run, which has one colour in every plot
    points: Sequence[tuple[float, float | None]]


def line_style(index: int) -> tuple[str, str]:
    return COLORS[index % len(COLORS)], _DASHES[index // len(COLORS) % len(_DASHES)]


def smoothed(
    points: Sequence[tuple[float, float | None]], most: int = 100
) -> list[tuple[float, float | None]]:
    """Means over equal windows, so that a noisy curve of any length has at most `most` points."""
    kept = [(x, y) for x, y in points if y is not None]
    size = max(-(-len(kept) // most), 1)
    windows = [kept[at : at + size] for at in range(0, len(kept), size)]
    return [(w[-1][0], sum(y for _, y in w) / len(w)) for w in windows]


@dataclass(frozen=True)
class Plot:
    title: str
    lines: Sequence[Line]
    x_label: str
    y_label: str
    counts: bool = False  # whether the y values are whole numbers
    log: bool = False  # whether their axis is logarithmic, if all are positive

    @property
    def has_points(self) -> bool:
        return any(line.points for line in self.lines)

    def data_url(self) -> str:
        image = _svg(self.lines, self.x_label, self.y_label, self.counts, self.log)
        return f"data:image/svg+xml;base64,{base64.b64encode(image).decode()}"


def _svg(lines: Sequence[Line], x_label: str, y_label: str, counts: bool, log: bool) -> bytes:
    from matplotlib.figure import Figure
    from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

    figure = Figure(figsize=(5.2, 3.1), layout="constrained")
    axes = figure.subplots()
    for line in lines:
        points = [(x, y) for x, y in line.points if y is not None]
        color, dashes = line_style(line.index)
        axes.plot(
            [x for x, _ in points],
            [y for _, y in points],
            color=color,
            linestyle=dashes,
            marker="o" if len(points) <= 20 else None,
            markersize=3,
            drawstyle="steps-pre" if counts else "default",
        )
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=x_label == "step"))
    values = [y for line in lines for _, y in line.points if y is not None]
    if log and values and 0 < 3 * min(values) < max(values):  # in less, the two look alike
        axes.set_yscale("log")
        is_narrow = max(values) < 1000 * min(values)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
        axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    if counts:
        axes.set_ylim(0, axes.get_ylim()[1] + 0.5)
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return image.getvalue()

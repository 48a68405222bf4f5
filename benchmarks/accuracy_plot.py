"""The README's plot: test accuracy against peak memory, for runs of equal time.

python -m benchmarks.accuracy_plot docs/accuracy.svg NAME=RUN_FOLDER ...
"""

from __future__ import annotations

import sys
from pathlib import Path

from matplotlib.figure import Figure

from adazeta.reports.plots import COLORS
from adazeta.training.results import read_run


def main(path: str, *named: str) -> None:
    figure = Figure(figsize=(7.2, 3.2), layout="constrained")
    axes = figure.subplots()
    for color, marker, item in zip(COLORS, "osD^vPX*", named, strict=False):
        name, _, folder = item.partition("=")
        result = read_run(Path(folder)).result
        if result is None or result.test_metrics is None:
            sys.exit(f"{folder} is not a finished run with --test.")
        memory, accuracy = result.peak_memory_bytes / 1e9, 100 * result.test_metrics["accuracy"]
        axes.scatter(memory, accuracy, 60, color, marker=marker, label=f"{name}, {accuracy:.1f}%")
    axes.set(xlabel="peak memory, GB", ylabel="test accuracy, %")
    axes.margins(0.15)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None} if path.endswith("svg") else None)


if __name__ == "__main__":
    main(*sys.argv[1:])

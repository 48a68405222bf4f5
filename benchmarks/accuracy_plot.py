"""The README's plot: validation accuracy against seconds of training.

python -m benchmarks.accuracy_plot docs/accuracy.svg NAME=RUN_FOLDER ...
"""

from __future__ import annotations

import sys
from itertools import accumulate
from pathlib import Path

from matplotlib.figure import Figure

from adazeta.reports.plots import COLORS
from adazeta.training.results import read_run


def main(path: str, *named: str) -> None:
    figure = Figure(figsize=(7.2, 3.2), layout="constrained")
    axes = figure.subplots()
    for color, item in zip(COLORS, named, strict=False):
        name, _, folder = item.partition("=")
        run = read_run(Path(folder))
        # Set-up counts as training, and validation does not.
        spent = [run.result.setup_seconds, *run.step_seconds()]
        seconds = list(accumulate(spent))
        points = [(seconds[line.step], 100 * line.metrics["accuracy"]) for line in run.validations]
        label = f"{name}, {run.result.peak_memory_bytes / 1e9:.2f} GB"
        axes.plot(*zip(*points, strict=True), color=color, marker="o", markersize=3, label=label)
    axes.set(xlabel="seconds of training", ylabel="validation accuracy, %")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False, title="Peak memory")
    figure.savefig(path, metadata={"Date": None, "Creator": None} if path.endswith("svg") else None)


if __name__ == "__main__":
    main(*sys.argv[1:])

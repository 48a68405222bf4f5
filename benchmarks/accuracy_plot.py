"""The README's plot, from the first table of docs/results.md.

python -m benchmarks.accuracy_plot
"""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from adazeta.reports.plots import COLORS

DOCS = Path(__file__).parents[1] / "docs"
# By the table's name for the task.
TITLES = {
    "SQuAD, 1.7B": "Reading a passage\nSmolLM2-1.7B",
    "Chats, 1.7B": "Short answers\nSmolLM2-1.7B",
    "GSM8K, 360M": "Long answers\nSmolLM2-360M",
    "Plain text, 360M": "Plain text\nSmolLM2-360M",
}


def table() -> dict[str, dict[str, str]]:
    """By task, and then by column."""
    text = (DOCS / "results.md").read_text(encoding="utf-8")
    lines = text[text.index("| Task |") :].split("\n\n")[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def main() -> None:
    figure, rows = Figure(figsize=(9.6, 3.8), layout="constrained"), table()
    panels = figure.subplots(2, len(TITLES))
    for (task, title), (quality, memory) in zip(TITLES.items(), panels.T, strict=True):
        row = rows[task]
        quality.set_title(f"{title}\n{row['Time']}", fontsize=10)
        scores, peaks = [row["Default"], row["LoRA"]], row["Peak GB"].split(" and ")
        measure = "loss (lower is better)"
        for axes, shown, name in ((quality, scores, measure), (memory, peaks, "peak memory, GB")):
            values = [float(text.rstrip("%")) for text in shown]
            axes.bar_label(
                axes.barh(["adazeta", "LoRA"], values, color=COLORS[:2]), shown, padding=3
            )
            axes.set(xlabel=name, xticks=[], xlim=(0, 1.35 * max(values)))
            axes.invert_yaxis()
            axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(DOCS / "accuracy.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()

"""`make table-1`: the paper's Table 1 on roberta-large, with our rows beside the paper's.

It can be stopped at any time. The same command goes on, also from the middle of a run.
"""

from __future__ import annotations

import argparse
import json
import math
import statistics
from dataclasses import asdict, dataclass
from pathlib import Path

import torch

from adazeta import finetune
from adazeta.cli.commands import show_messages
from adazeta.runtime.files import write_json
from adazeta.training.run_files import is_finished, read_run
from benchmarks.results.display import DOCS, Chart, Panel, table

RECORD = DOCS / "table-1.json"
TASKS = {
    "rte": "RTE",
    "sst2": "SST-2",
    "sst5": "SST-5",
    "qnli": "QNLI",
    "mnli": "MNLI",
    "snli": "SNLI",
    "mr": "MR",
}
_PAPERS_PASSES = 80_000 * 16 * 2  # steps, rows and signs
_PAPERS_ROWS = {
    "Zero-shot": (51.4, 79.0, 35.5, 50.9, 48.8, 50.2, 80.2),
    "MeZO": (52.7, 90.5, 31.1, 59.9, 60.5, 63.5, 85.5),
    "MeZO-LoRA": (52.7, 84.2, 44.8, 60.3, 58.5, 65.6, 85.7),
    "AdaZeta": (66.8, 91.4, 48.3, 61.3, 58.1, 69.1, 87.0),
}
_ROWS = {"model": "FacebookAI/roberta-large", "per_class": 16, "test_rows": 1000}
# By name: its row's title, and its flags.
METHODS = {
    "zero-shot": ("Zero-shot", _ROWS | {"steps": 0}),
    "default": ("The default, 2 minutes", _ROWS | {"max_seconds": 120}),
    "forward": ("`forward`, 15 minutes", _ROWS | {"recipe": "forward", "max_seconds": 900}),
    "paper": ("`--recipe paper`", _ROWS | {"config": "roberta-large"}),
    "mezo-lora": ("MeZO-LoRA", _ROWS | {"config": "roberta-large", "method": "mezo-lora"}),
}
_CPU_STEPS = 2000  # of the paper's 80,000, and on SST-2 alone


@dataclass(frozen=True)
class Cell:
    accuracy: float
    test_rows: int
    steps: int
    row_passes: int  # in training. A backward pass counts as one.
    host: str
    curve: list[tuple[int, float]]  # step and validation loss

    @property
    def variance(self) -> float:
        return self.accuracy * (1 - self.accuracy) / self.test_rows


def _cell(folder: Path) -> Cell:
    run = read_run(folder)
    result, slopes = run.result, [len(line.projected_grads) for line in run.steps]
    is_one_sided = result.plan["method"] == "forward"
    passes = sum(slopes) if is_one_sided else 2 * sum(max(n, 1) for n in slopes)
    return Cell(
        round(result.test_metrics["accuracy"], 4),
        result.rows["test"],
        result.steps,
        passes * result.plan["batch_size"],
        f"{result.hardware.name}, {result.hardware.threads} threads",
        [(line.step, round(line.metrics["loss"], 4)) for line in run.validations],
    )


def measure(method: str, task: str, output: Path, data_dir: Path | None) -> Cell | None:
    flags, folder = dict(METHODS[method][1]), output / method / task
    if "config" in flags and not torch.cuda.is_available():
        if task != "sst2":
            return None
        flags |= {"steps": _CPU_STEPS, "save_every": 100}
    if data_dir:
        flags |= {
            "train": data_dir / task / "train.jsonl",
            "test": data_dir / task / "validation.jsonl",
        }
    if not is_finished(folder):
        finetune(output=folder, task=task, resume=True, **flags)
    return _cell(folder)


def _row(title: str, cells: dict[str, Cell]) -> list[str]:
    def shown(accuracy: float, variance: float) -> str:
        return f"{100 * accuracy:.1f} ± {100 * math.sqrt(variance):.1f}"

    scores = [shown(cells[t].accuracy, cells[t].variance) if t in cells else "" for t in TASKS]
    mean, every = "", cells.values()
    if len(cells) == len(TASKS):
        variance = sum(cell.variance for cell in every) / len(cells) ** 2
        mean = shown(statistics.fmean(cell.accuracy for cell in every), variance)
    return [
        f"Ours: {title}",
        *scores,
        mean,
        f"{statistics.fmean(c.row_passes for c in every):,.0f}",
    ]


def _recorded(path: Path) -> dict[str, dict[str, Cell]]:
    """By the method's title and the task."""
    record = json.loads(path.read_text())
    return {
        title: {task: Cell(**cell) for task, cell in record[method].items()}
        for method, (title, _) in METHODS.items()
        if record.get(method)
    }


def table_of(path: Path) -> str:
    rows = []
    for name, scores in _PAPERS_ROWS.items():
        figures = (f"{score:.1f}" for score in (*scores, statistics.fmean(scores)))
        rows.append([f"The paper: {name}", *figures, f"{_PAPERS_PASSES * (name != 'Zero-shot'):,}"])
    rows += [_row(title, cells) for title, cells in _recorded(path).items()]
    return table(["", *TASKS.values(), "Mean", "Row passes"], rows)


def chart_of(path: Path) -> Chart:
    curves = {
        title.replace("`", ""): cell.curve
        for title, cells in _recorded(path).items()
        if (cell := cells.get("sst2")) and cell.steps
    }
    panels = [Panel(title, {"SST-2": curve}) for title, curve in sorted(curves.items())]
    return Chart("step", "validation loss", panels)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.table_1", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/table-1"))
    parser.add_argument("--data-dir", type=Path, help="holds TASK/train.jsonl and validation.jsonl")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    options = parser.parse_args()
    show_messages()
    torch.set_num_threads(1)  # the time limits are of one thread
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / RECORD.name
    for method in options.methods:
        for task in options.tasks:
            record = json.loads(path.read_text()) if path.exists() else {}
            if task in record.get(method, {}):
                continue
            if cell := measure(method, task, options.output, options.data_dir):
                record.setdefault(method, {})[task] = asdict(cell)
                write_json(path, record)
    print(table_of(path) if path.exists() else "With no GPU, those methods run on sst2 alone.")


if __name__ == "__main__":
    main()

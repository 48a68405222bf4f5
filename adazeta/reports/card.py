"""The model card that a run leaves beside its adapters."""

from __future__ import annotations

import json
import re
import shlex
from pathlib import Path

from adazeta.data.task import Task
from adazeta.nn.record import AdapterRecord
from adazeta.reports.page import summary
from adazeta.training.results import Result


def _fenced(text: str, language: str = "") -> str:
    """A code block that no backticks in the text can end."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text}\n{fence}"


def _prompt(task: Task) -> str:
    if task.kind == "instruction":
        columns = "\n\n".join(f"{{{column}}}" for column in task.inputs)
        return (
            f"The user's message in the model's chat template is:\n\n{_fenced(columns)}\n\n"
            f"On a model with no template, this follows it:\n\n{_fenced(task.prompt)}"
        )
    if task.kind in ("chat", "text"):
        return "The model's chat template." if task.kind == "chat" else "Any text."
    if task.kind != "regression":
        return _fenced(task.prompt)
    output = "the head's output"
    if task.head != "classifier":
        output = 'the logit of "high" less that of "low"'
    formula = f"The score is {task.center:.6g} + {task.spread:.6g} times {output}."
    return f"{_fenced(task.prompt)}\n\n{formula}"


def model_card(result: Result, record: AdapterRecord) -> str:
    settings, task = result.settings, Task.recorded(record.task or {}, "the record")
    model = str(settings["model"])
    on_hub = re.fullmatch(r"[\w.-]+/[\w.-]+", model) and not Path(model).exists()
    front = ["library_name: adazeta", "tags: [adazeta]"]
    front += [f"base_model: {json.dumps(model)}"] if on_hub else []
    command = f"adazeta predict --model {shlex.quote(model)} --adapter ."
    answers = [f"{label} -> {word}" for label, word in zip(task.labels, task.words, strict=False)]
    chosen = {k: v for k, v in settings.items() if v is not None and v is not False}
    sections = [
        "---\n" + "\n".join(front) + "\n---",
        f"# {task.name or task.kind.capitalize()}, tuned with {record.method}",
        "These weights need their base model, whose licence applies. From this folder:",
        _fenced(f"{command} --data rows.csv --output predictions.csv", "sh"),
        "## Prompt",
        _prompt(task),
        *(["## Labels and their answer words", _fenced("\n".join(answers))] if answers else []),
        "## Results",
        "The validation rows chose these weights, so their figures lean to the good side.",
        "| | |\n|---|---|\n" + "\n".join(f"| {k} | {v} |" for k, v in summary(result).items()),
        "## Settings",
        _fenced(json.dumps(chosen, indent=2, ensure_ascii=False), "json"),
    ]
    return "\n\n".join(sections) + "\n"

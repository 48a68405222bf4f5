"""Every shape, by the kind of task that it gives."""

from __future__ import annotations

from typing import Any

from adazeta.data.shapes.base import Given, Shape
from adazeta.data.shapes.chat import Chat
from adazeta.data.shapes.choice import Choice
from adazeta.data.shapes.classification import Classification
from adazeta.data.shapes.completion import Completion
from adazeta.data.sources.table import Table
from adazeta.data.task import Kind, Task

# A table takes the first that fits. Classification fits any, or says what is missing.
SHAPES: dict[Kind, type[Shape]] = {
    "chat": Chat,
    "choice": Choice,
    "completion": Completion,
    "classification": Classification,
}


def infer_task(table: Table, prompt: str | None, labels: Any, label_column: str | None) -> Task:
    given = Given(prompt, labels, label_column)
    return next(task for shape in SHAPES.values() if (task := shape.infer(table, given)))

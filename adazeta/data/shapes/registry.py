"""Every shape, and the kinds of task that they give."""

from __future__ import annotations

from adazeta.data.shapes.base import Given, Shape
from adazeta.data.shapes.chat import Chat
from adazeta.data.shapes.choice import Choice
from adazeta.data.shapes.classification import Classification
from adazeta.data.shapes.completion import Completion
from adazeta.data.shapes.instruction import Instruction
from adazeta.data.shapes.preference import Preference
from adazeta.data.shapes.regression import Regression
from adazeta.data.shapes.text import Text
from adazeta.data.shapes.unsupported import refuse_other_tasks
from adazeta.data.sources.table import Table
from adazeta.data.task import Task

# A table takes the first that fits. Classification fits any, or says what is missing.
SHAPES: list[type[Shape]] = [
    Preference,
    Chat,
    Choice,
    Text,
    Completion,
    Instruction,
    Regression,
    Classification,
]
KINDS = {kind.name: kind for shape in SHAPES for kind in shape.kinds}


def shape_of(task: Task) -> type[Shape]:
    return next(shape for shape in SHAPES if task.kind in shape.kinds)


def infer_task(table: Table, given: Given) -> Task:
    refuse_other_tasks(table, given)
    return next(task for shape in SHAPES if (task := shape.infer(table, given)))

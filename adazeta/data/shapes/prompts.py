"""Prompts with no answers, for a reward. Their rows are those of the shapes that have answers."""

from __future__ import annotations

from dataclasses import replace

from adazeta.data.shapes import names
from adazeta.data.shapes.base import Given
from adazeta.data.shapes.chat import CHAT
from adazeta.data.shapes.completion import COMPLETION
from adazeta.data.shapes.input_columns import input_columns
from adazeta.data.shapes.instruction import INSTRUCTION
from adazeta.data.shapes.messages import Surroundings, holds_messages
from adazeta.data.sources.table import Table
from adazeta.data.task import Task
from adazeta.errors import InputError


def _prompts(table: Table, given: Given) -> Task:
    around = Surroundings(table).columns
    if given.prompt:
        return Task(kind=COMPLETION, prompt=given.prompt, label_column="completion")
    for column in (*given.input_columns, *names.INSTRUCTION, *names.MESSAGES):
        if column in table.columns and holds_messages(table, column):
            if column in names.MESSAGES:
                return Task(kind=CHAT, label_column=column)
            return Task(kind=CHAT, inputs=[column], label_column="completion")
    inputs = list(given.input_columns)
    if not inputs and "prompt" in table.columns:  # as in TRL, the other columns are the reward's
        inputs = ["prompt"]
    inputs = inputs or input_columns(table, given, ["response", *names.COMPLETION, *around], False)
    if inputs == ["prompt"] and not around:
        return Task(kind=COMPLETION, prompt="{prompt}", label_column="completion")
    return Task(kind=INSTRUCTION, prompt="\nResponse:", inputs=inputs, label_column="response")


def rewarded_task(table: Table, given: Given) -> Task:
    if given.labels is not None or given.label_column or given.kind not in (None, "generation"):
        raise InputError(
            "With --reward no column is learned: leave out the flags that describe one."
        )
    return replace(_prompts(table, given), rewarded=True)

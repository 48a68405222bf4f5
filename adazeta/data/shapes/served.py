"""Reading a text prompt as a user's message, where that is how the model will get it."""

from __future__ import annotations

from dataclasses import replace
from statistics import fmean

from adazeta.data.shapes.completion import COMPLETION
from adazeta.data.shapes.instruction import INSTRUCTION
from adazeta.data.shapes.preference import JUDGED
from adazeta.data.sources.table import Table
from adazeta.data.task import Task, template

_AS_MESSAGES = {COMPLETION: INSTRUCTION, JUDGED[COMPLETION]: JUDGED[INSTRUCTION]}
_SENTENCE_ENDS = tuple(".?!\u3002\uff1f\uff01")


def _are_requests(task: Task, table: Table, column: str) -> bool:
    """A text that is to be continued brings the space that joins it, or breaks off."""
    prompts = [str(cell) for cell in table.sample(column)]
    if task.rewarded:
        return fmean(prompt.endswith(_SENTENCE_ENDS) for prompt in prompts) > 0.5
    answers = map(str, table.sample(task.label_column))
    pairs = zip(prompts, answers, strict=True)
    return fmean(prompt[-1:].isspace() or answer[:1].isspace() for prompt, answer in pairs) < 0.5


def as_served(task: Task, table: Table, earlier: Task | None) -> Task:
    """For a model with a chat template. `earlier` is the task of the adapters that it has.

    Adapters settle it: they are asked as they were trained. With none, preferences and rewards go
    through the template if their prompts are requests.
    """
    columns = template(task.prompt).columns
    if task.name or task.kind not in _AS_MESSAGES or task.prompt != f"{{{''.join(columns)}}}":
        return task
    if earlier and earlier.generates:
        converses = earlier.converses
    else:
        converses = (task.compares or task.rewarded) and _are_requests(task, table, columns[0])
    if not converses:
        return task
    return replace(task, kind=_AS_MESSAGES[task.kind], inputs=list(columns), prompt="\nResponse:")

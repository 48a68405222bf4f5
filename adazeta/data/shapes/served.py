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


def _has_text_prompts(task: Task) -> bool:
    column = "".join(template(task.prompt).columns)
    return not task.name and task.kind in _AS_MESSAGES and task.prompt == f"{{{column}}}"


def is_served_as_chat(task: Task, table: Table, earlier: Task | None) -> bool:
    """Whether a model with a chat template gets these text prompts through that template.

    Adapters settle it, by their `earlier` task: they are asked as they were trained. With none,
    preferences and rewards go through the template if their prompts are requests.
    """
    if not _has_text_prompts(task):
        return False
    is_judged = task.compares or task.rewarded
    if earlier and earlier.generates:
        return earlier.templates_text if earlier.is_mixed and not is_judged else earlier.converses
    return is_judged and _are_requests(task, table, template(task.prompt).columns[0])


def as_chat(task: Task) -> Task:
    """The task with its text prompt as a user's message."""
    if not _has_text_prompts(task):
        return task
    columns = list(template(task.prompt).columns)
    return replace(task, kind=_AS_MESSAGES[task.kind], inputs=columns, prompt="\nResponse:")

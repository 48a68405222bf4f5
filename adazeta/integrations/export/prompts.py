"""Made-up rows in a task's prompt: to check an export on, and to see how every prompt ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from adazeta.data.example import Example
from adazeta.data.rows import row_of_text
from adazeta.data.task import Task, template
from adazeta.data.tokens import Encoder
from adazeta.errors import InputError

_TEXTS = ("The film was a delight from start to end", "Nobody answered my 3 letters.", "Is it far?")


@dataclass(frozen=True)
class Prompt:
    example: Example
    text: str  # as a server is given it
    after_text: Sequence[int]  # what all the classes' words begin with


def sample_prompts(task: Task, tokenizer: Any, max_length: int) -> list[Prompt]:
    encoder = Encoder(tokenizer, task, max_length)
    rows = [row_of_text(task, text) for text in _TEXTS]
    return [Prompt(replace(encoder(row), answers=[]), *encoder.as_served(row)) for row in rows]


def fixed_ending(task: Task, prompts: Sequence[Example], window: int) -> list[int]:
    """The last `window` tokens, which must be the same in every prompt."""
    endings = {tuple(example.prompt[-window:]) for example in prompts}
    closes = task.converses or template(task.prompt).literals[-1].strip(" ")
    if len(endings) > 1 or not closes:
        raise InputError(
            "These adapters act from a prompt's last token on, and their prompt, "
            f"{task.prompt!r}, has no fixed ending by which another tool could find that. Train "
            "anew, or share them with --format adazeta."
        )
    return list(endings.pop())

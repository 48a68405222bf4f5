"""A task: how a record becomes a prompt and its answers. It is saved with the adapters."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from adazeta.data.sources.table import Record, RowError, cell_text, fold
from adazeta.errors import InputError
from adazeta.models.heads import Head

Kind = Literal["classification", "choice", "completion", "chat"]
Messages = Sequence[dict[str, Any]]

MASK = "<mask>"
UNLABELLED = -1


@dataclass(frozen=True, kw_only=True)
class Task:
    kind: Kind
    name: str | None = None  # of a built-in task
    prompt: str = ""
    label_column: str = "label"
    labels: Sequence[str] = ()  # of a classification, as the user spells them
    words: Sequence[str] = ()  # the answer for each label
    choice_label: str = ""  # how a multiple choice gives its answer: text, letter, 0 or 1
    head: Head = "causal"

    @property
    def generates(self) -> bool:
        return self.kind in ("completion", "chat")


@dataclass(frozen=True, slots=True)
class Row:
    number: int  # in its file
    prompt: str | Messages  # for a masked model, the text before the mask
    answers: Sequence[str]
    label: int = UNLABELLED
    references: Sequence[str] = ()  # every answer that counts as right, where text is compared
    after_mask: str = ""
    answer_names: Sequence[str] = ()  # what each answer stands for, if not for itself

    def text(self) -> str:
        """All that the row holds, for judging its length."""
        return f"{self.prompt} {self.after_mask}{' '.join(self.answers)}"


@dataclass(frozen=True)
class Template:
    """Literal text with columns in between. What a column holds is never read as a template."""

    literals: Sequence[str]
    columns: Sequence[str]

    def fill(self, record: Record, keep_newlines: bool = False) -> str:
        if not self.columns:
            return self.literals[0]
        values = [cell_text(record, column) for column in self.columns]
        if not any(values):
            raise RowError(f"{self.columns[0]} is empty. Fill it in, or remove the row.")
        values = [value.strip(" \t" if keep_newlines else None) for value in values]
        return "".join(a + b for a, b in zip(self.literals, [*values, ""], strict=True))


@functools.cache
def template(text: str) -> Template:
    literals, columns = [""], []
    for piece in re.split(r"(\{\{|\}\}|\{[^{}]+\}|[{}])", text):
        if piece in ("{", "}"):
            raise InputError(
                f"--prompt {text!r} has a stray {piece}. Write a column as {{name}}, and a brace "
                f"as {piece * 2}."
            )
        if piece in ("{{", "}}"):
            literals[-1] += piece[0]
        elif piece.startswith("{"):
            columns.append(fold(piece[1:-1]))
            literals.append("")
        else:
            literals[-1] += piece
    return Template(literals, columns)

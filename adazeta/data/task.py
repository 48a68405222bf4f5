"""A task: how a record becomes a prompt and its answers. It is saved with the adapters."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from adazeta.data.sources.table import EmptyCell, Record, cell_text, fold
from adazeta.errors import InputError
from adazeta.models.heads import Head

Kind = Literal[
    "classification", "choice", "regression", "completion", "instruction", "chat", "text"
]
Message = dict[str, Any]

MASK = "<mask>"
SEPARATOR = "<sep>"  # between the texts of a pair, under a classification head
UNLABELLED = -1
READING = 2


@dataclass(frozen=True, kw_only=True)
class Task:
    kind: Kind
    name: str | None = None  # of a built-in task
    prompt: str = ""  # for an instruction, what follows it on a model with no chat template
    inputs: Sequence[str] = ()  # the columns of an instruction, or of a chat's prompt
    label_column: str = "label"
    labels: Sequence[str] = ()  # of a classification, as the user spells them
    words: Sequence[str] = ()  # the answer for each label, or for a regression's two ends
    choice_label: str = ""  # how a multiple choice gives its answer: text, letter, 0 or 1
    head: Head = "causal"
    decoder_start: int = 0  # of an encoder-decoder: the token that its answers follow
    rewarded: bool = False  # its rows are prompts alone, whose answers a function scores
    one_position: bool = False  # whether classes are told apart by a single position's logits
    center: float = 0.0  # a regression's answer is center + spread * the model's output
    spread: float = 1.0
    date: str | None = None  # what a chat template that asks for the date is told
    # Which rules turn records into tokens. A run keeps those that it began with (docs/formats.md).
    reading: int = READING

    @classmethod
    def recorded(cls, fields: Mapping[str, Any], where: object) -> Task:
        try:
            return cls(**{"reading": 1, **fields})
        except TypeError as error:
            raise InputError(f"{where} is damaged: {error}.") from None

    @property
    def generates(self) -> bool:
        """Whether its answers are written, and compared with the right ones."""
        return self.kind in ("completion", "instruction", "chat")

    @property
    def writes(self) -> bool:
        return self.generates or self.kind == "text"

    @property
    def chooses(self) -> bool:
        return self.kind in ("classification", "choice")

    @property
    def has_fixed_answers(self) -> bool:
        return self.kind in ("classification", "regression")

    @property
    def outputs(self) -> int:
        """Of a head that gives its answers."""
        return 1 if self.kind == "regression" else len(self.labels)

    @property
    def public_kind(self) -> str:
        return "generation" if self.generates else self.kind


@dataclass(frozen=True, slots=True)
class Conversation:
    """Messages, and the assistant's reply to them."""

    messages: Sequence[Message]
    reply: Message | None = None
    options: Mapping[str, Any] | None = None  # for the chat template, such as its tools
    earlier_replies: Sequence[int] = ()  # which of the messages are learned too

    def __str__(self) -> str:
        return f"{self.messages}{self.options or ''}"

    def earlier_turns(self) -> list[Conversation]:
        """One for each of the earlier replies, with the messages before it."""
        messages = self.messages
        return [Conversation(messages[:i], messages[i], self.options) for i in self.earlier_replies]


@dataclass(frozen=True, slots=True)
class Passage:
    """A window of a long document. Its first token is read, and the others are learned."""

    tokens: Sequence[int]


@dataclass(frozen=True, slots=True)
class Row:
    number: int  # in its file
    prompt: str | Conversation | Passage  # for a masked model, the text before the mask
    answers: Sequence[str]
    label: int = UNLABELLED
    references: Sequence[str] = ()  # every answer that counts as right, where text is compared
    after_mask: str = ""  # or a pair's second text
    answer_names: Sequence[str] = ()  # what each answer stands for, if not for itself
    value: float | None = None  # of a regression
    columns: Record | None = None  # for a reward: the whole record, by the file's own names

    def text(self) -> str:
        """All that the row holds, for judging its length."""
        return f"{self.prompt} {self.after_mask}{' '.join(self.answers)}"

    @property
    def count(self) -> int:
        """How many examples it stands for: each learned turn of a conversation is one."""
        return 1 + len(self.prompt.earlier_replies) if isinstance(self.prompt, Conversation) else 1


@dataclass(frozen=True)
class Template:
    """Literal text with columns in between. What a column holds is never read as a template."""

    literals: Sequence[str]
    columns: Sequence[str]

    def fill(self, record: Record, trimmed: str | None = None) -> str:
        """`trimmed` are the characters to take off each cell's ends; by default all whitespace."""
        if not self.columns:
            return self.literals[0]
        values = [cell_text(record, column) for column in self.columns]
        if not any(values):
            raise EmptyCell(self.columns[0])
        values = [value.strip(trimmed) for value in values]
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

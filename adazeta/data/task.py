"""A task: how a record becomes a prompt and its answers. It is saved with the adapters."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from adazeta.data.readers.table import EmptyCell, Record, cell_text, fold
from adazeta.errors import InputError
from adazeta.models.structure import Head

Message = dict[str, Any]

MASK = "<mask>"
SEPARATOR = "<sep>"  # between the texts of a pair, under a classification head
UNLABELLED = -1


@dataclass(frozen=True)
class Kind:
    """A row format, as the rest of the package sees it. Ask through `Task`'s properties."""

    name: str  # in stored files
    answer: Literal["class", "choice", "number", "written", "text", "preference"]
    # A filled-in `Task.prompt`, a conversation that is made of columns, or the row's own messages.
    asks: Literal["prompt", "instruction", "messages"] = "prompt"


@dataclass(frozen=True)
class Rules:
    """How records become tokens. A run keeps those that it began with (compat/readings.py)."""

    keeps_whitespace: bool = True  # around a completion, and after a reply
    whole_chats: bool = True  # messages keep all their fields, and a chat's turns share a row
    stratifies: bool = True  # the held-out rows
    as_served: bool = True  # a chat's prompts, thoughts and endings are those of a served model
    dedupes: bool = True  # equal rows stay on one side of a split, and a small file is not split
    cuts_middle: bool = True  # of a text that is too long, and not its start
    joins_pairs: bool = True  # a built-in task's two texts run into the mask between them
    knows_dialects: bool = True  # of messages, and reads a folder's text files as documents


@dataclass(frozen=True, kw_only=True)
class Task:
    kind: Kind
    name: str | None = None  # of a built-in task
    prompt: str = ""  # for an instruction, what follows it on a model with no chat template
    inputs: Sequence[str] = ()  # the columns of an instruction, or of a chat's prompt
    label_column: str = "label"
    # Of preferences, one is set: the column of the worse answer, or of a single answer's verdict.
    rejected_column: str = ""
    verdict_column: str = ""
    is_mixed: bool = False  # whether the run had files of other formats too
    templates_text: bool = False  # whether their text prompts went through the chat template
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
    # The tokens that close a written answer, and a chat's reply (tokenize/endings.py).
    text_ending: Sequence[int] = ()
    turn_ending: Sequence[int] = ()
    longest_answer: int = 0  # in tokens, of those that it was trained on
    chat_template: str | None = None  # in place of the model's own
    markers: Sequence[str] = ()  # special tokens that its rows spell out, with no chat template
    # What all its conversations had: a system prompt, such options as tools, and a first message
    # that begins with this instruction. A bare text is asked with them.
    usual_system: str = ""
    usual_options: Mapping[str, Any] | None = None
    usual_instruction: str = ""
    rules: Rules = Rules()

    @property
    def generates(self) -> bool:
        """Whether it answers a prompt in writing."""
        return self.kind.answer in ("written", "preference")

    @property
    def compares(self) -> bool:
        """Whether it learns which answers are preferred, against the model that it began as."""
        return self.kind.answer == "preference"

    @property
    def is_plain_text(self) -> bool:
        return self.kind.answer == "text"

    @property
    def writes(self) -> bool:
        return self.generates or self.is_plain_text

    @property
    def classifies(self) -> bool:
        return self.kind.answer == "class"

    @property
    def is_multiple_choice(self) -> bool:
        return self.kind.answer == "choice"

    @property
    def chooses(self) -> bool:
        return self.classifies or self.is_multiple_choice

    @property
    def is_regression(self) -> bool:
        return self.kind.answer == "number"

    @property
    def has_fixed_answers(self) -> bool:
        return self.classifies or self.is_regression

    @property
    def converses(self) -> bool:
        """Whether its prompts are conversations, which go through a chat template."""
        return self.kind.asks != "prompt"

    @property
    def is_chat(self) -> bool:
        """Whether those are the rows' own messages."""
        return self.kind.asks == "messages"

    @property
    def is_verbatim(self) -> bool:
        """Whether its answers go on from their prompts as they are, with no space put between."""
        is_completion = self.prompt in ("{prompt}", "") and (
            self.label_column == "completion" or self.compares
        )
        return self.rules.keeps_whitespace and is_completion and not self.converses

    @property
    def outputs(self) -> int:
        """The number of outputs that a head needs for this task."""
        return 1 if self.is_regression else len(self.labels)

    @property
    def public_kind(self) -> str:
        """The kind's name in --kind and in a dry run."""
        names = {"class": "classification", "number": "regression", "written": "generation"}
        return names.get(self.kind.answer, self.kind.answer)


@dataclass(frozen=True, slots=True)
class Conversation:
    """Messages, and the assistant's reply to them."""

    messages: Sequence[Message]
    reply: Message | None = None
    options: Mapping[str, Any] | None = None  # for the chat template, such as its tools
    earlier_replies: Sequence[int] = ()  # which of the messages are learned too
    later: Sequence[
        Message
    ] = ()  # of a judged answer that is several messages: those after `reply`

    def __str__(self) -> str:
        return f"{self.messages}{self.options or ''}"

    @property
    def learned(self) -> list[int]:
        """The places of the replies that are learned. The last one's is beyond the messages."""
        return [*self.earlier_replies, len(self.messages)]

    def up_to(self, place: int) -> Conversation:
        """Cut the conversation so that the reply at `place` is its only one."""
        if place == len(self.messages):
            return replace(self, earlier_replies=())
        return Conversation(self.messages[:place], self.messages[place], self.options)


@dataclass(frozen=True, slots=True)
class Passage:
    """A window of a long document."""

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
    rejected: Row | None = None  # of a preference pair: this row with the worse answer
    is_good: bool | None = None  # of a single answer that has been judged
    file: int = 0  # which of several it is from

    @property
    def is_document(self) -> bool:
        """Whether it has no prompt, and all of it is learned."""
        return bool(self.answers) and (isinstance(self.prompt, Passage) or self.prompt == "")

    @property
    def sides(self) -> list[Row]:
        """A row for each answer of a preference pair, or else this row alone."""
        return [replace(self, rejected=None), self.rejected] if self.rejected else [self]

    @property
    def turns(self) -> list[Row]:
        """A row for each learned reply of a conversation, or else this row alone."""
        if not (isinstance(chat := self.prompt, Conversation) and chat.earlier_replies):
            return [self]
        earlier = [(at, [chat.messages[at]["content"]]) for at in chat.earlier_replies]
        return [
            *(
                replace(
                    self, prompt=chat.up_to(at), answers=text, references=self.references and text
                )
                for at, text in earlier
            ),
            replace(self, prompt=chat.up_to(len(chat.messages))),
        ]

    def text(self) -> str:
        """All that the row holds, for judging its length."""
        answers = [*self.answers, *(self.rejected.answers if self.rejected else ())]
        return f"{self.prompt} {self.after_mask}{' '.join(answers)}"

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


def names_of_answers(task: Task, row: Row) -> Sequence[str]:
    """Name a row's possible answers as the user's file has them."""
    return task.labels or row.answer_names or row.answers


def separator(task: Task, prompt: str, answer: str) -> str:
    """A prompt and a completion are joined as they are, as TRL joins them. Others get a space."""
    spaced = prompt[-1:].isspace() or (task.rules.keeps_whitespace and answer[:1].isspace())
    return "" if task.is_verbatim or spaced else " "

"""From rows to token ids."""

from __future__ import annotations

import itertools
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from adazeta.data import class_tokens
from adazeta.data.chat_template import ChatTemplate, Turn, plain_turn
from adazeta.data.example import Example
from adazeta.data.pieces import Pieces, separator
from adazeta.data.sources.table import RowError
from adazeta.data.task import Conversation, Passage, Row, Task
from adazeta.errors import InputError

_WINDOW = 1024  # tokens of plain text, unless --max-length is given
_MOST_CHARACTERS_PER_TOKEN = 32  # text beyond this many for each token that fits is not tokenized


@dataclass(frozen=True)
class _Parts:
    """A row, before it is cut to length."""

    opening: list[int]  # kept in any case
    text: str
    answers: list[list[int]]
    ending: Sequence[int] = ()  # of the prompt, after its text
    at_once: bool = False


class Encoder:
    """A row that is too long loses the start of its context, and never a part of an answer."""

    def __init__(self, tokenizer: Any, task: Task, max_length: int) -> None:
        self.tokenizer, self.task, self.max_length = tokenizer, task, max_length
        self.pieces = Pieces(tokenizer)
        templated = task.kind == "chat" or (task.kind == "instruction" and tokenizer.chat_template)
        self.template = ChatTemplate(tokenizer, task) if templated else None
        self.closing = [] if task.head == "causal" else self.pieces.closing
        self.fixed_answers: list[list[int]] | None = None
        if task.head == "classifier":
            self.fixed_answers = [[i] for i in range(task.outputs)]
        elif task.head == "masked":
            self.fixed_answers = class_tokens.under_a_mask(self.pieces, task.words)

    def _ended(self, before: str, text: str) -> list[int]:
        """A written answer's tokens, and the end token, which the text may have spelled out."""
        end, token = self.tokenizer.eos_token_id, self.tokenizer.eos_token
        if end is None:
            return self.pieces.after(before, text)
        text = text.removesuffix(token) if self.task.reading > 1 else text
        return [*(self.pieces.after(before, text) if before else self.pieces.ids(text)), end]

    def _answer(self, prompt: str, answer: str) -> list[int]:
        """The prompt's last spaces are the answer's: a space belongs to the word after it."""
        task, kept = self.task, prompt.rstrip(" ")
        if task.head == "seq2seq":
            return self._ended("", answer) if task.generates else self.pieces.ids(answer)
        as_written = prompt if task.generates and task.reading > 1 and not task.name else kept
        text = as_written[len(kept) :] + separator(task, as_written, answer) + answer
        if task.generates and not task.name:
            return self._ended(kept, text)
        return self.pieces.after(kept, text + ("\n" if task.generates else ""))

    def _turn_parts(self, turn: Turn) -> _Parts:
        answers = [self.pieces.after(turn.prompt, turn.reply, markup=True)] if turn.reply else []
        return _Parts([], turn.prompt, answers)

    def _parts(self, row: Row) -> _Parts:
        prompt, answers, opening = row.prompt, row.answers, self.pieces.opening
        if isinstance(prompt, Conversation):
            if not answers:
                prompt = replace(prompt, reply=None)
            if self.template:
                return self._turn_parts(self.template.turn(prompt))
            prompt, answers = plain_turn(self.task, prompt)
        assert isinstance(prompt, str)
        if self.fixed_answers is not None:
            return _Parts(opening, prompt.rstrip(" "), self.fixed_answers, at_once=True)
        tokens = [self._answer(prompt, answer) for answer in answers]
        if self.task.one_position and (found := class_tokens.at_one_position(tokens)):
            return _Parts(opening, prompt.rstrip(" "), found[1], found[0], at_once=True)
        return _Parts(opening, prompt.rstrip(" "), tokens)

    def _middle(self, row: Row) -> list[int]:
        if self.task.head == "masked":
            return [self.tokenizer.mask_token_id]
        return self.pieces.between if row.after_mask else []

    def _fit(self, row: Row, parts: _Parts, reserve: int = 0) -> tuple[Example, bool]:
        """Also says whether the row has lost context."""
        if self.task.head != "seq2seq":
            return self._in_one_sequence(row, parts, reserve)
        asked, cut = self._in_one_sequence(row, _Parts(parts.opening, parts.text, []), 0)
        start = [self.task.decoder_start, *self.pieces.opening, *parts.ending]
        example = replace(
            asked, source=asked.prompt, prompt=start, answers=parts.answers, at_once=parts.at_once
        )
        if any(len(start) + len(answer) > self.max_length for answer in parts.answers):
            raise RowError(f"its answer is longer than {self.max_length} tokens. Shorten it.")
        return example, cut

    def _in_one_sequence(self, row: Row, parts: _Parts, reserve: int) -> tuple[Example, bool]:
        middle, closing = self._middle(row), [*parts.ending, *self.closing]
        read_back = [] if parts.at_once else [len(answer) - 1 for answer in parts.answers]
        longest, opening = max([reserve, *read_back]), parts.opening
        room = self.max_length - len(opening) - len(middle) - len(closing) - longest
        if room < 1:
            raise RowError(
                f"its answer of {longest + 1} tokens leaves no room for a prompt within "
                f"{self.max_length}. Shorten it, or raise --max-length."
            )
        most, is_markup = room * _MOST_CHARACTERS_PER_TOKEN, self.template is not None
        before = self.pieces.ids(parts.text[-most:], is_markup)
        after = self.pieces.ids(row.after_mask[:most]) if row.after_mask else []
        cut = len(before) + len(after) > room or len(parts.text) > most
        if (
            cut
            and is_markup
            and parts.text.startswith(self.tokenizer.bos_token or "\0")
            and room > 1
        ):
            opening, room = [self.tokenizer.bos_token_id], room - 1
        after = after[: max(room - len(before), room // 2)]
        before = before[max(len(before) + len(after) - room, 0) :]
        tokens = [*opening, *before, *middle, *after, *closing]
        if not tokens or not all(parts.answers):
            raise RowError("the tokenizer makes no tokens of its text.")
        first, head = len(opening) + len(before), self.task.head
        example = Example(
            tokens,
            parts.answers,
            max(row.label, 0),
            read_at={"masked": first, "classifier": 0}.get(head, -1),
            at_once=parts.at_once,
            value=None if row.value is None else (row.value - self.task.center) / self.task.spread,
            second_text=first + len(middle) if head == "classifier" and after else 0,
        )
        return example, cut

    def _document(self, row: Row) -> list[int]:
        return [*self.pieces.opening, *self._ended("", row.answers[0])]

    def encode(self, row: Row, reserve: int = 0) -> tuple[Example, bool]:
        """The example, and whether it has lost context. Raises RowError."""
        if self.task.kind == "text" and row.answers:
            tokens = row.prompt.tokens if isinstance(row.prompt, Passage) else self._document(row)
            opening = self.pieces.opening  # a later window needs it too
            start = [] if list(tokens[: len(opening)]) == opening else opening
            return Example([*start, tokens[0]], [list(tokens[1:])]), False
        return self._fit(row, self._parts(row), reserve)

    def __call__(self, row: Row, reserve: int = 0) -> Example:
        """Of a conversation, its last turn. `reserve` keeps room for tokens to be generated."""
        try:
            return self.encode(row, reserve)[0]
        except RowError as error:
            raise InputError(f"row {row.number}: {error}") from None

    def passes(self, row: Row) -> list[Example]:
        """All that is learned of a row. A conversation's turns share a pass while each goes on
        from the text of the last, and while they fit.
        """
        whole = row.prompt
        if not (isinstance(whole, Conversation) and whole.earlier_replies and self.template):
            return [self(row)]
        examples, so_far = list[Example](), None
        for turn in map(self.template.turn, [*whole.earlier_turns(), whole]):
            longer = None
            if so_far is not None and turn.prompt.startswith(so_far):
                longer = self._extended(examples[-1], so_far, turn)
            if longer is not None and longer.tokens <= self.max_length:
                examples[-1] = longer
            else:
                examples.append(self._fit(row, self._turn_parts(turn))[0])
            so_far = turn.prompt + turn.reply
        return examples

    def _extended(self, example: Example, text: str, turn: Turn) -> Example:
        between = self.pieces.after(text, turn.prompt[len(text) :], markup=True)
        answer = [*example.answers[0], *between]
        given = example.given | set(range(len(answer) - len(between), len(answer)))
        return replace(example, answers=[answer + self._turn_parts(turn).answers[0]], given=given)

    def windows(self, rows: Sequence[Row], wanted: int | None) -> list[Row]:
        """Documents, with the long ones cut so that every token is learned once."""
        found, length = [], min(wanted or _WINDOW, self.max_length) - len(self.pieces.opening)
        for row in rows:
            short = not row.answers or len(row.answers[0].encode()) + 4 < length
            tokens = [] if short else self._document(row)
            if len(tokens) <= length + 1:
                found.append(row)
                continue
            count = -(-(len(tokens) - 1) // length)
            cuts = [(len(tokens) - 1) * i // count for i in range(count + 1)]
            for start, end in itertools.pairwise(cuts):
                found.append(Row(row.number, Passage(array("i", tokens[start : end + 1])), [""], 0))
        return found

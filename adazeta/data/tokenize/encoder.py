"""From a row to an example that fits the model.

A text is tokenized in pieces, each of which gets the tokens that it has within the whole. A
conversation is shortened by its messages, so that its template stays whole.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
import string
from array import array
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from typing import Any, TypeVar

from adazeta.data.example import Example
from adazeta.data.labels import default_word
from adazeta.data.readers.table import RowError
from adazeta.data.task import Conversation, Message, Passage, Row, Task, separator
from adazeta.data.tokenize.chat_template import ChatTemplate, Turn, plain_turn
from adazeta.errors import InputError
from adazeta.models.loading import Loaded, Preview

_LAST_WORD = re.compile(r"\S*\s*\Z")  # all of a text that bears on how the next is tokenized
_WORD_START = re.compile(r"(?<=\w) (?=\w)")
_LONGEST_PIECE = 1 << 17  # characters

Answers = list[list[int]]
_PLAIN_WORD = re.compile("[a-z]{4,}")

Text = TypeVar("Text", str, list[int])

MAX_CHARACTERS_PER_TOKEN = 32  # text beyond this many for each token that fits is not tokenized
_INSTRUCTING = ("system", "developer")

WINDOW = 1024  # tokens of plain text, unless --max-length is given
_SHORTEST_CUT_PROMPT = 128  # tokens; fewer would not hold an instruction and a question


class TextTokenizer:
    """Unless it is `markup`, text that looks like a special token stays text. A text whose special
    tokens are all among the `markers` is markup.
    """

    def __init__(self, tokenizer: Any, markers: Sequence[str] = ()) -> None:
        self.tokenizer, self._markers = tokenizer, markers
        added = tokenizer.added_tokens_decoder.values() if markers else ()
        self._others = [t.content for t in added if t.special and t.content not in markers]
        self._following = functools.lru_cache(4096)(self._after_word)
        a, b, framed = self.ids("a"), self.ids("b"), tokenizer.encode("a")
        start = next((i for i in range(len(framed)) if framed[i : i + len(a)] == a), 0)
        # The special tokens that the tokenizer puts around a text, and between two.
        self.bos_tokens: list[int] = framed[:start]
        self.eos_tokens: list[int] = framed[start + len(a) :]
        pair = tokenizer.encode("a", "b")
        self.sep_tokens: list[int] = pair[
            start + len(a) : len(pair) - len(self.eos_tokens) - len(b)
        ]

    def ids(self, text: str, markup: bool = False) -> list[int]:
        if len(text) > 2 * _LONGEST_PIECE:
            return self._in_pieces(text, markup)
        if self._markers and not markup:
            markup = not any(token in text for token in self._others)
        options = {"add_special_tokens": False, "split_special_tokens": not markup}
        return list(self.tokenizer.encode(text, verbose=False, **options))

    def _in_pieces(self, text: str, markup: bool) -> list[int]:
        """A tokenizer holds over a hundred bytes for each character. A piece starts with a word."""
        tokens, start = list[int](), 0
        while start < len(text):
            word = _WORD_START.search(text, start + _LONGEST_PIECE // 2, start + _LONGEST_PIECE)
            end = word.start() if word else start + _LONGEST_PIECE
            piece, last = text[start:end], _LAST_WORD.search(text[max(start - 32, 0) : start])
            tokens += (
                self._after_word(last[0], piece, markup)
                if start and last
                else self.ids(piece, markup)
            )
            start = end
        return tokens

    def after(self, before: str, text: str, markup: bool = False) -> list[int]:
        """The tokens of `text` where it follows `before`. None of them reaches back into that:
        the model will be given `before` alone, and must learn to go on from its own last token.
        """
        found = _LAST_WORD.search(before[-32:])
        return self._following(found[0] if found else "", text, markup)

    def _after_word(self, word: str, text: str, markup: bool) -> list[int]:
        # On its own, a text would get a leading space from some tokenizers.
        for context in (word, "\n"):
            own, joined = self.ids(context, markup), self.ids(context + text, markup)
            if joined[: len(own)] == own and len(joined) > len(own):
                return joined[len(own) :]
        return self.ids(text, markup)


def are_distinct(answers: Sequence[Sequence[int]], in_any_order: bool = False) -> bool:
    return len({tuple(sorted(a) if in_any_order else a) for a in answers}) == len(answers)


def with_stand_in_words(task: Task, tokenizer: Any) -> Task:
    """Many numbered classes share their digits, so no one position tells them apart. Then each
    class gets a word of one token in place of its number.
    """
    pieces, stems = TextTokenizer(tokenizer), {word.rstrip(string.digits) for word in task.words}
    is_numbered = len(stems) == 1 and list(task.words) == [
        default_word(label) for label in task.labels
    ]
    if not is_numbered or task.name or task.head == "classifier":
        return task
    found = at_one_position([pieces.ids(f" {word}") for word in task.words])
    alone = {tokens[0] for tokens in found[1] if len(tokens) == 1} if found else set()
    # The mean of the logits of "1" and "0" is never above both.
    if found and not any(tokens[1:] and alone.issuperset(tokens) for tokens in found[1]):
        return task
    # The first tokens are the commonest words, which a model would favour.
    texts = (
        tokenizer.decode([token]).strip() for token in range(len(tokenizer) // 8, len(tokenizer))
    )
    usable = (t for t in texts if _PLAIN_WORD.fullmatch(t) and len(pieces.ids(f" {t}")) == 1)
    words = list(dict.fromkeys(islice(usable, 2 * len(task.labels))))[: len(task.labels)]
    return replace(task, words=words) if len(words) == len(task.labels) else task


def under_a_mask(pieces: TextTokenizer, words: Sequence[str]) -> Answers:
    """A name of several tokens scores the mean of their logits."""
    answers = [pieces.ids(f" {word}") for word in words]
    for word, ids in zip(words, answers, strict=True):
        if not ids or pieces.tokenizer.unk_token_id in ids:
            raise InputError(
                f'The model\'s vocabulary cannot spell "{word}". Give each label a common word '
                "with --labels, as in 0=terrible,1=great."
            )
    return answers


def at_one_position(answers: Answers) -> tuple[list[int], Answers] | None:
    """(what all answers begin with, what tells them apart next), or None if nothing does.

    Reading each answer back would cost a token for each of its own, and a softmax over the
    vocabulary. Where the next tokens differ, those are enough. Else a name is scored as it is
    under a mask.
    """
    shared = 0
    while all(len(a) > shared + 1 and a[shared] == answers[0][shared] for a in answers):
        shared += 1
    rests = [answer[shared:] for answer in answers]
    for candidates in ([rest[:1] for rest in rests], rests):
        if are_distinct(candidates, in_any_order=True):
            return answers[0][:shared], candidates
    return None


def without_middle(whole: Text, length: int) -> Text:
    """Keep the start, where an instruction is, and the end, where a question is."""
    if len(whole) <= length:
        return whole
    return whole[: length // 2] + whole[len(whole) - (length - length // 2) :]


def _cut(message: Message, length: int, cuts_middle: bool) -> Message:
    text = message["content"]
    if cuts_middle:
        return message | {"content": without_middle(text, length)}
    kept = text[:length] if message["role"] in _INSTRUCTING else text[max(len(text) - length, 0) :]
    return message | {"content": kept}


def _less(messages: Sequence[Message], characters: int, cuts_middle: bool) -> list[Message]:
    """With about so many characters fewer, all from the longest ones."""
    lengths = [len(message["content"]) for message in messages]
    wanted = sum(lengths) - characters
    longest = bisect_left(
        range(max(lengths)), True, key=lambda most: sum(min(n, most) for n in lengths) > wanted
    )
    return [_cut(message, max(longest - 1, 1), cuts_middle) for message in messages]


def shortened(
    conversation: Conversation,
    tokens: Callable[[Conversation], int],
    room: int,
    spare: int,
    cuts_middle: bool,
) -> Conversation:
    """The oldest exchanges go first, until `spare` tokens are left over. The system prompt and the
    last exchange stay, and if they are too long, their longest messages are cut.
    """
    most = room * MAX_CHARACTERS_PER_TOKEN
    messages = [_cut(message, most, cuts_middle) for message in conversation.messages]
    system = list(takewhile(lambda message: message["role"] in _INSTRUCTING, messages))
    starts = [i for i in range(len(system) + 1, len(messages)) if messages[i]["role"] == "user"]
    starts = [len(system), *starts][-room:]

    def starting_at(start: int) -> Conversation:
        return replace(conversation, messages=[*system, *messages[start:]])

    first = bisect_left(starts[:-1], True, key=lambda at: tokens(starting_at(at)) <= room - spare)
    kept = starting_at(starts[first])
    while (count := tokens(kept)) > room:
        characters = sum(len(message["content"]) for message in kept.messages)
        shorter = _less(kept.messages, math.ceil(characters * (1 - room / count)), cuts_middle)
        if shorter == kept.messages:  # the template's own text is too long
            break
        kept = replace(kept, messages=shorter)
    return kept


@dataclass(frozen=True)
class _Parts:
    """A row, before it is cut to length."""

    bos_tokens: list[int]  # kept in any case
    text: str
    answers: list[list[int]]
    ending: Sequence[int] = ()  # of the prompt, after its text
    at_once: bool = False
    markup: bool = False  # whether special tokens in the text are those tokens


class Encoder:
    """A row that is too long loses the middle of its context, and never a part of an answer."""

    def __init__(
        self, tokenizer: Any, task: Task, max_length: int, vocabulary: int | None = None
    ) -> None:
        """The model has embeddings for `vocabulary` tokens."""
        self.tokenizer, self.task, self.max_length = tokenizer, task, max_length
        self.vocabulary = vocabulary or len(tokenizer)
        self.pieces = TextTokenizer(tokenizer, task.markers)
        templated = task.is_chat or (task.converses and tokenizer.chat_template)
        self.template = ChatTemplate(tokenizer, task) if templated else None
        self.format = self.template  # in which rows of any written kind may come already
        if tokenizer.chat_template and task.turn_ending and not templated:
            self.format = ChatTemplate(tokenizer, task)
        self.closing = [] if task.head == "causal" else self.pieces.eos_tokens
        self.fixed_answers: list[list[int]] | None = None
        if task.head == "classifier":
            self.fixed_answers = [[i] for i in range(task.outputs)]
        elif task.head == "masked":
            self.fixed_answers = under_a_mask(self.pieces, task.words)

    @classmethod
    def of(cls, loaded: Loaded, task: Task) -> Encoder:
        return cls(loaded.tokenizer, task, loaded.max_length, Preview.of(loaded).vocabulary)

    def _ended(self, before: str, text: str) -> list[int]:
        """A written answer's tokens, and its ending, whose start the text may have spelled out."""
        task, end = self.task, self.tokenizer.eos_token_id
        if not (ending := task.text_ending or ([] if end is None else [end])):
            return self.pieces.after(before, text)
        if task.rules.keeps_whitespace:
            text = text.removesuffix(self.tokenizer.eos_token or "")
        return [*(self.pieces.after(before, text) if before else self.pieces.ids(text)), *ending]

    def _answer(self, prompt: str, answer: str, is_instruction: bool) -> list[int]:
        """The prompt's last spaces are the answer's: a space belongs to the word after it."""
        task, kept = self.task, prompt.rstrip(" ")
        if task.head == "seq2seq":
            return self._ended("", answer) if task.generates else self.pieces.ids(answer)
        as_written = (
            prompt if task.generates and task.rules.keeps_whitespace and not task.name else kept
        )
        # A mix's rows have had theirs from their own files' tasks.
        between = (
            ""
            if task.is_mixed and task.generates and not is_instruction
            else separator(task, as_written, answer)
        )
        text = as_written[len(kept) :] + between + answer
        if task.generates and not task.name:
            return self._ended(kept, text)
        return self.pieces.after(kept, text + ("\n" if task.generates else ""))

    def _reply(self, turn: Turn) -> list[int]:
        return [*self.pieces.after(turn.prompt, turn.reply, markup=True), *turn.ending]

    def _turn_parts(self, turn: Turn) -> _Parts:
        answers = [self._reply(turn)] if turn.reply or turn.ending else []
        return _Parts([], turn.prompt, answers, markup=True)

    def is_formatted(self, text: str) -> bool:
        """Whether a row's text has been put through the chat template beforehand."""
        return bool(self.task.turn_ending and self.format and self.format.has_written(text))

    def _formatted(self, prompt: str, answer: str | None) -> Turn:
        """Make a turn of text that is in the template's format, adding a BOS token that
        it lacks.
        """
        assert self.format is not None
        bos = self.tokenizer.bos_token or ""
        is_missing = self.format.frame.header.startswith(bos) and not (
            prompt or answer or ""
        ).startswith(bos)
        prompt = bos * is_missing + prompt
        return Turn(prompt, "") if answer is None else self.format.ended(prompt, answer)

    def _bos_for(self, text: str) -> list[int]:
        bos = self.tokenizer.bos_token
        return [] if bos in self.task.markers and text.startswith(bos) else self.pieces.bos_tokens

    def _parts(self, row: Row) -> _Parts:
        prompt, answers = row.prompt, row.answers
        if isinstance(prompt, Conversation):
            if not answers:
                prompt = replace(prompt, reply=None)
            asked = prompt.messages[0]["content"]
            if not self.task.is_chat and len(prompt.messages) == 1 and self.is_formatted(asked):
                prompt = asked
            elif self.template:
                return self._turn_parts(self.template.turn(prompt))
            else:
                prompt, answers = plain_turn(self.task, prompt)
        assert isinstance(prompt, str)
        if self.is_formatted(prompt):
            return self._turn_parts(self._formatted(prompt, answers[0] if answers else None))
        bos_tokens = self._bos_for(prompt)
        if self.fixed_answers is not None:
            return _Parts(bos_tokens, prompt.rstrip(" "), self.fixed_answers, at_once=True)
        is_instruction = isinstance(row.prompt, Conversation)
        tokens = [self._answer(prompt, answer, is_instruction) for answer in answers]
        if self.task.one_position and (found := at_one_position(tokens)):
            return _Parts(bos_tokens, prompt.rstrip(" "), found[1], found[0], at_once=True)
        return _Parts(bos_tokens, prompt.rstrip(" "), tokens)

    def as_served(self, row: Row) -> tuple[str, Sequence[int]]:
        """The prompt's text, and any tokens that follow that."""
        parts = self._parts(row)
        return parts.text, parts.ending

    def _middle(self, row: Row) -> list[int]:
        if self.task.head == "masked":
            return [self.tokenizer.mask_token_id]
        return self.pieces.sep_tokens if row.after_mask else []

    def _fit(self, row: Row, parts: _Parts, reserve: int = 0) -> tuple[Example, bool]:
        """Cut a row to length, and say whether it has lost context."""
        if self.task.head != "seq2seq":
            return self._in_one_sequence(row, parts, reserve)
        asked, cut = self._in_one_sequence(
            row, _Parts(parts.bos_tokens, parts.text, [], markup=parts.markup), 0
        )
        start = [self.task.decoder_start, *self.pieces.bos_tokens, *parts.ending]
        example = replace(
            asked, source=asked.prompt, prompt=start, answers=parts.answers, at_once=parts.at_once
        )
        if any(len(start) + len(answer) > self.max_length for answer in parts.answers):
            raise RowError(f"its answer is longer than {self.max_length} tokens. Shorten it.")
        return example, cut

    def _in_one_sequence(self, row: Row, parts: _Parts, reserve: int) -> tuple[Example, bool]:
        middle, closing = self._middle(row), [*parts.ending, *self.closing]
        read_back = [] if parts.at_once else [len(answer) - 1 for answer in parts.answers]
        longest, bos_tokens = max([reserve, *read_back]), parts.bos_tokens
        room = self.max_length - len(bos_tokens) - len(middle) - len(closing) - longest
        if room < 1:
            raise RowError(
                f"its answer of {longest + 1} tokens leaves no room for a prompt within "
                f"{self.max_length}. Shorten it, or raise --max-length."
            )
        most, is_markup = room * MAX_CHARACTERS_PER_TOKEN, parts.markup
        text, cuts_middle = parts.text, self.task.rules.cuts_middle
        before = self.pieces.ids(
            without_middle(text, most) if cuts_middle else text[-most:], is_markup
        )
        after = self.pieces.ids(row.after_mask[:most]) if row.after_mask else []
        cut = len(before) + len(after) > room or len(parts.text) > most
        has_bos = is_markup and text.startswith(self.tokenizer.bos_token or "\0")
        if cut and has_bos and room > 1 and not cuts_middle:
            bos_tokens, room = [self.tokenizer.bos_token_id], room - 1
        after = after[: max(room - len(before), room // 2)]
        if cuts_middle:
            before = without_middle(before, room - len(after))
        else:
            before = before[max(len(before) + len(after) - room, 0) :]
        tokens = [*bos_tokens, *before, *middle, *after, *closing]
        if not tokens or not all(parts.answers):
            raise RowError("the tokenizer makes no tokens of its text.")
        first, head = len(bos_tokens) + len(before), self.task.head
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
        if not self.is_formatted(text := row.answers[0]):
            return [*self._bos_for(text), *self._ended("", text)]
        turn = self._formatted("", text)
        return [*self.pieces.ids(turn.prompt + turn.reply, markup=True), *turn.ending]

    def encode(self, row: Row, reserve: int = 0) -> tuple[Example, bool]:
        """The example, and whether some of its prompt had to go. Raises RowError."""
        if row.is_document and self.task.writes:
            passage = row.prompt
            tokens = list(passage.tokens) if isinstance(passage, Passage) else self._document(row)
            bos_tokens = self.pieces.bos_tokens  # a later window needs it too
            start = [] if list(tokens[: len(bos_tokens)]) == bos_tokens else bos_tokens
            return Example([*start, tokens[0]], [list(tokens[1:])]), False
        return self._fit(row, self._parts(row), reserve)

    def fitted(self, row: Row, reserve: int = 0, spare: int = 0) -> tuple[Example, bool]:
        """Encode a row as `encode` does, but shorten a conversation by its messages. Of one, its
        last turn.

        `reserve` keeps room for tokens to be generated. If exchanges have to go, enough go to leave
        `spare` tokens.
        """
        if row.rejected and row.answers:  # the two answers share the prompt that both have room for
            (better, cut), (worse, also_cut) = map(self.fitted, row.sides)
            prompt = min(better.prompt, worse.prompt, key=len)
            answers = [*better.answers, *worse.answers]
            return replace(better, prompt=prompt, answers=answers), cut or also_cut
        (example, is_cut), rules = self.encode(row, reserve), self.task.rules
        if not is_cut:
            return example, False
        template, chat, question_is_cut = self.template, row.prompt, True
        room = len(example.source or example.prompt) - len(self.closing)
        if template and isinstance(chat, Conversation) and rules.as_served:

            def tokens(each: Conversation) -> int:
                prompt = template.turn(replace(each, reply=None)).prompt
                return len(self.pieces.ids(prompt, markup=True))

            short = shortened(chat, tokens, room, spare, rules.cuts_middle)
            example, question_is_cut = self.encode(replace(row, prompt=short), reserve)
            question_is_cut |= short.messages[-1] != chat.messages[-1]
        least = min(_SHORTEST_CUT_PROMPT, self.max_length // 4)
        if question_is_cut and rules.cuts_middle and room < least:
            raise RowError(
                f"its answer leaves only {room} of {self.max_length} tokens for its prompt, which "
                "is too few. Shorten the answer, or raise --max-length."
            )
        return example, True

    def __call__(self, row: Row, reserve: int = 0, spare: int = 0) -> Example:
        try:
            return self.fitted(row, reserve, spare)[0]
        except RowError as error:
            raise InputError(f"row {row.number}: {error}") from None

    def passes(self, row: Row) -> list[Example]:
        """All that is learned of a row. A conversation's turns share a pass while each goes on
        from the text of the last, and while they fit.
        """
        whole = row.prompt
        if not (isinstance(whole, Conversation) and whole.earlier_replies and self.template):
            return [self(row)]
        examples, last = list[Example](), Turn("", "")
        for place, turn in zip(whole.learned, self.template.turns(whole), strict=True):
            longer = self._extended(examples[-1], last, turn) if turn.continues else None
            if longer is not None and longer.tokens <= self.max_length:
                examples[-1] = longer
            else:  # it leaves room for the next turns, or each of them would take a whole pass
                has_next = turn.continues and place < len(whole.messages)
                spare = self.max_length // 2 if has_next else 0
                examples.append(self(replace(row, prompt=whole.up_to(place)), spare=spare))
            last = turn
        return examples

    def _extended(self, example: Example, last: Turn, turn: Turn) -> Example | None:
        """The template's text is read, and the last turn's own ending is learned in its place."""
        between = self.pieces.after(last.prompt + last.reply, turn.prompt, markup=True)
        answer, instead, count = list(example.answers[0]), example.instead, len(last.ending)
        if count:
            if len(between) < count or between[: count - 1] != list(last.ending[:-1]):
                return None
            instead = (*instead, (len(answer) - 1, answer[-1]))
            answer[-1], between = between[count - 1], between[count:]
        given = example.given | set(range(len(answer), len(answer) + len(between)))
        answers = [[*answer, *between, *self._reply(turn)]]
        return replace(example, answers=answers, given=given, instead=instead)

    def windows(self, rows: Sequence[Row], wanted: int | None) -> list[Row]:
        """Documents, with the long ones cut so that every token is learned once."""
        found, length = [], min(wanted or WINDOW, self.max_length) - len(self.pieces.bos_tokens)
        for row in rows:
            short = not row.is_document or len(row.answers[0].encode()) + 4 < length
            tokens = [] if short else self._document(row)
            if len(tokens) <= length + 1:
                found.append(row)
                continue
            count = -(-(len(tokens) - 1) // length)
            cuts = [(len(tokens) - 1) * i // count for i in range(count + 1)]
            for start, end in itertools.pairwise(cuts):
                passage = Passage(array("i", tokens[start : end + 1]))
                found.append(replace(row, prompt=passage, answers=[""]))
        return found

"""From rows to token ids."""

from __future__ import annotations

import functools
import logging
import re
from collections.abc import Sequence
from typing import Any

from adazeta.data.example import Example
from adazeta.data.task import Row, Task
from adazeta.errors import InputError, first_line

logger = logging.getLogger(__name__)

_LAST_WORD = re.compile(r"\S*\s*\Z")  # all of a prompt that bears on how its answer is tokenized
_MOST_CHARACTERS_PER_TOKEN = 32  # text beyond this many for each token that fits is not tokenized


def separator(prompt: str) -> str:
    return "" if prompt[-1:].isspace() else " "


def _last_word(prompt: str) -> str:
    found = _LAST_WORD.search(prompt[-32:])
    return found[0] if found else ""


class Encoder:
    """A row that is too long loses the start of its context, and never a part of an answer."""

    def __init__(self, tokenizer: Any, task: Task, max_length: int) -> None:
        self.tokenizer, self.task, self.max_length = tokenizer, task, max_length
        self._answer = functools.lru_cache(4096)(self._tokens_after)
        bare, framed = self._ids("a"), tokenizer.encode("a")
        start = next((i for i in range(len(framed)) if framed[i : i + len(bare)] == bare), 0)
        self.opening = [] if task.kind == "chat" else framed[:start]
        self.closing = [] if task.head == "causal" else framed[start + len(bare) :]
        if task.kind == "chat" and not tokenizer.chat_template:
            raise InputError(
                "This model has no chat template, which `messages` need. Use an instruction-tuned "
                "model, or prompt and completion columns."
            )
        self.fixed_answers: list[list[int]] | None = None
        if task.head == "classifier":
            self.fixed_answers = [[i] for i in range(len(task.labels))]
        elif task.head == "masked":
            self.fixed_answers = [self._ids(f" {word}") for word in task.words]
            for word, ids in zip(task.words, self.fixed_answers, strict=True):
                if len(ids) != 1 or ids[0] == tokenizer.unk_token_id:
                    raise InputError(
                        f'A masked model needs answers of one token, and "{word}" is not. Give '
                        "each label a common word with --labels, as in 0=terrible,1=great."
                    )

    def _ids(self, text: str, markup: bool = False) -> list[int]:
        """Unless it is `markup`, text that looks like a special token stays text."""
        options = {
            "add_special_tokens": False,
            "split_special_tokens": not markup,
            "verbose": False,
        }
        return list(self.tokenizer.encode(text, **options))

    def _tokens_after(self, word: str, text: str, markup: bool = False) -> list[int]:
        """The tokens that `text` has when it follows a prompt's last word."""
        context, joined = self._ids(word, markup), self._ids(word + text, markup)
        follows = joined[: len(context)] == context and len(joined) > len(context)
        return joined[len(context) :] if follows else self._ids(text, markup)

    def _chat(self, row: Row) -> tuple[str, list[list[int]]]:
        def render(messages: Sequence[Any], open_turn: bool) -> str:
            options = {"tokenize": False, "add_generation_prompt": open_turn}
            try:
                return str(self.tokenizer.apply_chat_template(list(messages), **options))
            except Exception as error:  # a template raises what it likes
                cause = f"the model's chat template refuses it: {first_line(error)}"
                raise InputError(f"row {row.number}: {cause}") from None

        prompt, answers = render(row.prompt, True), []
        for answer in row.answers:
            whole = render([*row.prompt, {"role": "assistant", "content": answer}], False)
            ending = self.tokenizer.eos_token or ""
            text = whole[len(prompt) :].rstrip() if whole.startswith(prompt) else answer + ending
            answers.append(self._answer(_last_word(prompt), text, markup=True))
        return prompt, answers

    def _text_and_answers(self, row: Row) -> tuple[str, list[list[int]]]:
        if not isinstance(row.prompt, str):
            return self._chat(row)
        prompt = row.prompt.rstrip(" ")  # a space belongs to the word after it
        if self.fixed_answers is not None:
            return prompt, self.fixed_answers
        ending = "\n" if self.task.generates and self.task.name else ""
        word, space = _last_word(prompt), separator(prompt)
        answers = [self._answer(word, space + text + ending) for text in row.answers]
        if self.task.generates and not ending and self.tokenizer.eos_token_id is not None:
            answers = [[*answer, self.tokenizer.eos_token_id] for answer in answers]
        return prompt, answers

    def _encode(self, row: Row, reserve: int = 0) -> tuple[Example, bool]:
        text, answers = self._text_and_answers(row)
        mask = [self.tokenizer.mask_token_id] if self.task.head == "masked" else []
        longest = max([reserve, *(len(answer) - 1 for answer in answers)])
        room = self.max_length - len(self.opening) - len(mask) - len(self.closing) - longest
        if room < 1:
            raise InputError(
                f"row {row.number}: its answer of {longest + 1} tokens leaves no room for a prompt "
                f"within {self.max_length}. Shorten it, or raise --max-length."
            )
        most = room * _MOST_CHARACTERS_PER_TOKEN
        before = self._ids(text[-most:], markup=self.task.kind == "chat")
        after = self._ids(row.after_mask[:most]) if mask else []
        cut = len(before) + len(after) > room or len(text) > most
        after = after[: max(room - len(before), room // 2)]
        before = before[max(len(before) + len(after) - room, 0) :]
        tokens = [*self.opening, *before, *mask, *after, *self.closing]
        if not tokens or not all(answers):
            raise InputError(f"row {row.number}: the tokenizer makes no tokens of its text.")
        read_at = {"causal": -1, "masked": len(self.opening) + len(before), "classifier": 0}
        return Example(tokens, answers, max(row.label, 0), read_at[self.task.head]), cut

    def __call__(self, row: Row, reserve: int = 0) -> Example:
        """`reserve` keeps room for that many tokens to be generated."""
        return self._encode(row, reserve)[0]

    def check(self, name: str, rows: Sequence[Row]) -> int:
        """Raise for a row that cannot fit; report and return how many lose context."""
        cut, word = 0, max(self.task.words, key=lambda word: len(word.encode()), default="")
        for index, row in enumerate(rows):
            if index and isinstance(row.prompt, str):  # a token holds a byte at least
                text = row.prompt + row.after_mask + (word or max(row.answers, key=len, default=""))
                if len(text.encode()) + 16 < self.max_length:
                    continue
            try:
                example, lost = self._encode(row)
            except InputError as error:
                raise InputError(f"{name}, {error}") from None
            cut += lost
            if self.task.words and len(set(map(tuple, example.answers))) < len(example.answers):
                raise InputError("Two answer words have the same tokens. Change one with --labels.")
        if cut:
            logger.warning(
                "%s: %d of %d rows are longer than %d tokens, and lose the start of their context.",
                *(name, cut, len(rows), self.max_length),
            )
        return cut

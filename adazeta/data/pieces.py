"""Tokenizing a text in pieces, so that each gets the tokens that it has within the whole."""

from __future__ import annotations

import functools
import re
from typing import Any

from adazeta.data.task import Task

_LAST_WORD = re.compile(r"\S*\s*\Z")  # all of a text that bears on how the next is tokenized
_WORD_START = re.compile(r"(?<=\w) (?=\w)")
_LONGEST_PIECE = 1 << 17  # characters


def separator(task: Task, prompt: str, answer: str) -> str:
    """A prompt and a completion are joined as they are, as TRL joins them. Others get a space."""
    keeps = task.rules.keeps_whitespace
    is_completion = task.prompt in ("{prompt}", "") and (
        task.label_column == "completion" or task.compares
    )
    verbatim = keeps and is_completion and not task.converses
    spaced = prompt[-1:].isspace() or (keeps and answer[:1].isspace())
    return "" if verbatim or spaced else " "


class Pieces:
    """Unless it is `markup`, text that looks like a special token stays text."""

    def __init__(self, tokenizer: Any) -> None:
        self.tokenizer = tokenizer
        self._following = functools.lru_cache(4096)(self._after_word)
        a, b, framed = self.ids("a"), self.ids("b"), tokenizer.encode("a")
        start = next((i for i in range(len(framed)) if framed[i : i + len(a)] == a), 0)
        # The special tokens that the tokenizer puts around a text, and between two.
        self.opening: list[int] = framed[:start]
        self.closing: list[int] = framed[start + len(a) :]
        pair = tokenizer.encode("a", "b")
        self.between: list[int] = pair[start + len(a) : len(pair) - len(self.closing) - len(b)]

    def ids(self, text: str, markup: bool = False) -> list[int]:
        if len(text) > 2 * _LONGEST_PIECE:
            return self._in_pieces(text, markup)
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

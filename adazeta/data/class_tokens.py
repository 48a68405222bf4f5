"""The tokens by which classes are told apart at one position."""

from __future__ import annotations

import re
import string
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from adazeta.data.labels import default_word
from adazeta.data.pieces import Pieces
from adazeta.data.task import Task
from adazeta.errors import InputError

Answers = list[list[int]]
_PLAIN_WORD = re.compile("[a-z]{4,}")


def are_distinct(answers: Sequence[Sequence[int]], in_any_order: bool = False) -> bool:
    return len({tuple(sorted(a) if in_any_order else a) for a in answers}) == len(answers)


def with_stand_in_words(task: Task, tokenizer: Any) -> Task:
    """Many numbered classes share their digits, so no one position tells them apart. Then each
    class gets a word of one token in place of its number.
    """
    pieces, stems = Pieces(tokenizer), {word.rstrip(string.digits) for word in task.words}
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


def under_a_mask(pieces: Pieces, words: Sequence[str]) -> Answers:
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

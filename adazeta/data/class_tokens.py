"""The tokens by which classes are told apart at one position."""

from __future__ import annotations

from collections.abc import Sequence

from adazeta.data.pieces import Pieces
from adazeta.errors import InputError

Answers = list[list[int]]


def are_distinct(answers: Sequence[Sequence[int]], in_any_order: bool = False) -> bool:
    return len({tuple(sorted(a) if in_any_order else a) for a in answers}) == len(answers)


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

"""A tokenized row: what tasks produce and the engine scores."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Example:
    """A prompt and its candidate answers, each scored by the mean log-probability of its tokens.

    With several answers the loss is the cross-entropy of their scores against `label`. With one,
    it is minus that answer's score.
    """

    prompt: Sequence[int]
    answers: Sequence[Sequence[int]]
    label: int = 0
    read_at: int = -1  # the prompt position that predicts the answer: a mask, or else the last

    @property
    def generated(self) -> bool:
        """Its one answer is learned token by token, and competes with no other."""
        return len(self.answers) == 1

    @property
    def tokens(self) -> int:
        """How many tokens the model has to read: an answer's last one predicts nothing."""
        return len(self.prompt) + sum(len(answer) - 1 for answer in self.answers)

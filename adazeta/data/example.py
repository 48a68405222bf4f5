"""A tokenized row: what tasks produce and the engine scores."""

from collections.abc import Sequence
from dataclasses import dataclass

_SHORTEST_PREFIX = 4  # a shorter one saves less than its own turn in attention costs


@dataclass(frozen=True, slots=True)
class Teacher:
    """A model's likeliest tokens at each position of an answer. Both are [positions, top k]."""

    tokens: Sequence[Sequence[int]]
    log_probs: Sequence[Sequence[float]]


@dataclass(frozen=True, slots=True)
class Example:
    """A prompt and its candidate answers, each scored by the mean log-probability of its tokens.

    With several answers the loss is the cross-entropy of their scores against `label`. With one,
    it is minus that answer's score. With a `value` it is a squared error (engine/engine.py).
    With a `teacher` the answer is only read, and its score is minus the KL divergence of the
    model's predictions from the teacher's, for each token.
    """

    prompt: Sequence[int]
    answers: Sequence[Sequence[int]]
    label: int = 0
    read_at: int = -1  # the prompt position that predicts the answer: a mask, or else the last
    at_once: bool = False  # all of an answer's tokens are scored there, and none is read back
    given: frozenset[int] = frozenset()  # places in the one answer that are read but not scored
    instead: tuple[tuple[int, int], ...] = ()  # places there, and what is scored for what is read
    value: float | None = None  # what a regression should give
    source: Sequence[int] = ()  # what an encoder-decoder's encoder reads; `prompt` is its decoder's
    second_text: int = 0  # where a pair's second text starts, for a model with token types
    teacher: Teacher | None = None

    @property
    def generated(self) -> bool:
        """Whether the example has one answer, which is learned token by token."""
        return len(self.answers) == 1 and self.value is None

    def read_back(self, answer: Sequence[int]) -> Sequence[int]:
        """The tokens of an answer that the model reads: the last one predicts nothing."""
        return () if self.at_once else answer[:-1]

    def targets(self, answer: Sequence[int]) -> list[tuple[int, int]]:
        """Each token that is scored, after how many of the answer's tokens have been read."""
        if self.teacher:
            return [(at, token) for at, top in enumerate(self.teacher.tokens) for token in top]
        instead = dict(self.instead)
        return [
            (0 if self.at_once else place, instead.get(place, token))
            for place, token in enumerate(answer)
            if place not in self.given
        ]

    def target_count(self, answer: Sequence[int]) -> int:
        if self.teacher:
            return len(answer) * len(self.teacher.tokens[0])
        return len(answer) - len(self.given)

    @property
    def tokens(self) -> int:
        """How many tokens the model has to read."""
        read_back = sum(len(self.read_back(answer)) for answer in self.answers)
        return len(self.source) + len(self.prompt) + read_back

    @property
    def reads(self) -> int:
        """The number of positions at which the model's output is needed."""
        return sum(len(self.read_back(answer)) for answer in self.answers) + 1 - len(self.given)


def shared_prefix(examples: Sequence[Example]) -> int:
    """How many tokens all the prompts start with, such as a system message. No read is in them."""
    if len(examples) < 2 or any(example.second_text for example in examples):
        return 0
    most = min(example.read_at % len(example.prompt) for example in examples)
    columns = zip(*(example.prompt[:most] for example in examples), strict=True)
    length = next((at for at, column in enumerate(columns) if len(set(column)) > 1), most)
    return length if length >= _SHORTEST_PREFIX else 0

"""The interface of an engine, and the losses that follow from the scores that it gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from adazeta.data.example import Example, Teacher
from adazeta.kernels.layout import upload
from adazeta.ops.noise import LaneClosure

# From scores [..., examples, answers] to a loss per example, [..., examples].
Loss = Callable[[Tensor, Sequence[Example]], Tensor]


def estimates(scores: Tensor) -> Tensor:
    """A regression's outputs: a head's only score, or the margin of "high" over "low"."""
    return scores[..., 0] if scores.shape[-1] == 1 else scores[..., 1] - scores[..., 0]


def _errors(scores: Tensor, examples: Sequence[Example]) -> Tensor:
    return estimates(scores) - upload(torch.tensor([e.value for e in examples]), scores.device)


def _labels_and_choice(scores: Tensor, examples: Sequence[Example]) -> tuple[Tensor, Tensor]:
    labels = upload(torch.tensor([example.label for example in examples]), scores.device)
    return labels, upload(torch.tensor([len(e.answers) > 1 for e in examples]), scores.device)


def row_losses(scores: Tensor, examples: Sequence[Example]) -> Tensor:
    """The cross-entropy, or for a regression the squared error."""
    if examples[0].value is not None:
        return _errors(scores, examples).square()
    labels, choice = _labels_and_choice(scores, examples)
    gold = scores.gather(-1, labels.expand(scores.shape[:-1])[..., None])[..., 0]
    return torch.where(choice, scores.logsumexp(-1) - gold, -gold)


def teacher_table(examples: Sequence[Example], device: torch.device) -> Tensor | None:
    """Tabulate each target's log-probability under its teacher, and k; zeros mean no teacher."""
    if not any(example.teacher for example in examples):
        return None
    rows: list[tuple[float, float]] = []
    for example in examples:
        if example.teacher:
            rows += [(value, len(top)) for top in example.teacher.log_probs for value in top]
        else:
            rows += [(0.0, 0.0)] * sum(map(example.target_count, example.answers))
    return upload(torch.tensor(rows).T.contiguous(), device)


def against_teacher(log_probs: Tensor, table: Tensor | None) -> Tensor:
    """Replace the log-probability of each target that has a teacher by its part of minus the KL.

    The sum of q log(q / p) - q + p over any set of tokens is a divergence of p from q. So the
    teacher's top k need no renormalizing, and the gradient is zero where the two models agree.
    """
    if table is None:
        return log_probs
    log_q, k = table
    log_p = log_probs.where(k > 0, 0.0)
    terms = log_q.exp() * (log_q - log_p - 1) + log_p.exp()
    return torch.where(k > 0, -k * terms, log_probs)


def teachers_from(logits: Iterable[Tensor], examples: Sequence[Example], k: int) -> list[Teacher]:
    """`logits` are those of all the examples' answer positions, a few positions at a time."""
    tops = [rows.float().log_softmax(-1).topk(k) for part in logits for rows in part.split(4)]
    lengths = [len(example.answers[0]) for example in examples]
    tokens = torch.cat([top.indices for top in tops]).split(lengths)
    log_probs = torch.cat([top.values for top in tops]).split(lengths)
    return [Teacher(t.tolist(), p.tolist()) for t, p in zip(tokens, log_probs, strict=True)]


class Engine(ABC):
    description: str  # for result.json
    matmul: str | None = None  # a resumed run needs the same one, to round alike

    @abstractmethod
    def scores(self, examples: Sequence[Example]) -> Tensor:
        """[examples, answers] at the current weights, fp32.

        A score is the mean log-probability of an answer's tokens. Where an example has a choice
        of one-token answers, its scores may all be off by one constant, which no loss can see.
        """

    @property
    def uncached(self) -> Engine:
        """The engine behind this one's cache, if it has one."""
        return self

    def features(self, examples: Sequence[Example]) -> Tensor:
        """[examples, width]: the last hidden state where each prompt is read, fp32."""
        raise NotImplementedError

    def teachers(self, examples: Sequence[Example], k: int) -> list[Teacher]:
        """The model's k likeliest tokens at each position of each example's only answer."""
        raise NotImplementedError

    def closure(
        self, examples: Sequence[Example], loss: Loss = row_losses
    ) -> Callable[[], Tensor] | LaneClosure:
        """The batch's mean loss, for ZOOptimizer.step."""
        return lambda: loss(self.scores(examples), examples).mean()

    def release(self) -> None:  # noqa: B027
        """Let go of the memory that is kept between passes."""

    def close(self) -> None:  # noqa: B027
        """Give the model back as it was."""

"""From the scores of examples' answers to their losses."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from adazeta.data.example import Example, Teacher
from adazeta.kernels.layout import upload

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
    """For each target: its teacher's log-probability and k, or zeros if it has no teacher."""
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
    tops = [part.float().log_softmax(-1).topk(k) for part in logits]
    lengths = [len(example.answers[0]) for example in examples]
    tokens = torch.cat([top.indices for top in tops]).split(lengths)
    log_probs = torch.cat([top.values for top in tops]).split(lengths)
    return [Teacher(t.tolist(), p.tolist()) for t, p in zip(tokens, log_probs, strict=True)]

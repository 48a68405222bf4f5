"""From the scores of examples' answers to their losses."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from adazeta.data.example import Example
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

"""Fitting a classification head's last layer to its features, which takes forward passes alone."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from adazeta.data.example import Example
from adazeta.engine.engine import row_losses
from adazeta.engine.lanes import LaneEngine
from adazeta.optim.subspace import proximal

_ITERATIONS = 100


@torch.no_grad()
def fit_last_layer(engine: LaneEngine, examples: Sequence[Example], ridge: float) -> None:
    """The ridge is beside the sum of the rows' losses, for features of length 1. Those are centered
    first, since most of their length is common to all rows.
    """
    last, hidden = engine.head_layout.last, engine.features(examples)
    with engine.swapped():
        features = engine.head_layout.features(hidden)
        scores = last(features)
    mean = features.mean(0) * (last.bias is not None)
    length = float((features - mean).square().sum(1).mean().sqrt())
    if not length > 0:
        return
    inputs = F.pad((features - mean) / length, (0, 1), value=float(last.bias is not None))

    def loss(change: Tensor) -> Tensor:
        return row_losses(scores + inputs @ change.T, examples).sum() / ridge

    change = proximal(loss, scores.new_zeros(scores.shape[1], inputs.shape[1]), _ITERATIONS)
    last.weight += (weight := change[:, :-1] / length)
    if last.bias is not None:
        last.bias += change[:, -1] - weight @ mean

"""The fast recipe's rates, in units of the answers' margins: so they need no tuning."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from adazeta.methods.fast.whitening import DAMPING

# At the default rate a step asks each token's own margin to move by this many times its error.
# Far less arrives: the whitening shrinks the inputs, and the later blocks absorb much of a move.
GAIN = 60.0
HEAD_GAIN = 4.0  # the same for a classification head, whose moves arrive whole
# The most that a whole batch may ask along a direction that its tokens share. A cross-entropy's
# curvature is 1/4 at most, and descent is stable while the product of the two is under 2.
SHARED_GAIN = 8.0
# A trained head's margin moves by about 100 when the state moves by its own length, and a new one's
# by 1 to 3. Under a weaker head than this, a step moves the state only as far as under this one.
_WEAKEST_HEAD = 60.0
MEANS = 4  # that `lora_rate` keeps
_TINY = 1e-30


class Totals(NamedTuple):
    """Sums over a step's rows or reads."""

    loss: Tensor
    weight: Tensor
    weight_squared: Tensor
    slope_squared: Tensor
    error_squared: Tensor
    length_squared: Tensor  # of the last states, each times its weight squared
    slope_moment: Tensor  # [rank, out]: the slopes' second moment, along one LoRA's directions


def _rate(
    gain: float,
    totals: Totals,
    widths: Sequence[int],
    agreement: Tensor | float,
    damping: float = DAMPING,
) -> Tensor:
    """The rate at which a token's slope moves its own output by `gain` times that slope.

    A standardized input has a squared length of about its width. Tokens also move each other,
    along the inputs that they share and as far as their slopes agree, which bounds a large batch.
    """
    typical_weight = totals.weight_squared / totals.weight
    tokens = totals.weight / typical_weight
    shared = tokens * agreement * damping * len(widths)
    return 1 / (typical_weight * (sum(widths) / gain + shared / SHARED_GAIN))


def lora_rate(
    totals: Totals, means: Tensor, share: float, widths: Sequence[int], damping: float
) -> Tensor:
    """The step's totals first get this `share` of the running `means`.

    The head's own gain, margin for each unit of state, is its slopes over their errors. It is
    divided out, so the rate does not depend on the model's scale or on how sure it is.
    """
    sums = totals.slope_squared, totals.error_squared, totals.length_squared
    means.lerp_(torch.stack([*sums, totals.slope_moment.norm()]) / totals.weight_squared, share)
    slope_squared, error_squared, length_squared, moment = means.clamp_min(_TINY)
    agreement = moment / slope_squared  # 1 if all slopes lie on one line, as with two classes
    head_gain = (slope_squared / error_squared).sqrt()
    assumed_gain = torch.maximum(head_gain, _WEAKEST_HEAD / length_squared.sqrt())
    rate: Tensor = _rate(GAIN, totals, widths, agreement, damping) / (head_gain * assumed_gain)
    return rate


def head_rate(totals: Totals, inputs: int) -> Tensor:
    """A margin is the difference of two outputs, and both move."""
    return _rate(HEAD_GAIN, totals, [inputs], 1.0) / 2

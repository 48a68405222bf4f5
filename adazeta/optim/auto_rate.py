"""The rule behind lr="auto": a rate and a probe size for any loss, from its probes alone.

Along a direction z the loss has a slope g and a curvature h. With directions of many weights, the
step that gains most on one batch is about -g z / mean(h). The rule takes a share of that. Noisy
batches call for a small share and a smooth loss allows a large one. So every few steps it checks,
on a new batch, how much of their gain the last steps have kept.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

_MEMORY = 0.95  # of the running means
_FIRST_SHARE, _LARGEST_SHARE = 0.1, 0.7
_BEND = 0.25  # a probe is sized so that curvature changes the loss this much of what the slope does
_EARLY_STEPS, _CENTER_EVERY = 24, 4  # the curvature takes one more call, so it is not always found
_CHECK_EVERY = 2 * _CENTER_EVERY  # a check takes one more call again, and needs that one's loss
_AGILITY = 0.3  # of the share's logarithm. One check is mostly noise.
_ROUGH_EPS = 0.03  # a loss that shows no curvature, such as a metric, gets probes of this size
_LEAST_EPS, _LARGEST_EPS = 1e-12, 1e6
_SURE = 0.5  # the mean sign of the bends, if three in four are upward
_OUTLIER = 3.0  # times the slopes' RMS


def _memory(count: int) -> float:
    """A running mean soon forgets its first terms, which were taken at another probe size."""
    return min(_MEMORY, count / (count + 3))


@dataclass
class AutoRate:
    """The state of lr="auto", which is saved with the optimizer's."""

    eps: float
    size: float = 1.0  # of the weights at the start, if that is more than 1
    steps: int = 0
    share: float = _FIRST_SHARE
    centers: int = 0
    # Running means. A bend is how far the probes' mean loss lies above that at the weights.
    slope_square: float = 0.0
    bend: float = 0.0
    bend_size: float = 0.0
    bend_sign: float = 0.0
    eps_square: float = 0.0  # of the probes that gave those bends
    promised: float = 0.0  # the fall in the loss since the last check, going by the slopes

    @property
    def wants_center(self) -> bool:
        """Whether the coming step also needs the loss at the weights themselves."""
        is_searching = self.steps < _EARLY_STEPS and self.bend_sign < _SURE
        return is_searching or self.steps % _CENTER_EVERY == 0

    @property
    def wants_check(self) -> bool:
        """Whether it also needs the loss at the weights of the last check."""
        return self.steps % _CHECK_EVERY == 0

    @property
    def curvature(self) -> float:
        """Large probes count for more, since a rounding error in the loss matters less to them."""
        return 2 * abs(self.bend) / (self.eps_square or 1.0)

    @property
    def _least_curvature(self) -> float:
        """Bends of both signs can cancel out in their mean, by chance."""
        return self.bend_size / (self.eps_square or 1.0)

    @property
    def largest_slope(self) -> float:
        return _OUTLIER * math.sqrt(self.slope_square)

    def rate(
        self, slopes: Sequence[float], loss: float, unprobed: Sequence[float], pace: float
    ) -> float:
        """Take in a step: its projected gradients, and its probes' mean loss. Returns its rate.

        `unprobed` has the losses that were wanted: at the weights, and at the last check's.
        `pace` is what the caller will multiply the rate by.
        """
        if not all(map(math.isfinite, (*slopes, loss, *unprobed))):
            self.eps = max(self.eps / 2, _LEAST_EPS)
            return 0.0
        eps, keep = self.eps, _memory(self.steps)
        self.slope_square = keep * self.slope_square + (1 - keep) * fmean(g * g for g in slopes)
        if unprobed:
            self._note_bend(loss - unprobed[0], any(slopes))
        if unprobed[1:]:
            self._note_gain(unprobed[1] - unprobed[0])
        self.steps += 1
        trust = min(max(self.bend_sign / _SURE, 0.0), 1.0)
        # The floor keeps a step within about the distance that was probed.
        floor = _BEND * math.sqrt(self.slope_square) / eps
        curvature = max(trust * self.curvature, self._least_curvature, floor)
        rate = self.share * math.sqrt(len(slopes)) / curvature if self.slope_square else 0.0
        self.promised += (
            pace * rate * fmean(min(g * g, abs(g) * self.largest_slope) for g in slopes)
        )
        return rate

    def _note_bend(self, bend: float, has_slope: bool) -> None:
        """Record the loss's curvature, and size the next probes by it."""
        keep = _memory(self.centers)
        self.centers += 1
        self.bend = keep * self.bend + (1 - keep) * bend
        self.bend_size = keep * self.bend_size + (1 - keep) * abs(bend)
        self.eps_square = keep * self.eps_square + (1 - keep) * self.eps**2
        # This one starts from zero, so that it takes several bends to be sure.
        self.bend_sign += min(1 - keep, 0.25) * ((bend > 0) - (bend < 0) - self.bend_sign)
        if not self.slope_square:  # no probe has changed the loss yet
            factor = 2.0
        elif self.bend_sign < _SURE or not self.curvature:  # noise, or a saddle
            is_straight = self.bend_size < _BEND * self.eps * math.sqrt(self.slope_square)
            is_rough = bend <= 0 and self.eps < _ROUGH_EPS * self.size
            is_level = not (bend or has_slope)  # as on a metric's plateau
            factor = math.exp(1 - keep) if is_straight or is_rough or is_level else 1.0
        else:
            curvature = max(self.curvature, self._least_curvature)
            wanted = 2 * _BEND * math.sqrt(self.slope_square) / curvature
            factor = min(max((wanted / self.eps) ** (1 - keep), 1 / 3), 1.5)
        if factor < 1:  # the earlier probes were too large, so they must not outweigh the next
            self.bend, self.bend_size = self.bend * factor**2, self.bend_size * factor**2
            self.eps_square *= factor**2
        self.eps = max(min(self.eps * factor, _LARGEST_EPS), _LEAST_EPS)

    def _note_gain(self, gain: float) -> None:
        """If a part p of the slopes is common to all batches, then on a new batch the steps keep
        p - share / 2 of what they promised, and the best share is p.
        """
        if self.promised:
            kept = min(max(gain / self.promised, -1.0), 1.0)
            share = self.share * math.exp(_AGILITY * (kept - self.share / 2))
            self.share = min(share, _LARGEST_SHARE)
        self.promised = 0.0

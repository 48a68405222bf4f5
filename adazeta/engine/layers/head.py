"""From the hidden states at the answer positions to the answers' scores, in fp32."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from adazeta.engine.batch.packing import Packed
from adazeta.engine.model.readout import Readout
from adazeta.engine.model.state import PassState
from adazeta.ops.matmul import MATMULS, exact

_LOGITS_AT_ONCE = 1 << 22


class Vocabulary:
    """The output embedding. It never forms all the logits at once, nor any that cancel out."""

    def __init__(self, readout: Readout, state: PassState) -> None:
        self.layer, self.state = readout.last, state
        self.softcap = readout.softcap
        self.kind = MATMULS[exact(state.device, state.backend)]

    def _finish(self, logits: Tensor, tokens: Tensor | slice) -> Tensor:
        if self.layer.bias is not None:
            logits += self.layer.bias[tokens]
        return logits.div_(self.softcap).tanh_().mul_(self.softcap) if self.softcap else logits

    def _cap_slope(self, logits: Tensor) -> Tensor:
        """Of capped logits in the uncapped ones."""
        return 1 - (logits / self.softcap).square()

    def _chunks(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """(weights, logits) for each part of the vocabulary. The logits may be overwritten."""
        step = max(_LOGITS_AT_ONCE // len(rows), 512)
        for at in range(0, len(self.layer.weight), step):
            weights = self.layer.weight[at : at + step]
            logits = self.kind([weights])(
                rows, self.state.buffer("product", len(rows), len(weights))
            )
            yield weights, self._finish(logits, slice(at, at + step))

    def logits(self, rows: Tensor) -> Tensor:
        """All of them, [rows, vocabulary], for the few rows that are being decoded."""
        out = self.state.buffer("logits", len(rows), len(self.layer.weight))
        return self._finish(self.kind([self.layer.weight])(rows.contiguous(), out), slice(None))

    def _log_denominator(self, hidden: Tensor) -> Tensor:
        parts = []
        for _, logits in self._chunks(hidden.flatten(0, 1)):
            top = logits.amax(-1, keepdim=True)
            parts.append(logits.sub_(top).exp_().sum(-1).log_() + top[:, 0])
        return torch.stack(parts).logsumexp(0).view(hidden.shape[:2])

    def _denominator_and_slope(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the softmax's denominator, and its gradient: the expected embedding."""
        top = rows.new_full((len(rows), 1), -torch.inf)
        total, expected = torch.zeros_like(top), torch.zeros_like(rows)
        for weights, logits in self._chunks(rows):
            cap_slope = self._cap_slope(logits) if self.softcap else None
            earlier_top, top = top, torch.maximum(top, logits.amax(-1, keepdim=True))
            shrink = (earlier_top - top).exp()
            # The floor keeps out denormal numbers, on which a processor is many times slower.
            odds = logits.sub_(top).clamp_min_(-40.0).exp_()
            total = total * shrink + odds.sum(-1, keepdim=True)
            odds = odds if cap_slope is None else odds.mul_(cap_slope)
            expected = expected * shrink + self.kind([weights.t()])(odds, torch.empty_like(rows))
        return (total.log() + top)[:, 0], expected / total

    def __call__(self, hidden: Tensor, batch: Packed) -> Tensor:
        """hidden: [lanes, reads, width]. Returns [lanes, targets]."""
        weights = self.layer.weight[batch.target].float()
        logits = self._finish((hidden[:, batch.target_read] * weights).sum(-1), batch.target)
        if batch.normalized:
            logits -= self._log_denominator(hidden)[:, batch.target_read]
        return logits

    def values_and_slopes(self, hidden: Tensor, batch: Packed) -> tuple[Tensor, Tensor]:
        """hidden: [reads, width]. Each target's value, and its gradient in the state it reads."""
        slopes = self.layer.weight[batch.target].float()
        values = self._finish((hidden[batch.target_read] * slopes).sum(-1), batch.target)
        if self.softcap:
            slopes = slopes * self._cap_slope(values)[:, None]
        if not batch.normalized:
            return values, slopes
        log_denominator, expected = self._denominator_and_slope(hidden)
        return values - log_denominator[batch.target_read], slopes - expected[batch.target_read]


class TrainedLinear:
    """Stands in for a linear layer of a classification head, whose weights differ by lane."""

    def __init__(self, layer: nn.Linear, state: PassState) -> None:
        self.layer, self.state = layer, state

    def __call__(self, x: Tensor) -> Tensor:
        """x: [lanes, reads, in]"""
        y = x @ self.state.weight(self.layer.weight).mT
        return y if self.layer.bias is None else y + self.state.weight(self.layer.bias)[:, None]


def answer_scores(values: Tensor, batch: Packed) -> Tensor:
    """From a value per target, [lanes, targets], to their means, [lanes, examples, answers]."""
    lengths = batch.present.sum(-1)
    sums = torch.where(batch.present, values[:, batch.members], 0.0).sum(-1)
    return torch.where(lengths > 0, sums / lengths, -torch.inf)

"""From the hidden states at the answer positions to the answers' scores, in fp32."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from adazeta.engine.packing import Packed
from adazeta.engine.state import PassState
from adazeta.kernels.layout import Rows
from adazeta.ops.matmul import Matmul

_LOGITS_AT_ONCE = 1 << 22


class Vocabulary:
    """The output embedding. It never forms all the logits at once, nor any that cancel out."""

    def __init__(
        self, layer: nn.Linear, softcap: float, kind: type[Matmul], state: PassState
    ) -> None:
        self.layer, self.softcap, self.kind, self.state = layer, softcap, kind, state

    def _finish(self, logits: Tensor, tokens: Tensor | slice) -> Tensor:
        if self.layer.bias is not None:
            logits += self.layer.bias[tokens]
        return logits.div_(self.softcap).tanh_().mul_(self.softcap) if self.softcap else logits

    def _log_denominator(self, hidden: Tensor) -> Tensor:
        rows, weight = hidden.flatten(0, 1), self.layer.weight
        step = max(_LOGITS_AT_ONCE // len(rows), 512)
        parts = []
        for at in range(0, len(weight), step):
            matmul = self.kind([weight[at : at + step]])
            logits = matmul(rows, self.state.buffer("product", len(rows), matmul.outputs))
            logits = self._finish(logits, slice(at, at + step))
            top = logits.amax(-1, keepdim=True)
            parts.append(logits.sub_(top).exp_().sum(-1).log_() + top[:, 0])
        return torch.stack(parts).logsumexp(0).view(hidden.shape[:2])

    def __call__(self, hidden: Tensor, batch: Packed) -> Tensor:
        """hidden: [lanes, reads, width]. Returns [lanes, targets]."""
        weights = self.layer.weight[batch.target].float()
        logits = self._finish((hidden[:, batch.target_read] * weights).sum(-1), batch.target)
        if batch.normalized:
            logits -= self._log_denominator(hidden)[:, batch.target_read]
        return logits


class TrainedLinear(nn.Module):
    """Stands in for a linear layer of a classification head, whose weights differ by lane."""

    def __init__(self, layer: nn.Linear, state: PassState) -> None:
        super().__init__()
        self.layers, self.state = [layer], state  # in a list, so that it is no child

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = self.layers[0].weight, self.layers[0].bias
        weights = self.state.weight(weight)
        y = x.reshape(len(weights), -1, x.shape[-1]) @ weights.mT
        y = y if bias is None else y + self.state.weight(bias)[:, None]
        self.state.tap.coded(self.layers[0], Rows(x.reshape(-1, x.shape[-1])), y)
        return y.view(*x.shape[:-1], -1)


def answer_scores(values: Tensor, batch: Packed) -> Tensor:
    """From a value per target, [lanes, targets], to their means, [lanes, examples, answers]."""
    lengths = batch.present.sum(-1)
    sums = torch.where(batch.present, values[:, batch.members], 0.0).sum(-1)
    return torch.where(lengths > 0, sums / lengths, -torch.inf)

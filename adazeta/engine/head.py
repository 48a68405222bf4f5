"""From the trunk's output at the answer positions to the answers' scores, in fp32."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.nn import functional as F

from adazeta.engine.batch import Packed
from adazeta.engine.engine import against_teacher
from adazeta.engine.linear import planned_rows
from adazeta.engine.state import PassState
from adazeta.kernels.layout import Codes
from adazeta.models.quantized import GGUFLinear, rows_at
from adazeta.ops.dequantize import float_codes, gguf_codes
from adazeta.ops.integer_matmul import integer_matmul
from adazeta.ops.matmul import MATMULS, exact, has_fp32_results

Link = Callable[[Tensor], Tensor]  # a norm, a linear layer, or a function of each number alone
# Which states a head reads: each token's, or one for the whole row.
Pooling = Literal["each", "first", "last", "mean"]

# On a processor they stay in its cache. On a GPU, larger parts take fewer launches.
_LOGITS_AT_ONCE = {"cpu": 1 << 18, "cuda": 1 << 25}
_MIN_CHUNK = 512
_LEAST_LOG = -40.0  # of a probability: a processor is many times slower on denormal numbers


@dataclass(frozen=True)
class Scale:
    factor: float

    def __call__(self, x: Tensor) -> Tensor:
        return x * self.factor


@dataclass(frozen=True)
class HeadLayout:
    outer: Sequence[Link]  # from the trunk's output to the *features*, which `last` reads
    last: nn.Linear | GGUFLinear  # the output embedding, or a classification head's last layer
    softcap: float
    pooling: Pooling

    @property
    def classifies(self) -> bool:
        return self.pooling != "each"

    def features(self, hidden: Tensor, proxies: Mapping[Link, Link] | None = None) -> Tensor:
        for link in self.outer:
            hidden = (proxies or {}).get(link, link)(hidden)
        return hidden


def add_rows(out: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    """out[index] += rows, in the same order each time. Each device has its own call for that."""
    return out.index_add_(0, index, rows) if out.is_cpu else out.index_put_((index,), rows, True)


class _Embedding:
    """The rows of the output embedding. Those of a GGUF file are dequantized as they are read."""

    def __init__(self, layer: Any, dtype: torch.dtype, backend: str) -> None:
        self.layer, self.backend = layer, backend
        self.is_quantized = isinstance(layer, GGUFLinear)
        self.dtype = dtype if self.is_quantized else layer.weight.dtype

    def __len__(self) -> int:
        return len(self.layer.weight)

    def codes(self, words: slice) -> Codes:
        """Describe some rows for the integer matmul."""
        weight = self.layer.weight[words]
        if not self.is_quantized:
            return float_codes(weight)
        return gguf_codes(self.layer.kind, weight.detach(), self.layer.in_features)

    def read(self, words: slice | Tensor, narrow: bool = False) -> Tensor:
        """`narrow` ones have `dtype`. Others are as exact as they can be, in any type.

        A slice lasts until the next matmul by quantized weights.
        """
        dtype = self.dtype if narrow else torch.float32
        if not self.is_quantized:
            own: Tensor = self.layer.weight[words]
        elif isinstance(words, slice):
            own = self.layer.packed().slab(words, dtype, self.backend)
        else:
            own = rows_at(self.layer, words).to(dtype)
        return own


class Vocabulary:
    """The output embedding. It never forms all the logits at once, nor any that cancel out."""

    def __init__(self, head_layout: HeadLayout, state: PassState, dtype: torch.dtype) -> None:
        self.layer, self.state = head_layout.last, state
        self.words = _Embedding(self.layer, dtype, state.backend)
        self.softcap = head_layout.softcap
        self.kind = MATMULS[exact(state.device, state.backend)]

    def _finish(self, logits: Tensor, tokens: Tensor | slice) -> Tensor:
        if self.layer.bias is not None:
            logits += self.layer.bias[tokens]
        return logits.div_(self.softcap).tanh_().mul_(self.softcap) if self.softcap else logits

    def _cap_slope(self, logits: Tensor) -> Tensor:
        """Return the derivative of the soft cap, from the capped logits."""
        return 1 - (logits / self.softcap).square()

    def _parts(self, rows: int, in_integers: bool = False) -> Iterator[slice]:
        """Cut the vocabulary into chunks. Their size is a power of two, so that few matmuls are
        planned.
        """
        at_once = _LOGITS_AT_ONCE.get(self.state.device.type, _LOGITS_AT_ONCE["cpu"])
        step = max(at_once >> (rows - 1).bit_length(), _MIN_CHUNK)
        if self.words.is_quantized and not in_integers:  # their weights count too, as a slab's do
            step = min(step, max(4 * at_once >> (self.layer.in_features - 1).bit_length(), 64))
        return (slice(at, at + step) for at in range(0, len(self.words), step))

    @property
    def _is_rough(self) -> bool:
        """Whether every product is in 16 bits. A GPU would otherwise copy the weights to fp32."""
        is_narrow = self._is_narrow and self.state.rough
        return is_narrow and has_fp32_results(self.words.dtype, self.state.device)

    def _products(self, rows: Tensor, weights: Tensor) -> Tensor:
        if self._is_rough:
            return torch.mm(rows.to(weights.dtype), weights.T, out_dtype=torch.float32)
        return self.kind([weights])(rows, self.state.buffer("product", len(rows), len(weights)))

    def logits(self, rows: Tensor) -> Tensor:
        """All of them, [rows, vocabulary], for the few rows that are being decoded."""
        if not (self.state.all_in_integers and self.words.is_quantized):
            return self.exact_logits(rows)
        self.state.fetch(self.layer)
        every, out = slice(None), rows.new_empty(len(rows), len(self.words))
        integer_matmul(rows.contiguous(), [self.words.codes(every)], out, False, decoding=True)
        return self._finish(out, every)

    def exact_logits(self, rows: Tensor) -> Tensor:
        """The same, with no integers."""
        self.state.fetch(self.layer)
        out, rows = rows.new_empty(len(rows), len(self.words)), rows.contiguous()
        if not (self.words.is_quantized or self._is_rough):
            return self._finish(self.kind([self.layer.weight])(rows, out), slice(None))
        for words in self._parts(len(rows)):
            out[:, words] = self._products(rows, self.words.read(words, self._is_rough))
        return self._finish(out, slice(None))

    def _target_products(self, hidden: Tensor, batch: Packed, rounded: bool = False) -> Tensor:
        """[lanes, targets]. `rounded` ones match those that a gradient's denominator sums."""
        parts = []
        for tile in self.state.tiles(len(batch.target)):
            states, narrow = hidden[:, batch.target_read[tile]], rounded and self._is_narrow
            if narrow:
                states = states.to(self.words.dtype).float()
            parts.append(states.mul_(self.words.read(batch.target[tile], narrow)).sum(-1))
        return torch.cat(parts, 1)

    def _log_denominator(self, hidden: Tensor) -> Tensor:
        """[lanes, reads]"""
        rows, parts = hidden.flatten(0, 1), []
        for words in self._parts(len(rows)):
            weights = self.words.read(words, self._is_rough)
            logits = self._finish(self._products(rows, weights), words)
            top = logits.amax(-1, keepdim=True)
            parts.append(logits.sub_(top).exp_().sum(-1).log_() + top[:, 0])
        return torch.stack(parts).logsumexp(0).view(hidden.shape[:2])

    def __call__(self, hidden: Tensor, batch: Packed) -> Tensor:
        """hidden: [lanes, reads, width]. Returns [lanes, targets]. One lane has a gradient."""
        self.state.fetch(self.layer)
        if hidden.requires_grad:
            values: Tensor = _Values.apply(hidden, self, batch)  # type: ignore[no-untyped-call]
            return values
        rounded = self._is_rough and batch.normalized
        logits = self._finish(self._target_products(hidden, batch, rounded), batch.target)
        if batch.normalized and self.state.all_in_integers:
            starts = hidden.shape[1] * torch.arange(len(hidden))[:, None]
            reads = starts + batch.target_read  # the lanes are read as one long batch
            targets = batch.target.repeat(len(hidden))
            long = replace(batch, target=targets, target_read=reads.flatten())
            logits -= self._softmax_in_integers(hidden.flatten(0, 1), long, logits.flatten())[reads]
        elif batch.normalized:
            tiles = self.state.tiles(hidden.shape[1])
            denominators = torch.cat([self._log_denominator(hidden[:, t]) for t in tiles], 1)
            logits -= denominators[:, batch.target_read]
        return logits

    def _softmax_in_integers(
        self, rows: Tensor, batch: Packed, logits: Tensor, expected: Tensor | None = None
    ) -> Tensor:
        """Return the log of each read's denominator, and add its gradient to `expected`.

        The targets, whose exact `logits` are given, take no part in the integer products. So the
        loss and the gradient of a learned answer fall to zero, and not to the rounding error.
        """
        size = len(self.words)
        pairs, first = torch.unique(batch.target_read * size + batch.target, return_inverse=True)
        reads, targets = pairs // size, pairs % size
        logits = logits.new_empty(len(pairs)).scatter_(0, first, logits)
        top = logits.new_empty(len(rows)).scatter_reduce_(
            0, reads, logits, "amax", include_self=False
        )
        total = torch.zeros_like(top)
        for tile in self.state.tiles(len(rows)):
            own = (tile.start <= reads) & (reads < tile.stop)
            sums = top[tile, None], total[tile, None], None if expected is None else expected[tile]
            self._add_others(rows[tile].contiguous(), reads[own] - tile.start, targets[own], *sums)
        odds = (logits - top[reads]).exp_()
        add_rows(total, reads, odds)
        if expected is not None:
            odds *= self._cap_slope(logits) if self.softcap else 1.0
            for tile in self.state.tiles(len(pairs)):
                add_rows(expected, reads[tile], self.words.read(targets[tile]) * odds[tile, None])
            expected /= total[:, None]
        return total.log_().add_(top)

    def _add_others(
        self,
        rows: Tensor,
        reads: Tensor,
        targets: Tensor,
        top: Tensor,
        total: Tensor,
        expected: Tensor | None,
    ) -> None:
        """Add all words but the targets to a running softmax, whose sums are relative to `top`."""
        for words in self._parts(len(rows), in_integers=True):
            codes = self.words.codes(words)
            logits = self.state.buffer("product", len(rows), codes.shape[0])
            self._finish(integer_matmul(rows, [codes], logits, transposed=False), words)
            cap_slope = self._cap_slope(logits) if self.softcap else None
            own = (words.start <= targets) & (targets < words.stop)
            logits[reads[own], targets[own] - words.start] = -torch.inf
            higher = torch.maximum(top, logits.amax(-1, keepdim=True))
            shrink = (top - higher).exp_()
            odds = logits.sub_(top.copy_(higher)).clamp_min_(_LEAST_LOG).exp_()
            total.mul_(shrink).add_(odds.sum(-1, keepdim=True))
            if expected is not None:
                odds = odds if cap_slope is None else odds.mul_(cap_slope)
                weighted = self.state.buffer("operand", *rows.shape)
                expected.mul_(shrink).add_(integer_matmul(odds, [codes], weighted, transposed=True))

    # For a gradient. Where the blocks multiply in 16 bits, so does this.

    @property
    def _is_narrow(self) -> bool:
        return self.state.narrow and self.words.dtype.itemsize < 4 and not self.state.integers

    def _narrow_products(self, rows: Tensor, weights: Tensor, shift: Tensor) -> Tensor:
        """16 bits would round a logit of 20 by 0.06. So each row's are found less its `shift`."""
        return torch.addmm(shift, rows, weights.T, beta=-1).float().add_(shift)

    def _denominator_and_slope(self, rows: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the softmax's denominator, and its gradient: the expected embedding.

        `near` has for each row a product of about the size of those that count.
        """
        count, dtype = len(rows), self.words.dtype
        if self._is_narrow:
            spare = (0, 0, 0, planned_rows(count) - count)
            rows, near = F.pad(rows, spare).to(dtype), F.pad(near[:, None], spare).to(dtype)
        expected = torch.zeros_like(rows, dtype=torch.float32)
        log_sum = expected.new_full((len(rows), 1), -torch.inf)
        for words in self._parts(len(rows)):
            weights = self.words.read(words, self._is_narrow)
            if self._is_narrow and not self._is_rough:
                logits = self._finish(self._narrow_products(rows, weights, near), words)
            else:
                logits = self._finish(self._products(rows, weights), words)
            log_odds = logits.log_softmax(-1)  # within this chunk
            own = logits[:, :1] - log_odds[:, :1]
            if log_odds.is_cpu:
                log_odds.clamp_min_(_LEAST_LOG)
            odds = torch.exp(log_odds, out=torch.empty_like(log_odds, dtype=rows.dtype))
            if self.softcap:
                odds *= self._cap_slope(logits)
            if self._is_narrow:
                weighted = (odds @ weights).float()
            else:
                weighted = self.kind([weights]).transposed(odds, torch.empty_like(rows))
            log_sum = torch.logaddexp(log_sum, own)
            expected.lerp_(weighted, own.sub_(log_sum).clamp_min_(_LEAST_LOG).exp_())
        return log_sum[:count, 0], expected[:count]


class _Values(Function):
    """Autograd never sees the vocabulary. All that is kept of it is one vector for each read."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, head: Vocabulary, batch: Packed) -> Tensor:
        products = head._target_products(hidden, batch, rounded=batch.normalized)[0]
        logits = head._finish(products.clone(), batch.target)
        ctx.head, ctx.batch, ctx.expected = head, batch, torch.zeros_like(hidden[0])
        ctx.cap_slope = head._cap_slope(logits) if head.softcap else 1.0
        if not batch.normalized:
            return logits[None]
        if head.state.integers:
            denominators = head._softmax_in_integers(hidden[0], batch, logits, ctx.expected)
            return (logits - denominators[batch.target_read])[None]
        near = products.new_zeros(hidden.shape[1])
        near.scatter_reduce_(0, batch.target_read, products, "amax", include_self=False)
        denominators = torch.empty_like(near)
        for tile in head.state.tiles(len(near)):
            found = head._denominator_and_slope(hidden[0, tile], near[tile])
            denominators[tile], ctx.expected[tile] = found
        return (logits - denominators[batch.target_read])[None]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        head, batch, above = ctx.head, ctx.batch, grads[0][0]
        out, ctx.expected = ctx.expected, None
        out *= -add_rows(above.new_zeros(len(out)), batch.target_read, above)[:, None]
        above = above * ctx.cap_slope
        for tile in head.state.tiles(len(above)):
            pulls = head.words.read(batch.target[tile], head._is_narrow) * above[tile, None]
            add_rows(out, batch.target_read[tile], pulls)
        return out[None], None, None


class TrainedLinear:
    """Stands in for a linear layer of a classification head, whose weights differ by lane."""

    def __init__(self, layer: nn.Linear, state: PassState) -> None:
        self.layer, self.state = layer, state

    def __call__(self, x: Tensor) -> Tensor:
        """x: [lanes, reads, in]"""
        y = x @ self.state.weight(self.layer.weight).mT
        return y if self.layer.bias is None else y + self.state.weight(self.layer.bias)[:, None]


def answer_scores(values: Tensor, batch: Packed) -> Tensor:
    """Average the targets' values by answer: [lanes, targets] becomes [lanes, examples,
    answers].
    """
    lengths, values = batch.present.sum(-1), against_teacher(values, batch.teacher)
    sums = torch.where(batch.present, values[:, batch.members], 0.0).sum(-1)
    return torch.where(lengths > 0, sums / lengths, -torch.inf)

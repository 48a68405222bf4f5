"""Small problems on which a kernel must agree with its reference before a GPU run trusts it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import cycle

import torch
from torch import Tensor

from adazeta.kernels.layout import (
    KERNEL_DTYPES,
    RUN_BYTES,
    AdapterWeights,
    AttentionRule,
    Codes,
    Draw,
    LowRank,
    Rows,
    Runs,
    Segments,
    TensorTable,
)
from adazeta.ops.contraction import core_shapes

Kernel = Callable[..., None]
# Of the RMS error over the reference's RMS. The 16-bit ones allow a rounding of the output.
TOLERANCE = {torch.float32: 2e-5, torch.bfloat16: 8e-3, torch.float16: 1e-3}


def relative_error(actual: Tensor, expected: Tensor) -> float:
    if not (actual.is_cuda and expected.is_cuda):  # Apple's GPU has no fp64
        actual, expected = actual.cpu(), expected.cpu()
    actual, expected = actual.double(), expected.double()
    return float((actual - expected).norm() / expected.norm().clamp_min(1e-30))


class _Problems:
    """Each method runs a kernel on fixed inputs of awkward sizes, and yields its outputs."""

    def __init__(
        self, kernel: Kernel, reference: Callable[[str], Kernel], device: torch.device
    ) -> None:
        self.kernel, self.reference, self.device = kernel, reference, device
        self.generator = torch.Generator().manual_seed(0)

    def random(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.randn(shape, generator=self.generator, device="cpu").to(self.device, dtype)

    def blank(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.full(shape, torch.nan, dtype=dtype, device=self.device)

    def paired(self, count: int, width: int) -> Rows:
        data = self.random(count, width, dtype=torch.float16)
        return Rows(data, self.random(count).abs(), self.random(width), paired=True)

    def noise(self) -> Iterator[Tensor]:
        for dtype in KERNEL_DTYPES:
            sizes = 63, 1, 1500
            masks = [self.random(n // 32 + 1).view(torch.int32) for n in sizes]
            tensors = [self.random(n, dtype=dtype) for n in sizes]
            table = TensorTable(tensors, (0, 1, 7), masks if dtype == torch.float16 else None)
            lanes = self.blank(4, table.numel, dtype=dtype)
            self.kernel(table, self.random(4, 1), Draw(2**63 + 5, 3, 1), None, lanes)
            self.kernel(table, self.random(1, 3), Draw(11, 4, 0, 0.25, True), lanes[1:2], None)
            yield from (lanes, torch.cat(table.tensors))

    def adapter(self) -> Iterator[Tensor]:
        shapes = [*core_shapes(67, 8, 5), (8,), *core_shapes(8, 67, 5), (67,)]
        table = TensorTable([self.random(*shape) / 2 for shape in shapes], range(14))
        for dtype in KERNEL_DTYPES:
            x, out = self.random(19, 67, dtype=dtype), self.blank(19, 67, dtype=dtype)
            self.kernel(Rows(x), AdapterWeights(table.tensors), out, False)
            yield out
        lanes = AdapterWeights(table.views(self.random(2, table.numel) / 2), lanes=2)
        out = self.random(38, 67)
        self.kernel(self.paired(38, 67), lanes, out, True)
        yield out

    def rowwise(self) -> Iterator[Tensor]:
        for op, dtype in zip(("copy", "rms_norm", "swiglu", "gelu", "geglu"), cycle(KERNEL_DTYPES)):
            scale = self.blank(6) if dtype == torch.float16 else None
            out = Rows(self.blank(6, 60, dtype=dtype), scale, paired=op != "copy")
            x = self.paired(6, 120 if op.endswith("glu") else 60)
            self.kernel(op, x, out, self.random(60) if op == "rms_norm" else None, 1e-5)
            yield from (out.data, out.data if scale is None else scale)
        for base in None, self.random(6, 60):
            out = Rows(self.random(6, 60))
            self.kernel("add", self.paired(6, 60), out, base, 0.0)
            yield out.data

    def rotary(self) -> Iterator[Tensor]:
        out, norms = self.blank(2, 8, 5, 24), (self.random(24), self.random(24))
        self.kernel(self.paired(10, 192), *self.random(2, 5, 24), 2, norms, 1e-5, out)
        yield out

    def scaled(self, count: int, width: int, dtype: torch.dtype) -> Rows:
        scale = 2 ** self.random(count).round() if dtype == torch.float16 else None
        return Rows(self.random(count, width, dtype=dtype), scale)

    def rowwise_backward(self) -> Iterator[Tensor]:
        for op, dtype in zip(("rms_norm", "swiglu", "geglu"), KERNEL_DTYPES, strict=True):
            is_norm, out = op == "rms_norm", self.scaled(6, 120, dtype)
            x, grad = self.scaled(6, 120, dtype), self.scaled(6, 120 if is_norm else 60, dtype)
            self.kernel(op, x, grad, out, self.random(120) if is_norm else None, 1e-5, is_norm)
            yield from (out.data, out.data if out.scale is None else out.scale)

    def rotary_backward(self) -> Iterator[Tensor]:
        for dtype in KERNEL_DTYPES:
            x, out = self.scaled(5, 288, dtype), self.scaled(5, 288, dtype)
            norms = None if dtype == torch.bfloat16 else tuple(self.random(2, 24))
            grads = self.random(1, 5, 8, 24).transpose(1, 2), *self.random(2, 1, 2, 5, 24)
            self.kernel(x if norms else None, *self.random(2, 5, 24), norms, 1e-5, grads, out)
            yield from (out.data, out.data if out.scale is None else out.scale)

    def _rules(self) -> Iterator[AttentionRule]:
        rows = [(0, 6, 0, 0), (6, 36, 0, 0), (42, 3, 6, 36)]
        for window, shared in ((0, 0), (7, 0), (9, 6)):
            yield AttentionRule(Segments.of(rows, self.device, shared), True, 0.2, window)

    def attention(self) -> Iterator[Tensor]:
        for rule in self._rules():
            heads = self.random(2, 4, 45, 24), *self.random(2, 2, 2, 45, 24)
            out, log_sums = self.blank(2, 45, 4, 24), self.blank(2, 4, 45)
            self.kernel(heads, rule, out, log_sums)
            yield from (out, log_sums)

    def attention_backward(self) -> Iterator[Tensor]:
        for rule in self._rules():
            q, (k, v) = self.random(1, 4, 45, 24), self.random(2, 1, 2, 45, 24)
            mixed, log_sums = self.blank(1, 45, 4, 24), self.blank(1, 4, 45)
            self.reference("attention")((q, k, v), rule, mixed, log_sums)
            out = mixed.transpose(1, 2), k, v
            self.kernel((q, k, v), rule, mixed, log_sums, self.random(1, 45, 4, 24), out)
            yield from out

    def _loras(self) -> list[LowRank]:
        shapes = (8, 40, 0), (3, 21, 45), (17, 4, 66)
        return [LowRank(self.random(r, 67), self.random(n, r), 0.1, at) for r, n, at in shapes]

    def lora(self) -> Iterator[Tensor]:
        for dtype in KERNEL_DTYPES:
            y = self.scaled(19, 70, dtype)
            self.kernel(self.scaled(19, 67, dtype), self._loras(), y, False)
            yield y.data

    def lora_backward(self) -> Iterator[Tensor]:
        for dtype in KERNEL_DTYPES:
            loras, x, out = self._loras(), self.scaled(19, 67, dtype), self.scaled(19, 67, dtype)
            grads = [(each.down.clone(), each.up.clone()) for each in loras]
            self.kernel(x, loras, self.scaled(19, 70, dtype), grads, out, False)
            yield from (out.data, *(grad for pair in grads for grad in pair))

    def dequantize(self) -> Iterator[Tensor]:
        data = self.random(800).view(torch.uint8)
        for dtype, table, block in zip(
            KERNEL_DTYPES, (None, *self.random(2, 16)), (67, 64, 64), strict=True
        ):
            format, out = "int8" if table is None else "table4", self.blank(9, 131, dtype=dtype)
            self.kernel(Codes(format, (10, 131), data, self.random(30), block, table), 1, out)
            yield out
        order, finite = torch.tensor([2, 0, 1], device=self.device), data & 0xBF
        for format in "Q5_1", "Q4_K":  # any other is checked on its first real call
            blocks, out = finite[: 3 * RUN_BYTES[format]], self.blank(2, 256)
            self.kernel(Codes(format, (3, 256), blocks, order=order), 1, out)
            yield out

    def grouped_matmul(self) -> Iterator[Tensor]:
        ends = torch.tensor([3, 3, 70], dtype=torch.int32, device=self.device)
        data = self.random(3 * 5 * 21).view(torch.uint8) & 0xBF
        floats = self.random(3 * 7, 96, dtype=torch.float16).view(torch.uint8)
        stacks = [Codes("Q5_1", (3 * 5, 96), data[: 15 * 72]), Codes("F16", (3 * 7, 96), floats)]
        for transposed, depth, columns in (False, 96, 12), (True, 12, 96):
            out = self.blank(70, columns)
            self.kernel(self.random(70, depth), stacks, ends, out, transposed, False)
            yield out

    def _runs(self) -> Runs:
        rows = [(0, 2, 1, 0), (2, 35, 0, 1), (37, 0, 1, 2), (37, 1, 1, 1), (38, 3, -1, -1)]
        return Runs.of(rows, self.device)

    def convolution(self) -> Iterator[Tensor]:
        states, out = self.random(3, 2, 3, 45), self.blank(2, 41, 45)
        self.kernel(self.random(2, 41, 45), self.random(4, 45), self._runs(), states, out)
        yield from (out, states)

    convolution_backward = convolution

    def _delta_inputs(self) -> tuple[Tensor, ...]:
        """One key head of 20 serves two value heads of 18."""
        return self.random(1, 41, 76), -self.random(1, 41, 2).abs(), self.random(1, 41, 2).sigmoid()

    def delta_rule(self) -> Iterator[Tensor]:
        states, out = self.random(3, 1, 2, 20, 18), self.blank(1, 41, 36)
        self.kernel(self._delta_inputs(), self._runs(), states, out)
        yield from (out, states)

    def delta_rule_backward(self) -> Iterator[Tensor]:
        inputs, (states, states_grad) = self._delta_inputs(), self.random(2, 3, 1, 2, 20, 18)
        out = tuple(self.blank(*each.shape) for each in inputs)
        self.kernel(inputs, self._runs(), states, self.random(1, 41, 36), states_grad, out)
        yield from (*out, states_grad)


def disagreement(
    op: str, kernel: Kernel, reference: Callable[[str], Kernel], device: torch.device
) -> str | None:
    """How the kernel on `device` differs from the reference on the CPU, or None if it agrees.

    `reference` gives an op's reference by its name.
    """
    actual = getattr(_Problems(kernel, reference, device), op)()
    expected = getattr(_Problems(reference(op), reference, torch.device("cpu")), op)()
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        for got, wanted in zip(actual, expected, strict=True):
            error = relative_error(got, wanted)
            if not error <= TOLERANCE[wanted.dtype]:
                return f"it differs from the reference by {error:.1e} in {wanted.dtype}"
    return None

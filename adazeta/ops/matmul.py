"""The ways to multiply by frozen weights, and the measurement that picks one for this host."""

from __future__ import annotations

import contextlib
import functools
import json
import time
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from adazeta.ops import native
from adazeta.ops.backend import resolve
from adazeta.runtime.files import cache_dir, write_json
from adazeta.runtime.hardware import processor_name

MEASURED_SHAPE = 1536, 1024  # of the weights that the matmuls are timed on
_SLAB = 1 << 20  # elements of a narrow weight that a CPU holds in fp32 at a time


def slabs(shape: Sequence[int], device: torch.device, size: int = _SLAB) -> list[slice]:
    """Runs of a matrix's rows, each a multiple of 64. A GPU takes more, to be kept busy."""
    step = max(size * (1 if device.type == "cpu" else 32) // shape[1] // 64, 1) * 64
    return [slice(at, at + step) for at in range(0, shape[0], step)]


class Matmul:
    """x @ cat(weights).T by torch's own matmul, in the weights' type. Weights are [out, in]."""

    owns_weights = False  # if so, it holds them in a form of its own, and the originals can go

    _is_split = True  # whether each layer's columns have a matmul of their own

    def __init__(self, weights: Sequence[Tensor]) -> None:
        self.weights = [weight.detach() for weight in weights]
        self.sizes = [len(weight) for weight in weights]
        self.outputs = sum(self.sizes)
        self.dtype = self.operand_dtype(weights[0].dtype)  # of x and of the result

    @staticmethod
    def operand_dtype(weight_dtype: torch.dtype) -> torch.dtype:
        return weight_dtype

    def __call__(self, x: Tensor, out: Tensor) -> Tensor:
        """x: [rows, in], contiguous. The result is `out`, unless the library makes its own."""
        for weight, part in zip(self.weights, self._parts(out), strict=True):
            self.multiply(x, weight, part)
        return out

    def transposed(self, grad: Tensor, out: Tensor) -> Tensor:
        """grad @ cat(weights), into `out`: from the gradient in the result to that in x."""
        for i, part in enumerate(self._parts(grad)):
            self.multiply(part, self.weights[i].t(), out, accumulate=i > 0)
        return out

    def join(self) -> Sequence[Tensor]:
        """Copy the weights into one matrix. Returns its parts, which are to replace them."""
        self.weights, self._is_split = [torch.cat(self.weights)], False
        return self.weights[0].split_with_sizes(self.sizes)

    def _parts(self, y: Tensor) -> Sequence[Tensor]:
        return y.split_with_sizes(self.sizes, 1) if self._is_split and len(self.sizes) > 1 else [y]

    def multiply(self, x: Tensor, weight: Tensor, out: Tensor, accumulate: bool = False) -> None:
        """Write or add x @ weight.T."""
        if accumulate:
            out.addmm_(x, weight.t())
        else:
            torch.mm(x, weight.t(), out=out)

    def unpack(self) -> Sequence[Tensor]:
        return self.weights


class WidenedMatmul(Matmul):
    """fp32 arithmetic on 16-bit weights, which are widened a slab at a time."""

    @staticmethod
    def operand_dtype(weight_dtype: torch.dtype) -> torch.dtype:
        return torch.float32

    def multiply(self, x: Tensor, weight: Tensor, out: Tensor, accumulate: bool = False) -> None:
        for span in slabs(weight.shape, x.device):
            super().multiply(x, weight[span].float(), out[:, span], accumulate)


class NativeMatmul(WidenedMatmul):
    """fp32 arithmetic on weights of any type, by csrc/matmul.cpp."""

    def multiply(self, x: Tensor, weight: Tensor, out: Tensor, accumulate: bool = False) -> None:
        if x.shape != (out.shape[0], weight.shape[1]) or x.dtype != torch.float32:
            raise ValueError(f"Expected fp32 [{len(out)}, {weight.shape[1]}], not {x.shape}.")
        if weight.is_contiguous() or weight.t().is_contiguous():
            x = x if x.stride(1) == 1 else x.contiguous()
            native.cpu_kernels().matmul(x, weight, out, accumulate)
        else:
            super().multiply(x, weight, out, accumulate)


class OneDnnMatmul(Matmul):
    """oneDNN on weights in its own blocked layout."""

    owns_weights = True

    def __init__(self, weights: Sequence[Tensor]) -> None:
        super().__init__(weights)
        self.packed = torch.ops.mkldnn._reorder_linear_weight(torch.cat(self.weights), 1024)
        self.weights = []

    def __call__(self, x: Tensor, out: Tensor) -> Tensor:
        result: Tensor = torch.ops.mkldnn._linear_pointwise(x, self.packed, None, "none", [], "")
        return result

    def transposed(self, grad: Tensor, out: Tensor) -> Tensor:
        """Slow, since the layout goes one way. Whoever wants gradients keeps weights in place."""
        return torch.mm(grad, self.packed.to_dense(), out=out)

    def unpack(self) -> Sequence[Tensor]:
        return [part.clone() for part in self.packed.to_dense().split(self.sizes)]


MATMULS = {
    "torch": Matmul,
    "widened": WidenedMatmul,
    "native": NativeMatmul,
    "onednn": OneDnnMatmul,
}


def candidates(dtype: torch.dtype, device: torch.device, backend: str) -> list[str]:
    """The matmuls that can run weights of this type."""
    if device.type != "cpu":
        return ["torch"]
    names = ["torch"] if dtype == torch.float32 else ["torch", "widened"]
    if resolve("adapter", backend, device)[0] == "native":
        names.append("native")
    if torch.backends.mkldnn.is_available() and (
        dtype == torch.float32
        or (dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported())
        or (dtype == torch.float16 and torch.ops.mkldnn._is_mkldnn_fp16_supported())
    ):
        names.append("onednn")
    return names


def rates_of(matmuls: Mapping[str, Matmul]) -> dict[str, float]:
    """Measure the matmuls' rates, in GFLOP/s. Their weights have the MEASURED_SHAPE."""
    rows, (outputs, inputs) = 512, MEASURED_SHAPE
    best = dict.fromkeys(matmuls, float("inf"))
    for round_ in range(10):  # taking turns spreads a noisy moment over all of them
        for name, matmul in matmuls.items():
            if round_ < 2 or best[name] < 2 * min(best.values()):
                x = torch.ones(rows, inputs, dtype=matmul.dtype)
                out = x.new_zeros(rows, outputs)
                start = time.perf_counter()
                matmul(x, out)
                best[name] = min(best[name], time.perf_counter() - start)
    return {name: 2 * rows * inputs * outputs / seconds / 1e9 for name, seconds in best.items()}


def _measure(names: Sequence[str], dtype: torch.dtype) -> dict[str, float]:
    weight = torch.full(MEASURED_SHAPE, 0.01, dtype=dtype)
    return rates_of({name: MATMULS[name]([weight]) for name in names})


def remembered_rates(
    what: str, names: Sequence[str], measure: Callable[[], dict[str, float]]
) -> dict[str, float]:
    """Kept on disk, so that runs on one host round alike."""
    is_native = "native" in names or "integer" in names
    build = native.cpu_kernels().build if is_native else torch.__version__
    key = f"{processor_name()}|{torch.__version__}|{build}|{torch.get_num_threads()}|{what}"
    path = cache_dir() / "matmul.json"
    known: dict[str, dict[str, float]] = {}
    with contextlib.suppress(OSError, ValueError, TypeError):
        known = dict(json.loads(path.read_text()))
        if sorted(known.get(key, ())) == sorted(names):
            return known[key]
    known[key] = measure()
    with contextlib.suppress(OSError):  # a read-only home costs one measurement per run
        path.parent.mkdir(parents=True, exist_ok=True)
        write_json(path, known)
    return known[key]


@functools.cache
def cpu_rates(dtype: torch.dtype, backend: str) -> dict[str, float]:
    """GFLOP/s of each candidate."""
    names = candidates(dtype, torch.device("cpu"), backend)
    return remembered_rates(str(dtype), names, lambda: _measure(names, dtype))


def fastest(dtype: torch.dtype, device: torch.device, backend: str, in_place: bool = False) -> str:
    """The best matmul here; with `in_place`, of those that read the weights where they lie."""
    if device.type != "cpu":
        return "torch"
    rates = cpu_rates(dtype, backend)
    # Repacking takes time, and fresh outputs take page faults, so it has to win clearly.
    handicap = 0.0 if in_place else 0.9
    return max(
        rates, key=lambda name: rates[name] * (handicap if MATMULS[name].owns_weights else 1)
    )


@functools.cache
def has_fp32_results(dtype: torch.dtype, device: torch.device) -> bool:
    """Whether a GPU's 16-bit matmul can give its sums unrounded, by `out_dtype`."""
    if device.type != "cuda":
        return False
    ones = torch.ones(16, 2049, dtype=dtype, device=device)  # neither 16-bit type has 2049
    try:
        return bool((torch.mm(ones, ones.T, out_dtype=torch.float32) == 2049).all())
    except RuntimeError:  # some builds for AMD
        return False


def exact(device: torch.device, backend: str) -> str:
    """A matmul that does fp32 arithmetic on weights of any type, where they lie."""
    return "native" if "native" in candidates(torch.float32, device, backend) else "widened"

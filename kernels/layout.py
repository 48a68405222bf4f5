"""The memory layouts and constants that every backend shares. Needs torch alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from ctypes import Structure
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

KERNEL_DTYPES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}

RowOp = Literal["copy", "rms_norm", "swiglu", "geglu", "add", "gelu"]
GATE_TERMS = {"swiglu": (1.0, 0.0), "geglu": (1.5957691216, 1.5957691216 * 0.044715)}
Heads = tuple[Tensor, Tensor, Tensor]  # queries, keys and values: [lanes, its heads, tokens, dim]
FP16_MAX = 65504.0
MOST_LORAS = 3  # on one matmul; csrc/api.h has the same number

# Noise stream 1; csrc/philox.h has the same numbers. Polynomials run from the highest power.
NOISE_VERSION = 1
PHILOX_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
PHILOX_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
LOG_POLYNOMIAL = (  # -2 log(1 + f) / f
    *(-0.17066626, 0.28538516, -0.29954803, 0.33155987, -0.39911866),
    *(0.50002706, -0.66668385, 0.99999994, -2.0),
)
SIN_POLYNOMIAL = (0.0001516717, -0.0046741436, 0.07968992, -0.6459638, 1.5707964)  # in t^2, over t
COS_POLYNOMIAL = (0.0008581345, -0.020810515, 0.25365067, -1.2336982, 0.99999994)  # in t^2

DROPPED_BITS = {torch.bfloat16: 16, torch.float16: 13}  # of fp32's mantissa
ROUNDING_HASH = 0x9E3779B1

CHUNK = 1 << 14  # elements of one tensor that one thread, or one GPU block, takes at a time


def upload(values: Tensor, device: torch.device) -> Tensor:
    """Copy a small host tensor to a device without waiting for the work queued there."""
    if device.type == "cuda":
        return values.pin_memory().to(device, non_blocking=True)
    return values.to(device)


@dataclass(slots=True)
class Rows:
    """A matmul's input or output, standing for fp32 rows.

    Row i stands for `data[i] * scale[i] + bias`. If `paired`, the first half of the scaled data
    holds means m and the second half differences d, and the rows are m + d, then m - d.
    """

    data: Tensor  # [count, width], contiguous
    scale: Tensor | None = None  # [count], fp32 powers of two: keeps fp16 in range
    bias: Tensor | None = None  # [width], fp32
    paired: bool = False

    @property
    def is_plain(self) -> bool:
        return self.scale is None and self.bias is None and not self.paired


@dataclass(frozen=True, slots=True, eq=False)
class Segments:
    """The segments of a packed batch, which say which tokens attend to which.

    A row of `table` is (start, length, prefix start, prefix length). The segment's tokens see each
    other and the prefix, and their positions continue from the prefix's. The first `shared_prefix`
    tokens are a segment that comes before the prefix of every other one.
    """

    table: Tensor  # [segments, 4], int32, on the device
    rows: tuple[tuple[int, int, int, int], ...]  # the same on the host
    shared_prefix: int
    longest: int  # no segment has more tokens

    @classmethod
    def of(
        cls, rows: Sequence[tuple[int, int, int, int]], device: torch.device, shared_prefix: int = 0
    ) -> Segments:
        table = upload(torch.tensor(rows, dtype=torch.int32), device)
        return cls(table, tuple(rows), shared_prefix, max(row[1] for row in rows))


@dataclass(frozen=True, slots=True)
class Runs:
    """The runs of tokens that a recurrent layer goes through, in order. They cover all tokens.

    A row of `table` is (start, length, source, target). The run starts from the state in the slot
    `source`, and leaves its final one in `target`. -1 means zeros, or that the state is not kept. A
    run with no tokens copies a state.
    """

    table: Tensor  # [runs, 4], int32, on the device
    rows: tuple[tuple[int, int, int, int], ...]  # the same on the host

    @classmethod
    def of(cls, rows: Sequence[tuple[int, int, int, int]], device: torch.device) -> Runs:
        return cls(upload(torch.tensor(rows, dtype=torch.int32), device), tuple(rows))

    def check(self, tokens: int, slots: int, tensors: Sequence[Tensor]) -> None:
        """Kernels trust the table, and the tensors' layout."""
        starts, lengths, sources, targets = zip(*self.rows, strict=True)
        is_within = max(map(sum, zip(starts, lengths, strict=True))) <= tokens == sum(lengths)
        if not is_within or max(*sources, *targets) >= slots:
            raise ValueError(f"The runs do not fit {tokens} tokens and {slots} slots.")
        if any(t.dtype != torch.float32 or not t.is_contiguous() for t in tensors):
            raise ValueError("A recurrent layer's tensors must be contiguous fp32.")


# All queries, keys and values side by side, [lanes, tokens, ...]; and the logarithm of the decay
# and beta, each [lanes, tokens, value heads].
DeltaInputs = tuple[Tensor, Tensor, Tensor]


def key_heads_of(qkv: Tensor, states: Tensor) -> int:
    """Each key head serves a run of value heads."""
    *_, heads, key_dim, value_dim = states.shape
    return (qkv.shape[-1] - heads * value_dim) // (2 * key_dim)


@dataclass(frozen=True, slots=True)
class AttentionRule:
    """Which keys a query sees, and how it scores them."""

    segments: Segments
    causal: bool
    scale: float
    window: int = 0  # a token sees fewer positions back than this, if it is not 0
    softcap: float = 0.0  # scores are squashed into +- this, if it is not 0
    rough: bool = False  # whether a kernel may round its matmuls' operands to 11 bits
    flash: bool = False  # whether torch's flash attention takes what it can, in bf16

    def rounded(self, heads: Tensor) -> Tensor:
        """Round as a GPU's kernel does. Both passes must have the same scores, whichever backend
        runs each: a logit of 1e4 that is rounded another way changes its weight a hundredfold.
        """
        return heads.clamp(-FP16_MAX, FP16_MAX).half().float() if self.rough else heads


@dataclass(frozen=True, slots=True)
class LowRank:
    """A LoRA on one layer of a matmul. It adds `scale * x @ down.T @ up.T` from `column` on."""

    down: Tensor  # [rank, in], fp32, contiguous
    up: Tensor  # [out, rank], the same
    scale: float
    column: int = 0

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + len(self.up))


class GGUFType(NamedTuple):
    number: int  # in a file
    weights: int  # of a block
    nbytes: int  # of a block


GGUF_TYPES = {
    "Q4_0": GGUFType(2, 32, 18),
    "Q4_1": GGUFType(3, 32, 20),
    "Q5_0": GGUFType(6, 32, 22),
    "Q5_1": GGUFType(7, 32, 24),
    "Q8_0": GGUFType(8, 32, 34),
    "Q2_K": GGUFType(10, 256, 84),
    "Q3_K": GGUFType(11, 256, 110),
    "Q4_K": GGUFType(12, 256, 144),
    "Q5_K": GGUFType(13, 256, 176),
    "Q6_K": GGUFType(14, 256, 210),
    "IQ2_XXS": GGUFType(16, 256, 66),
    "IQ2_XS": GGUFType(17, 256, 74),
    "IQ3_XXS": GGUFType(18, 256, 98),
    "IQ1_S": GGUFType(19, 256, 50),
    "IQ4_NL": GGUFType(20, 32, 18),
    "IQ3_S": GGUFType(21, 256, 110),
    "IQ2_S": GGUFType(22, 256, 82),
    "IQ4_XS": GGUFType(23, 256, 136),
    "IQ1_M": GGUFType(29, 256, 56),
    "TQ1_0": GGUFType(34, 256, 54),
    "TQ2_0": GGUFType(35, 256, 66),
    "MXFP4": GGUFType(39, 32, 17),
    "NVFP4": GGUFType(40, 64, 36),
    "Q1_0": GGUFType(41, 128, 18),
    "Q2_0": GGUFType(42, 64, 18),
    "F32": GGUFType(0, 1, 4),
    "BF16": GGUFType(30, 1, 2),
    "F16": GGUFType(1, 1, 2),
}
FLOAT_TYPES = {"F32": torch.float32, "BF16": torch.bfloat16, "F16": torch.float16}
NON_LINEAR_VALUES = -127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113
FP4_VALUES = 0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12  # twice those of E2M1
# All formats of weights, in csrc/api.h's order, with the bytes that 256 weights take.
RUN_BYTES = {"int8": 256, "table4": 128} | {
    name: kind.nbytes * 256 // kind.weights for name, kind in GGUF_TYPES.items()
}
MOST_MATRICES = 3  # that share an integer matmul


@dataclass(frozen=True)
class Codes:
    """A quantized [outputs, inputs] matrix, flat.

    bitsandbytes' two formats have one of `scales` for each `block` of weights. In int8 a byte is a
    signed number of 127ths. In table4 it holds two indices into a `table`, the first in its high
    half. Any other format is one of GGUF's types, whose blocks hold their own scales. For those
    that have a codebook, `table` is that.
    """

    format: str
    shape: tuple[int, int]
    data: Tensor  # uint8
    scales: Tensor | None = None  # fp32
    block: int = 0
    table: Tensor | None = None
    order: Tensor | None = None  # int64: for each output, the row of `data` that holds it


class TensorTable:
    """Tensors of one type and device, described so that one launch covers them all.

    `ids` name the tensors in the noise stream. A *flat* tensor is their concatenation. A row of
    `chunks` is (address, count, id, offset in the tensor, offset in the flat tensor, address of its
    mask or 0). A mask has a bit per element, lowest first in int32 words; 0 keeps an element still.
    """

    def __init__(
        self, tensors: Sequence[Tensor], ids: Sequence[int], masks: Sequence[Tensor] | None = None
    ) -> None:
        self.masks = masks
        self.tensors = [tensor.detach() for tensor in tensors]
        self.ids = list(ids)
        self.dtype, self.device = tensors[0].dtype, tensors[0].device
        if any(t.dtype != self.dtype or t.device != self.device for t in tensors):
            raise ValueError("The tensors of a table must share one dtype and one device.")
        self.fusable = self.dtype in KERNEL_DTYPES and all(t.is_contiguous() for t in tensors)
        self.offsets: list[int] = []
        self.numel = 0
        chunks = []
        for i, (tensor, tensor_id) in enumerate(zip(tensors, ids, strict=True)):
            size, address, item = tensor.numel(), tensor.data_ptr(), tensor.element_size()
            chunks += [
                (
                    *(address + at * item, min(CHUNK, size - at), tensor_id, at, self.numel + at),
                    masks[i].data_ptr() + at // 8 if masks else 0,
                )
                for at in range(0, size, CHUNK)
            ]
            self.offsets.append(self.numel)
            self.numel += size
        self.chunks = upload(torch.tensor(chunks, dtype=torch.int64).view(-1, 6), self.device)

    def views(self, flat: Tensor) -> list[Tensor]:
        """Split flat [..., numel] into a view for each tensor, [..., *shape]."""
        return [
            flat[..., at : at + tensor.numel()].view(*flat.shape[:-1], *tensor.shape)
            for tensor, at in zip(self.tensors, self.offsets, strict=True)
        ]


@dataclass(frozen=True, slots=True)
class Draw:
    """Which noise to draw, and how to apply it. See ops.noise."""

    seed: int
    step: int
    query: int = 0
    decay: float = 0.0
    stochastic: bool = False


class AdapterWeights:
    """The 14 tensors of a TT adapter, checked once: down's six cores and bias, then up's.

    With `lanes`, each has a leading axis of that size, and all have the same stride on it.
    """

    def __init__(self, tensors: Sequence[Tensor], lanes: int | None = None) -> None:
        if len(tensors) != 14:
            raise ValueError(f"A TT adapter has 12 cores and 2 biases, not {len(tensors)} tensors.")
        self.tensors = [tensor.detach() for tensor in tensors]
        self.addresses = [tensor.data_ptr() for tensor in tensors]
        self.lanes = lanes
        self.lane_stride = tensors[0].stride(0) if lanes else 0
        single = [tensor[0] for tensor in self.tensors] if lanes else self.tensors
        self.device = tensors[0].device
        self.bottleneck, self.width = single[6].numel(), single[13].numel()
        self.rank = single[0].shape[-1]
        cores = single[:6] + single[7:13]
        self.modes = [core.shape[1] if core.dim() == 3 else 0 for core in cores]
        ranks = [1, *[self.rank] * 5, 1]
        wanted = [(ranks[i % 6], mode, ranks[i % 6 + 1]) for i, mode in enumerate(self.modes)]
        widths = (self.width, self.bottleneck, self.bottleneck, self.width)
        if [core.shape for core in cores] != wanted or any(
            math.prod(self.modes[3 * i : 3 * i + 3]) < width for i, width in enumerate(widths)
        ):
            raise ValueError(
                f"Cores of shapes {[tuple(core.shape) for core in cores]} are not a TT adapter of "
                f"rank {self.rank}, width {self.width} and bottleneck {self.bottleneck}."
            )
        self.fusable = all(
            t.dtype == torch.float32 and t.is_contiguous() and t.device == self.device
            for t in single
        ) and (not lanes or all(t.stride(0) == self.lane_stride for t in tensors))
        self.packed: Structure | None = None  # the native launcher caches its struct here

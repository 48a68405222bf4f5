"""Loads the libraries built from csrc/ and calls them. The structs are in csrc/api.h."""

from __future__ import annotations

import ctypes
import functools
import os
import struct
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from adazeta.errors import InputError
from adazeta.kernels.layout import (
    KERNEL_DTYPES,
    MOST_LORAS,
    MOST_MATRICES,
    RUN_BYTES,
    AdapterWeights,
    Attending,
    Codes,
    Draw,
    Heads,
    LowRank,
    RowOp,
    Rows,
    TensorTable,
)

ABI = 7
CPU_BUILDS = ("portable", "avx2", "avx512")
_FOLDER = Path(__file__).parent.parent / "_lib"
_ROW_OPS = {"copy": 0, "rms_norm": 1, "swiglu": 2, "geglu": 3, "add": 4}
_FORMATS = {name: number for number, name in enumerate(RUN_BYTES)}
THIN_ROWS = 24  # up to so many, csrc/thin_matmul.cpp beats the other fp32 matmuls


class Unavailable(Exception):
    """A backend cannot run here; the message says why."""


def open_library(build: str) -> ctypes.CDLL:
    path = _FOLDER / f"{build}.so"
    if not path.exists():
        compiler = "nvcc" if build == "cuda" else "C++ compiler"
        raise Unavailable(f"adazeta was installed without a working {compiler}")
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise Unavailable(f"its library does not load ({error})") from error
    if library.az_abi() != ABI:
        raise Unavailable(f"{path} is from another version of adazeta")
    return library


def runnable_builds() -> list[str]:
    """The CPU builds that are installed and that this processor can run, slowest first."""
    level = open_library("portable").az_level()
    return [build for build in CPU_BUILDS[: level + 1] if (_FOLDER / f"{build}.so").exists()]


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _rows(x: Rows | None) -> tuple[int, ...]:
    if x is None:
        return (0,) * 7
    data = x.data
    addresses = data.data_ptr(), _address(x.scale), _address(x.bias)
    return *addresses, *data.shape, KERNEL_DTYPES[data.dtype], x.paired


def _heads(*tensors: Tensor) -> list[int]:
    return [field for t in tensors for field in (t.data_ptr(), *t.stride()[:3])]


def _weights(codes: Codes) -> bytes:
    addresses = map(_address, (codes.data, codes.scales, codes.table, codes.order))
    rest = _FORMATS[codes.format], codes.block, *codes.shape, RUN_BYTES[codes.format]
    return struct.pack("9q", *addresses, *rest)


def _lora_arguments(
    x: Rows,
    loras: Sequence[LowRank],
    y: Rows,
    grads: Sequence[tuple[Tensor | None, Tensor | None]],
    x_grad: Rows | None,
) -> bytes:
    rest = len(loras), torch.get_num_threads()
    parts = [struct.pack("23q", *_rows(x), *_rows(y), *_rows(x_grad), *rest)]
    for lora, own in zip(loras, grads, strict=True):
        addresses = map(_address, (lora.down, lora.up, *own))
        sizes = len(lora.down), lora.column, len(lora.up)
        parts.append(struct.pack("7qd", *addresses, *sizes, lora.scale))
    return b"".join(parts) + bytes(struct.calcsize("7qd") * (MOST_LORAS - len(loras)))


def _attention_arguments(heads: Heads, rule: Attending, out: Tensor, sums: Tensor | None) -> bytes:
    (lanes, query_heads, tokens, dim), segments = heads[0].shape, rule.segments
    return struct.pack(
        "24q2dq",
        *(*_heads(*heads), out.data_ptr(), _address(sums)),
        *(segments.table.data_ptr(), len(segments.rows), segments.opening),
        *(lanes, tokens, query_heads, heads[1].shape[1], dim, rule.causal, rule.window),
        *(rule.scale, rule.softcap, torch.get_num_threads()),
    )


def noise_arguments(
    table: TensorTable,
    coefficients: Tensor,
    draw: Draw,
    source: Tensor | None,
    out: Tensor | None,
) -> bytes:
    return struct.pack(
        "10qQ3qdq",
        *map(_address, (table.chunks, coefficients, source, out)),
        *(len(table.chunks), table.numel, 0 if out is None else out.stride(0)),
        *(*coefficients.shape, KERNEL_DTYPES[table.dtype]),
        *(draw.seed, draw.step, draw.query, draw.stochastic, draw.decay, torch.get_num_threads()),
    )


class CpuKernels:
    """One CPU build. Each method has the signature of its op's reference."""

    def __init__(self, build: str) -> None:
        self.build = build
        self._library = open_library(build)
        self.integer_bits: int = self._library.az_integer_bits()  # of a weight; 0 for no kernel

    def noise(
        self,
        table: TensorTable,
        coefficients: Tensor,
        draw: Draw,
        source: Tensor | None,
        out: Tensor | None,
    ) -> None:
        arguments = noise_arguments(table, coefficients, draw, source, out)
        self._library.az_noise(arguments)

    def adapter(self, x: Rows, weights: AdapterWeights, out: Tensor, accumulate: bool) -> None:
        if weights.packed is None:
            sizes = weights.bottleneck, weights.rank, weights.lanes or 1, weights.lane_stride
            weights.packed = struct.pack("30q", *weights.addresses, *weights.modes, *sizes)
        rest = out.data_ptr(), KERNEL_DTYPES[out.dtype], accumulate, torch.get_num_threads()
        self._library.az_adapter(weights.packed + struct.pack("11q", *_rows(x), *rest))

    def rowwise(self, op: RowOp, x: Rows, out: Rows, weight: Tensor | None, eps: float) -> None:
        rest = _address(weight), _ROW_OPS[op], eps, torch.get_num_threads()
        self._library.az_rowwise(struct.pack("16qdq", *_rows(x), *_rows(out), *rest))

    def rowwise_backward(
        self,
        op: RowOp,
        x: Rows,
        grad: Rows,
        out: Rows,
        weight: Tensor | None,
        eps: float,
        accumulate: bool,
    ) -> None:
        rows = *_rows(x), *_rows(grad), *_rows(out)
        rest = _address(weight), _ROW_OPS[op], accumulate, eps, torch.get_num_threads()
        self._library.az_rowwise_backward(struct.pack("24qdq", *rows, *rest))

    def lora(self, x: Rows, loras: Sequence[LowRank], y: Rows) -> None:
        self._library.az_lora(_lora_arguments(x, loras, y, [(None, None)] * len(loras), None))

    def lora_backward(
        self,
        x: Rows,
        loras: Sequence[LowRank],
        grad: Rows,
        grads: Sequence[tuple[Tensor, Tensor]],
        out: Rows | None,
    ) -> None:
        self._library.az_lora_backward(_lora_arguments(x, loras, grad, grads, out))

    def rotary(
        self,
        x: Rows,
        cos: Tensor,
        sin: Tensor,
        kv_heads: int,
        norms: tuple[Tensor, Tensor] | None,
        eps: float,
        out: Tensor,
    ) -> None:
        _, all_heads, tokens, dim = out.shape
        addresses = map(_address, (cos, sin, *(norms or (None, None))))
        rest = tokens, all_heads - 2 * kv_heads, kv_heads, dim, eps, torch.get_num_threads()
        self._library.az_rotary(struct.pack("19qdq", *_rows(x), *_heads(out), *addresses, *rest))

    def rotary_backward(
        self,
        x: Rows | None,
        cos: Tensor,
        sin: Tensor,
        norms: tuple[Tensor, Tensor] | None,
        eps: float,
        grads: Heads,
        out: Rows,
    ) -> None:
        arguments = struct.pack(
            "33qdq",
            *(*_rows(x), *_rows(out), *_heads(*grads)),
            *map(_address, (cos, sin, *(norms or (None, None)))),
            *(grads[0].shape[1], grads[1].shape[1], cos.shape[1], eps, torch.get_num_threads()),
        )
        self._library.az_rotary_backward(arguments)

    def attention(
        self, heads: Heads, rule: Attending, out: Tensor, log_sums: Tensor | None
    ) -> None:
        self._library.az_attention(_attention_arguments(heads, rule, out, log_sums))

    def attention_backward(
        self,
        heads: Heads,
        rule: Attending,
        mixed: Tensor,
        log_sums: Tensor,
        grad: Tensor,
        out: Heads,
    ) -> None:
        forward = _attention_arguments(heads, rule, mixed, log_sums)
        backward = struct.pack("13q", grad.data_ptr(), *_heads(*out))
        self._library.az_attention_backward(forward + backward)

    def dequantize(self, codes: Codes, first: int, out: Tensor) -> None:
        rest = out.data_ptr(), first, len(out), KERNEL_DTYPES[out.dtype], torch.get_num_threads()
        self._library.az_dequantize(_weights(codes) + struct.pack("5q", *rest))

    def integer_matmul(
        self, x: Tensor, matrices: Sequence[Codes], out: Tensor, transposed: bool, bits: int
    ) -> None:
        rest = KERNEL_DTYPES[x.dtype], transposed, bits, len(matrices), torch.get_num_threads()
        arguments = struct.pack("8q", x.data_ptr(), out.data_ptr(), len(x), *rest)
        weights = b"".join(map(_weights, matrices)).ljust(struct.calcsize("9q") * MOST_MATRICES)
        self._library.az_integer_matmul(arguments + weights)

    def matmul(self, x: Tensor, weight: Tensor, out: Tensor, accumulate: bool = False) -> None:
        arguments = struct.pack(
            "12q",
            *(x.data_ptr(), weight.data_ptr(), out.data_ptr(), *x.shape, weight.shape[0]),
            *(x.stride(0), out.stride(0), KERNEL_DTYPES[weight.dtype], not weight.is_contiguous()),
            *(accumulate, torch.get_num_threads()),
        )
        is_plain = weight.is_contiguous() and x.is_contiguous() and not accumulate
        is_thin = is_plain and len(x) <= THIN_ROWS
        (self._library.az_thin_matmul if is_thin else self._library.az_matmul)(arguments)


class CudaKernels:
    """The CUDA library, which holds the noise kernel alone."""

    def __init__(self) -> None:
        self._launch = open_library("cuda").az_noise_cuda
        self._launch.argtypes = (ctypes.c_char_p, ctypes.c_void_p)
        self._launch.restype = ctypes.c_char_p

    def noise(
        self,
        table: TensorTable,
        coefficients: Tensor,
        draw: Draw,
        source: Tensor | None,
        out: Tensor | None,
    ) -> None:
        arguments = noise_arguments(table, coefficients, draw, source, out)
        with torch.cuda.device(table.device):
            error = self._launch(arguments, torch.cuda.current_stream().cuda_stream)
        if error:
            raise RuntimeError(f"The CUDA noise kernel did not launch: {error.decode()}")


@functools.cache
def cpu_kernels() -> CpuKernels:
    """The fastest build that runs here, or the one that $ADAZETA_CPU names."""
    builds = runnable_builds()
    build = os.environ.get("ADAZETA_CPU") or builds[-1]
    if build not in builds:
        raise InputError(f"ADAZETA_CPU is {build!r}, but this host runs {', '.join(builds)}.")
    return CpuKernels(build)

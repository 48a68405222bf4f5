"""Loads the libraries built from csrc/ and calls them. The structs are in csrc/api.h."""

from __future__ import annotations

import ctypes
import functools
import os
import struct
from pathlib import Path

import torch
from torch import Tensor

from adazeta.errors import InputError
from adazeta.kernels.layout import (
    KERNEL_DTYPES,
    AdapterWeights,
    Codes,
    Draw,
    RowOp,
    Rows,
    Segments,
    TensorTable,
)

ABI = 4
CPU_BUILDS = ("portable", "avx2", "avx512")
_FOLDER = Path(__file__).parent.parent / "_lib"
_ROW_OPS = {"copy": 0, "rms_norm": 1, "swiglu": 2, "geglu": 3, "add": 4}
THIN_ROWS = 24  # up to so many, csrc/thin_matmul.cpp beats the other fp32 matmuls


class Unavailable(Exception):
    """A backend cannot run here; the message says why."""


def _open(build: str) -> ctypes.CDLL:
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
    level = _open("portable").az_level()
    return [build for build in CPU_BUILDS[: level + 1] if (_FOLDER / f"{build}.so").exists()]


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _rows(x: Rows) -> tuple[int, ...]:
    data = x.data
    addresses = data.data_ptr(), _address(x.scale), _address(x.bias)
    return *addresses, *data.shape, KERNEL_DTYPES[data.dtype], x.paired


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
        self._library = _open(build)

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
        addresses = map(_address, (out, cos, sin, *(norms or (None, None))))
        rest = tokens, all_heads - 2 * kv_heads, kv_heads, dim, eps, torch.get_num_threads()
        self._library.az_rotary(struct.pack("16qdq", *_rows(x), *addresses, *rest))

    def attention(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        segments: Segments,
        causal: bool,
        window: int,
        scale: float,
        softcap: float,
        out: Tensor,
        rough: bool = False,
    ) -> None:
        lanes, heads, tokens, dim = q.shape
        arguments = struct.pack(
            "23q2dq",
            *(field for t in (q, k, v) for field in (t.data_ptr(), *t.stride()[:3])),
            *(out.data_ptr(), segments.table.data_ptr(), len(segments.rows), segments.opening),
            *(lanes, tokens, heads, k.shape[1], dim, causal, window),
            *(scale, softcap, torch.get_num_threads()),
        )
        self._library.az_attention(arguments)

    def dequantize(self, codes: Codes, first: int, out: Tensor) -> None:
        addresses = map(_address, (codes.data, codes.scales, codes.table, out))
        rest = codes.block, first, out.numel(), KERNEL_DTYPES[out.dtype], torch.get_num_threads()
        self._library.az_dequantize(struct.pack("9q", *addresses, *rest))

    def matmul(self, x: Tensor, weight: Tensor, out: Tensor) -> None:
        arguments = struct.pack(
            "10q",
            *(x.data_ptr(), weight.data_ptr(), out.data_ptr(), *x.shape, weight.shape[0]),
            *(out.stride(0), KERNEL_DTYPES[weight.dtype], not weight.is_contiguous()),
            torch.get_num_threads(),
        )
        is_thin = len(x) <= THIN_ROWS and weight.is_contiguous()
        (self._library.az_thin_matmul if is_thin else self._library.az_matmul)(arguments)


class CudaKernels:
    """The CUDA library, which holds the noise kernel alone."""

    def __init__(self) -> None:
        self._launch = _open("cuda").az_noise_cuda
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

"""Loads the libraries built from csrc/ and calls them. The structs are in csrc/api.h."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from ctypes import byref
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor

from adazeta.errors import InputError
from adazeta.kernels.layout import (
    FLOAT_TYPES,
    KERNEL_DTYPES,
    RUN_BYTES,
    AdapterWeights,
    AttentionRule,
    Codes,
    DeltaInputs,
    Draw,
    Heads,
    LowRank,
    RowOp,
    Rows,
    Runs,
    TensorTable,
    key_heads_of,
)
from adazeta.ops import structs
from adazeta.runtime.threads import thread_count

ABI = 9
CPU_BUILDS = ("portable", "avx2", "avx512")
_FOLDER = Path(__file__).parent.parent / "_lib"
_ROW_OPS = {"copy": 0, "rms_norm": 1, "swiglu": 2, "geglu": 3, "add": 4, "gelu": 5}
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


class _Deferred(threading.local):
    calls: list[Callable[[], object]] | None = None


_deferred = _Deferred()


@contextlib.contextmanager
def deferring_to(calls: list[Callable[[], object]]) -> Iterator[None]:
    """Within this context, this thread's kernels are added to `calls`, and do not run."""
    _deferred.calls = calls
    try:
        yield
    finally:
        _deferred.calls = None


def _launch(kernel: Callable[..., object], arguments: ctypes.Structure) -> None:
    if _deferred.calls is None:
        kernel(byref(arguments))
    else:
        _deferred.calls.append(functools.partial(kernel, byref(arguments)))


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _rows(x: Rows | None) -> structs.AzRows:
    if x is None:
        return structs.AzRows()
    data = x.data
    addresses = data.data_ptr(), _address(x.scale), _address(x.bias)
    return structs.AzRows(*addresses, *data.shape, KERNEL_DTYPES[data.dtype], x.paired)


def _heads(*tensors: Tensor) -> list[structs.AzHeads]:
    return [structs.AzHeads(tensor.data_ptr(), *tensor.stride()[:3]) for tensor in tensors]


def _weights(codes: Codes) -> structs.AzWeights:
    addresses = map(_address, (codes.data, codes.scales, codes.table, codes.order))
    sizes = codes.block, *codes.shape, RUN_BYTES[codes.format]
    return structs.AzWeights(*addresses, _FORMATS[codes.format], *sizes)


def _lora_arguments(
    x: Rows,
    loras: Sequence[LowRank],
    y: Rows,
    grads: Sequence[tuple[Tensor | None, Tensor | None]],
    x_grad: Rows | None,
) -> structs.AzLora:
    call = structs.AzLora(_rows(x), _rows(y), _rows(x_grad), len(loras), thread_count())
    for at, (lora, own) in enumerate(zip(loras, grads, strict=True)):
        addresses = map(_address, (lora.down, lora.up, *own))
        sizes = len(lora.down), lora.column, len(lora.up)
        call.loras[at] = structs.AzLowRank(*addresses, *sizes, lora.scale)
    return call


def _attention_arguments(
    heads: Heads, rule: AttentionRule, out: Tensor, log_sums: Tensor | None
) -> structs.AzAttention:
    (lanes, query_heads, tokens, dim), segments = heads[0].shape, rule.segments
    return structs.AzAttention(
        *_heads(*heads),
        out=out.data_ptr(),
        log_sums=_address(log_sums),
        segments=segments.table.data_ptr(),
        n_segments=len(segments.table),
        shared_prefix=segments.shared_prefix,
        lanes=lanes,
        tokens=tokens,
        heads=query_heads,
        kv_heads=heads[1].shape[1],
        dim=dim,
        causal=rule.causal,
        window=rule.window,
        scale=rule.scale,
        softcap=rule.softcap,
        threads=thread_count(),
    )


def _convolution_arguments(
    x: Tensor, weight: Tensor, runs: Runs, states: Tensor, out: Tensor
) -> structs.AzConvolution:
    addresses = map(_address, (x, weight, states, out, runs.table))
    sizes = len(runs.rows), *x.shape, len(weight)
    return structs.AzConvolution(*addresses, *sizes, thread_count())


def _delta_rule_arguments(
    inputs: DeltaInputs, runs: Runs, states: Tensor, out: Tensor
) -> structs.AzDeltaRule:
    addresses = map(_address, (*inputs, states, out, runs.table))
    sizes = len(states), *out.shape[:2], key_heads_of(inputs[0], states), *states.shape[2:]
    return structs.AzDeltaRule(*addresses, len(runs.rows), *sizes, thread_count())


def _integer_arguments(
    x: Tensor, matrices: Sequence[Codes], out: Tensor, transposed: bool, bits: int, decoding: bool
) -> structs.AzIntegerMatmul:
    rest = (
        KERNEL_DTYPES[x.dtype],
        transposed,
        decoding,
        bits,
        len(matrices),
        thread_count(),
    )
    weights = tuple(map(_weights, matrices))
    return structs.AzIntegerMatmul(x.data_ptr(), out.data_ptr(), len(x), *rest, weights)


def noise_arguments(
    table: TensorTable,
    coefficients: Tensor,
    draw: Draw,
    source: Tensor | None,
    out: Tensor | None,
) -> structs.AzNoise:
    return structs.AzNoise(
        *map(_address, (table.chunks, coefficients, source, out)),
        n_chunks=len(table.chunks),
        numel=table.numel,
        lane_stride=0 if out is None else out.stride(0),
        lanes=coefficients.shape[0],
        terms=coefficients.shape[1],
        dtype=KERNEL_DTYPES[table.dtype],
        seed=draw.seed,
        step=draw.step,
        query=draw.query,
        stochastic=draw.stochastic,
        decay=draw.decay,
        threads=thread_count(),
    )


class CpuKernels:
    """The kernels of one CPU build. Each method has the signature of its op's reference."""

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
        _launch(self._library.az_noise, noise_arguments(table, coefficients, draw, source, out))

    def adapter(self, x: Rows, weights: AdapterWeights, out: Tensor, accumulate: bool) -> None:
        if weights.packed is None:
            sizes = weights.bottleneck, weights.rank, weights.lanes or 1, weights.lane_stride
            weights.packed = structs.AzAdapter((*weights.addresses,), (*weights.modes,), *sizes)
        call = structs.AzAdapter.from_buffer_copy(weights.packed)
        call.x, call.out, call.out_dtype = _rows(x), out.data_ptr(), KERNEL_DTYPES[out.dtype]
        call.accumulate, call.threads = accumulate, thread_count()
        _launch(self._library.az_adapter, call)

    def rowwise(self, op: RowOp, x: Rows, out: Rows, weight: Tensor | None, eps: float) -> None:
        rest = _address(weight), _ROW_OPS[op], eps, thread_count()
        _launch(self._library.az_rowwise, structs.AzRowwise(_rows(x), _rows(out), *rest))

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
        rows = _rows(x), _rows(grad), _rows(out)
        rest = _address(weight), _ROW_OPS[op], accumulate, eps, thread_count()
        _launch(self._library.az_rowwise_backward, structs.AzRowwiseBackward(*rows, *rest))

    def lora(self, x: Rows, loras: Sequence[LowRank], y: Rows, rough: bool) -> None:
        call = _lora_arguments(x, loras, y, [(None, None)] * len(loras), None)
        _launch(self._library.az_lora, call)

    def lora_backward(
        self,
        x: Rows,
        loras: Sequence[LowRank],
        grad: Rows,
        grads: Sequence[tuple[Tensor, Tensor]],
        out: Rows | None,
        rough: bool,
    ) -> None:
        _launch(self._library.az_lora_backward, _lora_arguments(x, loras, grad, grads, out))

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
        rest = tokens, all_heads - 2 * kv_heads, kv_heads, dim, eps, thread_count()
        _launch(
            self._library.az_rotary, structs.AzRotary(_rows(x), *_heads(out), *addresses, *rest)
        )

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
        call = structs.AzRotaryBackward(
            *(_rows(x), _rows(out), *_heads(*grads)),
            *map(_address, (cos, sin, *(norms or (None, None)))),
            *(grads[0].shape[1], grads[1].shape[1], cos.shape[1], eps, thread_count()),
        )
        _launch(self._library.az_rotary_backward, call)

    def attention(
        self, heads: Heads, rule: AttentionRule, out: Tensor, log_sums: Tensor | None
    ) -> None:
        _launch(self._library.az_attention, _attention_arguments(heads, rule, out, log_sums))

    def attention_backward(
        self,
        heads: Heads,
        rule: AttentionRule,
        mixed: Tensor,
        log_sums: Tensor,
        grad: Tensor,
        out: Heads,
    ) -> None:
        forward = _attention_arguments(heads, rule, mixed, log_sums)
        call = structs.AzAttentionBackward(forward, grad.data_ptr(), *_heads(*out))
        _launch(self._library.az_attention_backward, call)

    def convolution(
        self, x: Tensor, weight: Tensor, runs: Runs, states: Tensor, out: Tensor
    ) -> None:
        _launch(self._library.az_convolution, _convolution_arguments(x, weight, runs, states, out))

    def convolution_backward(
        self, grad: Tensor, weight: Tensor, runs: Runs, states_grad: Tensor, out: Tensor
    ) -> None:
        call = _convolution_arguments(grad, weight, runs, states_grad, out)
        _launch(self._library.az_convolution_backward, call)

    def delta_rule(self, inputs: DeltaInputs, runs: Runs, states: Tensor, out: Tensor) -> None:
        _launch(self._library.az_delta_rule, _delta_rule_arguments(inputs, runs, states, out))

    def delta_rule_backward(
        self,
        inputs: DeltaInputs,
        runs: Runs,
        states: Tensor,
        grad: Tensor,
        states_grad: Tensor,
        out: DeltaInputs,
    ) -> None:
        forward = _delta_rule_arguments(inputs, runs, states, grad)
        call = structs.AzDeltaRuleBackward(forward, *map(_address, (states_grad, *out)))
        _launch(self._library.az_delta_rule_backward, call)

    def dequantize(self, codes: Codes, first: int, out: Tensor) -> None:
        rest = out.data_ptr(), first, len(out), KERNEL_DTYPES[out.dtype], thread_count()
        _launch(self._library.az_dequantize, structs.AzDequantize(_weights(codes), *rest))

    def integer_matmul(
        self,
        x: Tensor,
        matrices: Sequence[Codes],
        out: Tensor,
        transposed: bool,
        bits: int,
        decoding: bool = False,
    ) -> None:
        call = _integer_arguments(x, matrices, out, transposed, bits, decoding)
        _launch(self._library.az_integer_matmul, call)

    def grouped_integer_matmul(
        self,
        x: Tensor,
        stacks: Sequence[Codes],
        ends: Tensor,
        out: Tensor,
        transposed: bool,
        decoding: bool,
    ) -> None:
        each = _integer_arguments(x, stacks, out, transposed, self.integer_bits, decoding)
        for weights in each.weights:
            weights.outputs //= len(ends)
        call = structs.AzGroupedMatmul(each, ends.data_ptr(), len(ends))
        _launch(self._library.az_grouped_integer_matmul, call)

    def grouped_matmul(
        self,
        x: Tensor,
        stacks: Sequence[Codes],
        ends: Tensor,
        out: Tensor,
        transposed: bool,
        rough: bool,
    ) -> None:
        """Floats are multiplied where they lie, and others through one expert's worth of fp32."""
        groups, done = list(enumerate(pairwise([0, *ends.tolist()]))), 0
        for stack in stacks:
            shape = stack.shape[0] // len(ends), stack.shape[1]
            own, dtype = slice(done, done + shape[0]), FLOAT_TYPES.get(stack.format)
            weights = stack.data.view(dtype).view(-1, *shape) if dtype else x.new_empty(1, *shape)
            for expert, (start, end) in groups:
                if start == end:
                    continue
                weight = weights[expert if dtype else 0]
                if not dtype:
                    self.dequantize(stack, expert * len(weight), weight)
                if transposed:
                    self.matmul(x[start:end, own], weight.T, out[start:end], accumulate=done > 0)
                else:
                    self.matmul(x[start:end], weight, out[start:end, own])
            done += shape[0]

    def matmul(self, x: Tensor, weight: Tensor, out: Tensor, accumulate: bool = False) -> None:
        call = structs.AzMatmul(
            *map(_address, (x, weight, out)),
            rows=x.shape[0],
            inputs=x.shape[1],
            outputs=weight.shape[0],
            x_stride=x.stride(0),
            out_stride=out.stride(0),
            dtype=KERNEL_DTYPES[weight.dtype],
            transposed=not weight.is_contiguous(),
            accumulate=accumulate,
            threads=thread_count(),
        )
        is_plain = weight.is_contiguous() and x.is_contiguous() and not accumulate
        is_thin = is_plain and len(x) <= THIN_ROWS
        _launch(self._library.az_thin_matmul if is_thin else self._library.az_matmul, call)


class CudaKernels:
    """The CUDA library, which holds the noise kernel alone."""

    def __init__(self) -> None:
        self._launch = open_library("cuda").az_noise_cuda
        self._launch.argtypes = (ctypes.POINTER(structs.AzNoise), ctypes.c_void_p)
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

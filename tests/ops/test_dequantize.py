import ctypes
from dataclasses import replace

import gguf
import pytest
import torch
from bitsandbytes import functional as bnb

from adazeta.kernels.layout import FLOAT_TYPES, GGUF_TYPES, KERNEL_DTYPES, RUN_BYTES, Codes
from adazeta.ops.dequantize import dequantize, gguf_codes
from benchmarks.gguf_files import Kind, random_blocks
from tests.support import llama_cpp_or_skip


def quantized(kind, shape, device="cpu", seed=0):
    """Random weights, and what the format's own library makes of them."""
    weight = torch.randn(shape, generator=torch.Generator().manual_seed(seed)) / 50
    if kind == "int8":
        data, scales, _ = bnb.int8_vectorwise_quant(weight.half())
        codes = Codes(kind, shape, data.view(torch.uint8).to(device), scales.to(device), shape[1])
        return codes, bnb.int8_vectorwise_dequant(data, scales)
    if kind == "table4":
        data, state = bnb.quantize_4bit(weight.flatten(), quant_type="nf4")
        data_there, scales, table = (t.to(device) for t in (data, state.absmax, state.code))
        codes = Codes(kind, shape, data_there, scales, state.blocksize, table)
        return codes, bnb.dequantize_4bit(data, state).view(shape)
    blocks = torch.from_numpy(random_blocks(shape, kind, seed))
    codes = gguf_codes(kind, blocks.to(device), shape[1])
    if kind in ("Q1_0", "Q2_0"):  # which only llama.cpp itself reads: see the last test
        return codes, dequantize(codes, 0, torch.empty(shape, device=device), "reference").cpu()
    return codes, torch.from_numpy(gguf.dequantize(blocks.numpy(), Kind[kind])).clone()


def width_for(kind):
    """More than one run of 256, and not a whole number of them where the format allows that."""
    weights = GGUF_TYPES[kind].weights if kind in GGUF_TYPES else 1
    return 256 + weights if weights > 1 else 301


@pytest.mark.parametrize("kind", RUN_BYTES)
def test_any_rows_are_what_the_formats_library_gives(kind, backend, device):
    width = width_for(kind)
    codes, expected = quantized(kind, (6, width), device)
    for dtype, (first, count) in zip(KERNEL_DTYPES, [(0, 6), (1, 3), (5, 1)], strict=True):
        out = torch.empty(count, width, dtype=dtype, device=device)
        dequantize(codes, first, out, backend)
        torch.testing.assert_close(out.cpu(), expected[first : first + count].to(dtype))
    with pytest.raises(ValueError, match="not all there"):
        dequantize(codes, 5, torch.empty(2, width, device=device), backend)


@pytest.mark.parametrize("kind", ["table4", "Q4_K", "TQ2_0"])
def test_rows_are_read_in_the_order_given(kind, backend, device):
    codes, expected = quantized(kind, (6, 256), device)
    order = torch.tensor([4, 0, 5], device=device)
    chosen = replace(codes, shape=(3, 256), order=order)
    found = dequantize(chosen, 1, torch.empty(2, 256, device=device), backend)
    torch.testing.assert_close(found.cpu(), expected[[0, 5]])


@pytest.mark.parametrize("kind", sorted(GGUF_TYPES.keys() - FLOAT_TYPES.keys()))
def test_the_reference_is_llama_cpps_own_reading(kind):
    (blocks, expected), library = (
        (random_blocks((2, 512), kind), torch.empty(2, 512)),
        llama_cpp_or_skip(),
    )
    read = library.llama_cpp._lib[f"dequantize_row_{kind.lower().replace('_k', '_K')}"]
    read(
        ctypes.c_void_p(blocks.ctypes.data),
        ctypes.c_void_p(expected.data_ptr()),
        ctypes.c_int64(1024),
    )
    codes = gguf_codes(kind, torch.from_numpy(blocks), 512)
    assert expected.std() > 1e-4
    torch.testing.assert_close(
        dequantize(codes, 0, torch.empty(2, 512), "reference"), expected, atol=1e-8, rtol=1e-5
    )

from dataclasses import replace

import gguf
import pytest
import torch
from bitsandbytes import functional as bnb

from adazeta.kernels.layout import KERNEL_DTYPES, RUN_BYTES, Codes
from adazeta.ops.dequantize import dequantize
from benchmarks.gguf_files import Kind, random_blocks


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
    blocks = random_blocks(shape, Kind[kind], seed)
    codes = Codes(kind, shape, torch.from_numpy(blocks).to(device))
    return codes, torch.from_numpy(gguf.dequantize(blocks, Kind[kind]))


def width_for(kind):
    """More than one run of 256, and not a whole number of them where the format allows that."""
    return 512 if kind.endswith(("_K", "2_0")) else 288 if kind.startswith("Q") else 301


@pytest.mark.parametrize("kind", [*RUN_BYTES, "TQ2_0"])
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

import pytest
import torch
from bitsandbytes import functional as bnb

from adazeta.kernels.layout import KERNEL_DTYPES, Codes
from adazeta.ops.dequantize import dequantize


@pytest.mark.parametrize("kind", ["int8", "nf4"])
def test_any_run_of_weights_is_what_bitsandbytes_gives(kind, backend, device):
    weight = torch.randn(6, 192)
    if kind == "int8":
        data, scales, _ = bnb.int8_vectorwise_quant(weight.half())
        expected, block, table = bnb.int8_vectorwise_dequant(data, scales), 192, None
    else:
        data, state = bnb.quantize_4bit(weight, quant_type=kind)
        expected, scales = bnb.dequantize_4bit(data, state), state.absmax
        block, table = state.blocksize, state.code.to(device)
    codes = Codes(data.view(torch.uint8).to(device), scales.to(device), block, table)
    for dtype, (first, count) in zip(
        KERNEL_DTYPES, [(0, 1152), (63, 200), (1101, 51)], strict=True
    ):
        found = dequantize(codes, first, torch.empty(count, dtype=dtype, device=device), backend)
        torch.testing.assert_close(found.cpu(), expected.flatten()[first : first + count].to(dtype))
    with pytest.raises(ValueError, match="not all there"):
        dequantize(codes, 1150, torch.empty(3, device=device), backend)

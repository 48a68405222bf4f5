from dataclasses import replace

import pytest
import torch

from adazeta.ops.grouped_matmul import grouped_matmul
from adazeta.ops.matmul import Matmul
from adazeta.ops.quantized_matmul import CodedWeight, DequantizingMatmul
from adazeta.ops.selfcheck import relative_error
from tests.ops.test_dequantize import quantized
from tests.ops.test_integer_matmul import each_way, kernels

COUNTS = [0, 67, 1, 0, 5, 2, 0]  # of each expert's rows


def problem(kinds, transposed, device="cpu"):
    pairs = [quantized(kind, (len(COUNTS) * 9, 256), device, i) for i, kind in enumerate(kinds)]
    weights = torch.cat([weight.float().view(len(COUNTS), 9, 256) for _, weight in pairs], 1)
    weights = weights if transposed else weights.mT
    x, ends = torch.randn(sum(COUNTS), weights.shape[1]), torch.tensor(COUNTS).cumsum(0).int()
    expected = torch.cat([rows @ own for rows, own in zip(x.split(COUNTS), weights, strict=True)])
    return (x.to(device), [codes for codes, _ in pairs], ends.to(device), transposed), expected


@each_way
@pytest.mark.parametrize("kinds", [("Q4_K", "BF16"), ("table4",)], ids="+".join)
def test_each_experts_rows_get_its_own_matrix(kinds, transposed, backend, device):
    arguments, expected = problem(kinds, transposed, device)
    assert relative_error(grouped_matmul(*arguments, backend=backend), expected) < 1e-5


@each_way
@pytest.mark.skipif(not kernels(), reason="this processor has no integer kernel")
def test_in_integers_it_does_not_depend_on_the_threads(transposed, request):
    arguments, expected = problem(["IQ3_S", "int8"], transposed)
    request.addfinalizer(lambda threads=torch.get_num_threads(): torch.set_num_threads(threads))  # noqa: B008
    found = []
    for threads in 1, 2, 3:  # with three, the experts are too few to be shared out
        torch.set_num_threads(threads)
        found.append(grouped_matmul(*arguments, integers=True))
    assert relative_error(found[0], expected) < 0.02
    assert found[0].equal(found[1])
    assert found[0].equal(found[2])


def test_few_rows_by_weights_that_are_stored_in_another_order(backend, device):
    (codes, weight), order, columns = (
        quantized("Q4_K", (9, 256), device),
        *map(torch.randperm, (9, 256)),
    )
    stored = CodedWeight(replace(codes, order=order.to(device)), columns.to(device))
    matmul, x = DequantizingMatmul([stored], Matmul, torch.float32, backend), torch.randn(3, 256)
    found = matmul.unpacking(x.to(device), torch.empty(3, 9, device=device))
    assert relative_error(found, x @ weight.float()[order][:, columns].T) < 1e-5

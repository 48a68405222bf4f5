from dataclasses import replace

import pytest
import torch

from adazeta.kernels.layout import RUN_BYTES
from adazeta.ops import native
from adazeta.ops.integer_matmul import decoding_reference, integer_matmul, integer_matmul_reference
from tests.ops.test_dequantize import quantized, width_for


def kernels():
    """Each build with each number of bits that it has here. Only x86 has 7."""
    try:
        builds = [native.CpuKernels(build) for build in native.runnable_builds()]
    except native.Unavailable:
        return []
    return [
        pytest.param(build, bits, id=f"{build.build}-{bits}")
        for build in builds
        for bits in range(7 + (build.build == "portable"), build.integer_bits + 1)
    ]


each_kernel = pytest.mark.parametrize(("build", "bits"), kernels())
each_way = pytest.mark.parametrize("transposed", [False, True])


def error(found, expected):
    return float((found.float() - expected).norm() / expected.norm())


def problem(kinds, width, rows, transposed):
    pairs = [quantized(kind, (70 + 131 * i, width), seed=i) for i, kind in enumerate(kinds)]
    weights = torch.cat([weight.float() for _, weight in pairs])
    weights = weights if transposed else weights.T
    return [codes for codes, _ in pairs], weights, torch.randn(rows, len(weights))


def product(build, bits, x, matrices, columns, transposed):
    out = torch.full((len(x), columns), torch.nan, dtype=x.dtype)
    build.integer_matmul(x, matrices, out, transposed, bits)
    return out


@each_kernel
@each_way
@pytest.mark.parametrize("kind", RUN_BYTES)
def test_it_is_the_reference_and_near_the_exact_product(kind, transposed, build, bits):
    matrices, weights, x = problem([kind] * 2, width_for(kind), 55, transposed)
    x[::3, 5], x[7, 260] = 300.0, -4000.0
    found = product(build, bits, x, matrices, weights.shape[1], transposed)
    expected = torch.empty_like(found)
    integer_matmul_reference(x, matrices, expected, transposed, bits)
    assert error(found, expected) < 1e-5
    assert error(found[1::3], x[1::3] @ weights) < (0.012 if bits == 8 else 0.02)


@each_kernel
@pytest.mark.parametrize("kind", RUN_BYTES)
def test_decoding_is_the_reference_whatever_the_other_rows(kind, build, bits):
    matrices, weights, x = problem([kind] * 2, width_for(kind) * 3, 5, False)
    matrices[0] = replace(matrices[0], order=torch.arange(70).flip(0))
    x[0, 5], x[3, 7] = 300.0, torch.nan
    found, expected, alone = torch.empty(3, 5, weights.shape[1])
    build.integer_matmul(x, matrices, found, False, bits, True)
    build.integer_matmul(x[4:], matrices, alone[4:], False, bits, True)
    decoding_reference(x, matrices, expected, bits)
    assert error(found[:3], expected[:3]) < 1e-5
    assert error(found[1:3, 70:], x[1:3] @ weights[:, 70:]) < 0.012
    assert found[3].isnan().all()
    assert found[4].equal(alone[4])


@each_kernel
@each_way
def test_a_row_depends_on_no_other_nor_on_the_threads(transposed, build, bits):
    matrices, weights, x = problem(["Q4_K", "Q8_0", "Q6_K"], 512, 1100, transposed)
    matrices[0] = replace(matrices[0], order=torch.arange(70).flip(0))
    x, threads = x.bfloat16(), torch.get_num_threads()
    x[0, 3], x[1, 9], x[2] = torch.inf, torch.nan, 0
    arguments = matrices, weights.shape[1], transposed
    torch.set_num_threads(3)
    together = product(build, bits, x, *arguments)
    torch.set_num_threads(threads)
    assert not together[:2].isfinite().any()
    assert not together[2].any()
    assert together[1093:].equal(product(build, bits, x[1093:], *arguments))


@each_kernel
def test_an_outlier_does_not_drown_the_other_channels(build, bits):
    codes, weights = quantized("int8", (64, 256))
    codes.data[:, 7], weights[:, 7] = 0, 0  # so that all of the result is the others'
    x = torch.randn(9, 256)
    x[:, 7] = 1000
    assert error(product(build, bits, x, [codes], 64, False), x @ weights.T) < 0.02


@pytest.mark.skipif(not kernels(), reason="this processor has no integer kernel")
def test_rows_of_another_width_are_refused():
    codes, _ = quantized("Q8_0", (8, 64))
    with pytest.raises(ValueError, match="Expected rows of 64 and 8"):
        integer_matmul(torch.ones(2, 32), [codes], torch.empty(2, 8), False)

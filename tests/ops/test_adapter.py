import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from adazeta import FusedTTAdapter
from adazeta.kernels.layout import AdapterWeights, Rows, TensorTable
from adazeta.ops.adapter import adapt_lanes, adapter, tt_adapter
from adazeta.ops.contraction import core_shapes, dense_weight, split_width
from adazeta.ops.selfcheck import TOLERANCE, relative_error


def strong_tensors(width, bottleneck=64, rank=5):
    """An adapter whose product of cores matters as much as its input and its biases."""
    layer = FusedTTAdapter(width, bottleneck, rank)
    for linear in (layer.down, layer.up):
        weight = dense_weight(list(linear.cores), linear.in_features, linear.out_features)
        linear.cores[0].div_(weight.square().mean().sqrt() * linear.in_features**0.5)
    return layer.tensors()


def oracle(x, tensors):
    return tt_adapter(x.double(), tensors, groups=1)


@pytest.mark.parametrize(
    ("shape", "modes"),
    [
        ((768, 64), [8, 8, 12, 4, 4, 4]),
        ((4096, 64), [16, 16, 16, 4, 4, 4]),
        ((64, 768), [4, 4, 4, 12, 8, 8]),
        ((64, 4096), [4, 4, 4, 16, 16, 16]),
        ((768, 8), [8, 8, 12, 2, 2, 2]),
        ((8, 768), [2, 2, 2, 12, 8, 8]),
        ((8, 4096), [2, 2, 2, 16, 16, 16]),
    ],
)
def test_shapes_are_the_papers(shape, modes):
    assert [k for _, k, _ in core_shapes(*shape, rank=5)] == modes


@given(st.integers(1, 30_000))
def test_any_width_splits_into_small_modes(width):
    modes = split_width(width)
    assert width <= math.prod(modes) <= 1.2 * width + 2
    assert modes[2] <= 4 * modes[0]


@pytest.mark.parametrize("groups", [1, 2, 3, 4])
def test_every_contraction_is_the_definition(groups):
    cores = [torch.randn(shape, dtype=torch.float64) for shape in core_shapes(23, 12, 3)]
    expected = torch.einsum("xia,ajb,bkc,cld,dme,eny->ijklmn", *cores).reshape(-1, 12)[:23]
    torch.testing.assert_close(dense_weight(cores, 23, 12, groups), expected)


@pytest.mark.parametrize(
    ("width", "bottleneck", "rank", "dtype"),
    [
        (768, 64, 5, torch.float32),
        (576, 8, 8, torch.bfloat16),
        (769, 64, 16, torch.float16),
        (3072, 8, 5, torch.float32),
        (61, 7, 3, torch.float32),
        (1, 1, 1, torch.float32),
    ],
)
def test_a_backend_gives_the_sequential_contraction(
    width, bottleneck, rank, dtype, backend, device
):
    tensors, x = strong_tensors(width, bottleneck, rank), torch.randn(3, 5, width).to(dtype)
    weights = AdapterWeights([tensor.to(device) for tensor in tensors])
    y = adapter(x.to(device), weights, backend)
    assert (y.shape, y.dtype) == (x.shape, dtype)
    assert relative_error(y, oracle(x, tensors).to(dtype)) < TOLERANCE[dtype] / 4


@given(st.integers(1, 300), st.integers(1, 70), st.integers(1, 18), st.integers(1, 400))
def test_native_takes_any_size(width, bottleneck, rank, rows):
    torch.manual_seed(0)
    tensors, x = strong_tensors(width, bottleneck, rank), torch.randn(rows, width)
    y = adapter(x, AdapterWeights(tensors), "native")
    assert relative_error(y, oracle(x, tensors)) < TOLERANCE[torch.float32]


def test_lanes_keep_the_difference_of_the_two_signs(backend, device):
    table = TensorTable(strong_tensors(60, 8), range(14))
    w = torch.cat([tensor.flatten() for tensor in table.tensors])
    flat = w + 1e-3 * torch.tensor([[1.0], [-1.0]]) * torch.randn_like(w)
    x, out = torch.randn(19, 60), torch.full((2, 19, 60), torch.nan, device=device)
    lanes = AdapterWeights(table.views(flat.to(device)), lanes=2)
    adapt_lanes(Rows(x.repeat(2, 1).to(device)), lanes, out, False, backend)
    plus, minus = (oracle(x, table.views(lane)) for lane in flat)
    assert relative_error(out[0], plus) < TOLERANCE[torch.float32]
    assert relative_error(out[0] - out[1], plus - minus) < 1e-3


def test_strided_empty_and_nan_inputs(backend, device):
    tensors = strong_tensors(20, 8)
    weights = AdapterWeights([tensor.to(device) for tensor in tensors])
    for x in (torch.randn(20, 7).t(), torch.randn(3, 40)[:, ::2], torch.randn(20).expand(2, 20)):
        assert relative_error(adapter(x.to(device), weights, backend), oracle(x, tensors)) < 1e-5
    assert adapter(torch.empty(2, 0, 20, device=device), weights, backend).shape == (2, 0, 20)
    x = torch.randn(3, 20, device=device)
    x[1, 4] = torch.nan
    assert adapter(x, weights, backend).isnan().sum(-1).tolist() == [0, 20, 0]


def test_an_output_that_gets_huge_pages():
    tensors, x = strong_tensors(512, 8), torch.randn(4, 512)
    found = adapter(x.repeat(4097, 1), AdapterWeights(tensors))  # just over 32 MiB
    assert relative_error(found, oracle(x, tensors).repeat(4097, 1)) < 1e-5


def test_cores_that_do_not_chain_are_refused():
    tensors = FusedTTAdapter(20).tensors()
    tensors[2] = torch.zeros(4, 5, 5)
    with pytest.raises(ValueError, match="not a TT adapter"):
        AdapterWeights(tensors)


def test_a_few_rows_are_spread_over_a_gpu_and_many_are_not_cut():
    lane_adapter = pytest.importorskip("adazeta.kernels.lane_adapter")
    assert lane_adapter.grid_and_span(4096, lanes=2, lane_rows=16) == ((1, 16, 2), 256)
    assert lane_adapter.grid_and_span(4096, lanes=2, lane_rows=4096) == ((256, 1, 2), 4096)

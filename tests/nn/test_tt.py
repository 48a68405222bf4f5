import copy
import pickle

import pytest
import torch

from adazeta import FusedTTAdapter
from adazeta.nn.tt import TTLinear
from adazeta.ops.contraction import dense_weight


def composed(layer, x):
    return x + layer.up(layer.down(x).relu())


def test_parameters_are_frozen_fp32_with_the_authors_start():
    layer = FusedTTAdapter(4096, rank=16)
    assert all(p.dtype == torch.float32 and not p.requires_grad for p in layer.parameters())
    assert [tuple(core.shape) for core in layer.up.cores][::5] == [(1, 4, 16), (16, 16, 1)]
    assert float(layer.down.cores[1].std()) == pytest.approx(4160 ** (-1 / 12) / 4, rel=0.05)
    assert float(layer.up.bias.abs().max()) == pytest.approx(1 / 64, rel=0.01)


def test_a_linear_layer_is_its_matrix():
    layer, x = TTLinear(13, 7, rank=3), torch.randn(2, 4, 13)
    torch.testing.assert_close(layer(x), x @ dense_weight(list(layer.cores), 13, 7) + layer.bias)


def test_a_graph_is_built_only_if_something_needs_a_gradient():
    layer, x = FusedTTAdapter(12, 8, 2).double(), torch.randn(3, 12, dtype=torch.float64)
    assert layer(x).grad_fn is None
    assert torch.autograd.gradcheck(layer, x.clone().requires_grad_())
    layer.up.cores[0].requires_grad_()
    layer(x).sum().backward()
    assert layer.up.cores[0].grad.any()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_cast_to_16_bits_keeps_the_weights(dtype):
    layer, x = FusedTTAdapter(40), torch.randn(3, 40).to(dtype)
    expected = layer(x)
    assert {p.dtype for p in layer.to(dtype).parameters()} == {torch.float32}
    assert torch.equal(layer(x), expected)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_runs_on_its_own_weights(clone):
    layer, x = FusedTTAdapter(40), torch.randn(3, 40)
    expected = layer(x)
    twin = clone(layer)
    layer.up.bias.add_(1)
    assert torch.equal(twin(x), expected)
    torch.testing.assert_close(layer(x), expected + 1)


def test_replaced_weights_are_noticed():
    layer, x = FusedTTAdapter(40), torch.randn(3, 40)
    layer(x)
    layer.down.cores[1].data = torch.randn_like(layer.down.cores[1])
    layer.up.bias = torch.nn.Parameter(torch.ones(40), requires_grad=False)
    torch.testing.assert_close(layer(x), composed(layer, x))
    layer.load_state_dict(FusedTTAdapter(40).state_dict(), assign=True)
    torch.testing.assert_close(layer(x), composed(layer, x))


def test_it_compiles_into_one_graph():
    model = torch.nn.Sequential(FusedTTAdapter(40), torch.nn.Tanh())
    compiled = torch.compile(model, fullgraph=True)
    for rows in (3, 5):
        x = torch.randn(rows, 40)
        model[0].up.bias.add_(0.5)
        torch.testing.assert_close(compiled(x), model(x))


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: FusedTTAdapter(0), ValueError, "hidden_size"),
        (lambda: FusedTTAdapter(8, rank=2.5), ValueError, "rank"),
        (lambda: FusedTTAdapter(8)(torch.ones(2, 9)), ValueError, "width 8"),
        (lambda: FusedTTAdapter(8)(torch.ones(8, dtype=torch.long)), TypeError, "floating"),
        (lambda: FusedTTAdapter(8)(torch.ones(8, device="meta")), ValueError, "on meta"),
    ],
)
def test_bad_input_names_its_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call()

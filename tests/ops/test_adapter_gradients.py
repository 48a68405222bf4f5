import pytest
import torch

from adazeta import FusedTTAdapter
from adazeta.ops.adapter import tt_adapter
from adazeta.ops.selfcheck import TOLERANCE, relative_error


@pytest.mark.parametrize(("dtype", "rank"), [(torch.float32, 5), (torch.bfloat16, 3)])
def test_they_are_autograds_and_only_the_input_is_kept(dtype, rank, backend, device):
    layer = FusedTTAdapter(67, 12, rank, backend=backend).to(device).requires_grad_()
    x, grad = torch.randn(2, 3, 7, 67, device=device).to(dtype)
    inputs, kept = [x.requires_grad_(), *layer.tensors()], []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
        found = torch.autograd.grad(layer(x), inputs, grad, retain_graph=True)
    exact = [each.detach().double().requires_grad_() for each in inputs]
    expected = torch.autograd.grad(tt_adapter(exact[0], exact[1:], 1), exact, grad.double())
    assert relative_error(found[0], expected[0]) < TOLERANCE[dtype]
    for ours, theirs in zip(found[1:], expected[1:], strict=True):
        assert relative_error(ours, theirs) < 1e-4
    assert sum(tensor.numel() >= x.numel() for tensor in kept) == 1


def test_second_derivatives_and_function_transforms_still_work():
    layer, x = FusedTTAdapter(12, 4).requires_grad_(), torch.randn(3, 12, requires_grad=True)

    def penalty_gradient(function):
        (slope,) = torch.autograd.grad(function(x).square().sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), layer.up.cores[0])

    def reference(x):
        return tt_adapter(x, layer.tensors())

    torch.testing.assert_close(penalty_gradient(layer), penalty_gradient(reference))
    torch.testing.assert_close(torch.func.jacrev(layer)(x), torch.func.jacrev(reference)(x))

"""The default recipe's update, against torch's own Adam."""

import copy

import pytest
import torch

from adazeta import adapter_parameters, add_adapters
from adazeta.methods.lora import BETAS, default_config, lr_scales
from adazeta.optim.adam import MAX_GRAD_NORM, Adam
from adazeta.optim.zo import decay_groups
from tests.support import bits, tiny_model


def adapted():
    model = tiny_model()
    return add_adapters(model, default_config(model))


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


@pytest.mark.parametrize("size", [1e-3, 1.0])  # of a gradient's entries: clipped, or not
def test_it_is_adam_with_a_rate_for_each_tensor(size):
    model = adapted()
    tensors, rates = adapter_parameters(model), lr_scales(model)
    ours = Adam(tensors, 1e-2, 0.0, BETAS, rates)
    copies = [tensor.detach().clone().requires_grad_() for tensor in tensors]
    groups = [{"params": [t], "lr": 1e-2 * rate} for t, rate in zip(copies, rates, strict=True)]
    theirs = torch.optim.Adam(groups, betas=BETAS)
    for _ in range(5):
        for tensor in copies:
            tensor.grad = size * torch.randn_like(tensor)
        ours.apply(flat(tensor.grad for tensor in copies), 1.0)
        torch.nn.utils.clip_grad_norm_(copies, MAX_GRAD_NORM)
        theirs.step()
    torch.testing.assert_close(flat(tensors), flat(copies))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_gradient_that_is_not_finite_changes_neither_weights_nor_moments(bad):
    model = adapted()
    optimizer = Adam(tensors := adapter_parameters(model), 1e-2, 0.1)
    gradient = torch.randn_like(flat(tensors))
    optimizer.apply(gradient.clone(), 1.0)
    before, moments = bits(tensors), copy.deepcopy(optimizer.state_dict()["moments"])
    gradient[3] = bad
    assert optimizer.apply(gradient, 1.0).isnan()
    assert bits(tensors) == before
    torch.testing.assert_close(optimizer.state_dict()["moments"], moments, atol=0, rtol=0)


def test_with_its_defaults_it_is_torchs_adamw_with_no_decay_on_biases():
    tensors = [torch.randn(3), torch.randn(4, 3)]
    copies = [tensor.clone().requires_grad_() for tensor in tensors]
    ours, theirs = Adam(tensors, 1e-2, 0.1), torch.optim.AdamW(decay_groups(copies, 0.1), 1e-2)
    for _ in range(5):
        for tensor in copies:
            tensor.grad = 0.1 * torch.randn_like(tensor)
        ours.apply(flat(tensor.grad for tensor in copies))
        theirs.step()
    torch.testing.assert_close(flat(tensors), flat(copies))

"""The check of a GPU kernel on its first real call."""

import torch

from adazeta.kernels.layout import LowRank, Rows
from adazeta.ops.backend import reference
from adazeta.ops.variants import checking_variants


def call(kernel, trusted):
    warnings, out = [], Rows(torch.ones(3, 8))
    new = [LowRank(torch.randn(2, 8), torch.zeros(8, 2), 1.0)]
    checking_variants("lora", kernel, trusted, warnings.append)(
        Rows(torch.randn(3, 8)), new, out, False
    )
    assert torch.equal(out.data, torch.ones(3, 8))
    return warnings


def test_a_new_lora_does_not_hide_a_kernel_that_adds_nothing():
    assert not call(reference("lora"), reference("lora"))
    assert "differs from the reference" in call(lambda *_: None, reference("lora"))[0]


def test_the_reference_runs_without_a_callers_tf32(request):
    settings, seen = torch.backends.cuda.matmul, []
    settings.allow_tf32 = True
    request.addfinalizer(lambda: setattr(settings, "allow_tf32", False))
    call(lambda *_: None, lambda *_: seen.append(settings.allow_tf32))
    assert (seen, settings.allow_tf32) == ([False], True)

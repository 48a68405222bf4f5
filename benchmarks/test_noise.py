"""The noise kernel against a loop of torch.randn."""

import pytest
import torch

from adazeta import FusedTTAdapter
from adazeta.kernels.layout import Draw, TensorTable
from adazeta.ops.noise import noise

EPS = 1e-3


@pytest.mark.parametrize("weights", ["100M weights", "60 adapters"])
def test_against_randn(weights, device, race, figure):
    if weights == "100M weights":  # in tensors that the allocator reuses, which favours randn
        tensors = [torch.zeros(1_000_000, device=device) for _ in range(100)]
    else:
        tensors = [t.zero_() for _ in range(60) for t in FusedTTAdapter(576).to(device).tensors()]
    table, step = TensorTable(tensors, range(len(tensors))), torch.tensor([[EPS]])
    twin = TensorTable([torch.zeros(tensors[0].shape)], [0])
    noise(table, step, Draw(1, 2))
    noise(twin, step, Draw(1, 2), backend="reference")
    assert torch.equal(tensors[0].cpu(), twin.tensors[0])

    def loop():
        for tensor in tensors:
            tensor.add_(torch.randn_like(tensor), alpha=EPS)

    times = race(lambda: noise(table, step, Draw(1, 2)), {"randn": loop}, rounds=7)
    label = f"perturbing {weights}, speed-up over torch.randn and add"
    least = 4 if weights == "100M weights" else None
    is_narrow = device.type == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX2"
    reason = is_narrow and "AVX2 has half the lanes, and torch's own generator is tuned for it"
    ratio, detail = times.ratio("randn", "ours"), times.text("ours", "randn")
    figure(label, ratio, "x", detail, least, known_miss=reason)

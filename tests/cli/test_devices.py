"""What depends on the device, as far as can be tested without one."""

import torch

from adazeta.models.budget import Budget
from adazeta.runtime import hardware
from tests.support import tiny_model


def test_a_gpus_budget_follows_its_free_memory(monkeypatch):
    config, gpu = tiny_model().config, torch.device("cuda")
    for free, cache in ((66 << 30, 16 << 30), (100 << 20, Budget.default(config, gpu).cache_bytes)):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device, free=free: (free, 80 << 30))
        assert Budget.beside_weights(config, gpu).cache_bytes == cache


def test_auto_picks_mps_where_there_is_no_cuda(monkeypatch):
    asked, zeros = [], torch.zeros
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch, "zeros", lambda size, device: asked.append(device) or zeros(size))
    hardware.pick_device("auto")
    assert asked == ["mps"]

"""What depends on the device, as far as can be tested without one."""

import torch

from adazeta.cli import doctor
from adazeta.models.budget import Budget
from adazeta.ops.backend import OPS
from adazeta.runtime import hardware
from tests.support import tiny_model


def test_the_benchmark_checks_and_times_every_kernel_and_both_steps(monkeypatch, capsys):
    for name, value in (("_SECONDS", 0), ("_ROWS", 2), ("_LENGTH", 4)):
        monkeypatch.setattr(doctor, name, value)
    monkeypatch.setitem(doctor._WIDTHS, "cpu", 128)
    assert doctor.benchmark(torch.device("cpu"))
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[-len(OPS) - 2 :]]
    assert [row[0][2:] for row in rows] == [*OPS, "paper step", "default step"]
    assert all(float(row[3]) > 0 for row in rows)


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

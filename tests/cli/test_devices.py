"""What depends on the device, as far as can be tested without one."""

import pytest
import torch

from adazeta.models.budget import Budget, Costs
from adazeta.settings import ModelSettings
from adazeta.workflows import devices
from benchmarks.gguf_files import Kind
from tests.models.test_gguf import model_of, write_gguf
from tests.pretend import PretendDevice
from tests.support import tiny_model


def test_a_gpus_budget_follows_its_free_memory(monkeypatch):
    config, gpu = tiny_model().config, torch.device("cuda")
    for free, cache in ((50 << 30, 32 << 30), (100 << 20, Budget.default(config, gpu).cache_bytes)):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device, free=free: (free, 80 << 30))
        assert Budget.beside_weights(config, gpu).cache_bytes == cache


@pytest.mark.parametrize("faster", ["cpu", "mps"])
def test_a_mac_gets_the_faster_device_but_for_quantized_weights(
    faster, llama, tmp_path, monkeypatch
):
    monkeypatch.setenv("ADAZETA_CACHE", str(tmp_path))
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_steps_a_second", lambda _, device: 1 + (device.type == faster))
    write_gguf(file := tmp_path / "llama.gguf", model_of("llama"), Kind.Q4_0)

    def chosen(model, **flags):
        return devices.with_device(ModelSettings(model=model, **flags)).device

    assert chosen(llama) == {"cpu": "auto", "mps": "mps"}[faster]
    assert chosen(file) == chosen(llama, quantize="int8") == "auto"
    assert chosen(llama, device="cpu") == "cpu"


def test_both_devices_are_timed_and_a_gpu_that_fails_is_passed_over():
    costs, state = Costs.of(tiny_model().config), torch.get_rng_state()
    assert (devices._rates(costs)["mps"] > 0) == torch.backends.mps.is_available()
    with PretendDevice():
        assert all(rate > 0 for rate in devices._rates(costs).values())
    assert torch.get_rng_state().equal(state)

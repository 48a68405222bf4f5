"""A model that is larger than its memory."""

import contextlib
import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import transformers

from adazeta import finetune
from adazeta.errors import InputError
from adazeta.models import estimates
from adazeta.models.budget import Budget
from adazeta.models.streaming import streamer_of
from adazeta.runtime import memory
from benchmarks.gguf_files import Kind
from tests.models.test_gguf import IDS, loaded, model_of, write_gguf
from tests.pretend import PretendDevice
from tests.support import read_log, tiny_tokenizer

CPU = torch.device("cpu")


def stream(monkeypatch, count):
    monkeypatch.setattr(
        estimates, "plan", lambda need, _: estimates.Placement(None, need.dtype, count)
    )


def saved(form, family, folder, **sizes):
    model = model_of(family, num_hidden_layers=5, **sizes)
    if form == "gguf":
        return str(write_gguf(folder / "tiny.gguf", model, Kind.Q8_0))
    model.save_pretrained(folder / "model")
    tiny_tokenizer().save_pretrained(folder / "model")
    return str(folder / "model")


def history(folder):
    return [line.get("loss") or line["metrics"] for line in read_log(folder)]


@pytest.mark.parametrize("device", ["cpu", "mps"])
@pytest.mark.parametrize(
    ("form", "family", "flags"),
    [
        ("folder", "llama", {}),
        ("folder", "llama", {"recipe": "paper"}),
        ("folder", "llama", {"quantize": "int8", "method": "lora"}),
        ("folder", "gpt2", {}),
        ("gguf", "llama", {}),
        ("gguf", "mixtral", {"dtype": "bfloat16"}),
    ],
)
def test_streaming_changes_no_loss(form, family, flags, device, data, tmp_path, monkeypatch):
    """mps is a pretended GPU, whose buffers hold the wrong weights for any block not fetched."""
    model = saved(form, family, tmp_path)
    options = {"train": data, "validation": data, "steps": 2, "device": device, **flags}
    options |= {"labels": "negative=no,positive=yes"}
    for count in 0, 4:
        stream(monkeypatch, count)
        with PretendDevice() if device == "mps" else contextlib.nullcontext():
            result = finetune(model, tmp_path / str(count), **options)
        assert result["engine"].startswith("lanes")
    assert history(tmp_path / "4") == history(tmp_path / "0")
    records = ((tmp_path / name / "adazeta.json").read_text() for name in "04")
    assert len(set(records)) == 1


def resident_bytes(path):
    mappings = re.findall(
        rf"{re.escape(path)}.*?Rss: +(\d+)", Path("/proc/self/smaps").read_text(), re.S
    )
    return 1024 * sum(map(int, mappings))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems evict pages by themselves")
@pytest.mark.parametrize("form", ["folder", "gguf"])
def test_a_streamed_block_leaves_memory(form, tmp_path, monkeypatch):
    path = saved(form, "llama", tmp_path, intermediate_size=1 << 15)
    stream(monkeypatch, 5)
    model = loaded(path)
    held = []
    for block in model.model.layers:
        block.register_forward_hook(lambda *_: held.append(resident_bytes(path)))
    model(IDS)
    block_bytes = sum(tensor.nbytes for tensor in streamer_of(model).weights[0])
    assert 0.9 * block_bytes < min(held) <= max(held) < 3 * block_bytes
    assert resident_bytes(path) < block_bytes


@pytest.fixture
def need(monkeypatch):
    monkeypatch.setattr(estimates, "resident_memory", lambda: 400 << 20)
    with torch.device("meta"):
        model = transformers.LlamaForCausalLM(transformers.LlamaConfig())
    probing = estimates.Workload.training("mezo-lora", None, None)
    parts = model, torch.bfloat16, None, None, CPU, 50, True, torch.bfloat16
    return estimates.Need(*parts, workload=probing)


def test_as_few_blocks_are_streamed_as_will_do_and_passes_stay_large(need):
    plans = [estimates.plan(need, int(limit * 1e9)) for limit in (20, 12, 6, 3.1)]
    counts = [plan.streamed for plan in plans]
    assert counts == sorted(set(counts))
    assert (counts[0], counts[-1]) == (0, 32)
    assert {plan.budget.tokens for plan in plans} == {
        Budget.default(need.skeleton.config, CPU).tokens
    }
    with pytest.raises(InputError, match=r"0\.81 GB of weights"):
        estimates.plan(need, 10**9)


def test_weights_are_streamed_in_the_type_of_their_file(need):
    named = replace(need, dtype=torch.float32)
    assert estimates.plan(replace(named, may_change_dtype=True), 6 * 10**9).dtype == torch.bfloat16
    with pytest.raises(InputError, match="--dtype bfloat16"):
        estimates.plan(named, 6 * 10**9)


def test_with_no_limit_given_it_is_what_is_free(need, monkeypatch, caplog):
    for free, is_streamed in (30e9, False), (8e9, True), (1e9, True):
        monkeypatch.setattr(estimates, "usable_memory", lambda _, free=free: int(free))
        plan = estimates.plan(need, None)
        assert (bool(plan.streamed), plan.budget is not None) == (is_streamed, is_streamed)
    assert caplog.text.count("This needs about") == 1


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/pod/own",
            {"pod/memory.max": "3000000", "pod/memory.stat": "anon 1000000\nfile 900000"}
            | {
                "pod/own/memory.max": "max",
                "pod/cpu.max": "max 1000",
                "pod/own/cpu.max": "900 1000",
            },
        ),
        (
            "4:memory:/elsewhere\n3:cpu,cpuacct:/elsewhere",
            {"memory/memory.limit_in_bytes": "3000000", "memory/memory.stat": "total_rss 1000000"}
            | {"cpu/cpu.cfs_quota_us": "1000", "cpu/cpu.cfs_period_us": "1000"},
        ),
    ],
)
def test_a_containers_limits_count(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIPS", tmp_path / "membership")
    monkeypatch.setattr(memory, "resident_memory", lambda: 500)
    assert memory.usable_memory(CPU) == 2_000_500
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    monkeypatch.setattr(torch, "set_num_threads", (chosen := []).append)
    memory.keep_to_processor_limit()
    assert chosen == [1]

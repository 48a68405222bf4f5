"""What a step would cost on a GPU, as far as can be counted without one."""

import collections
import contextlib
from functools import partial
from unittest import mock

import pytest
import torch
import transformers
from torch.utils._python_dispatch import TorchDispatchMode

from adazeta import ZOOptimizer, adapter_parameters, add_adapters
from adazeta.data.example import Example
from adazeta.engine.open import open_engine
from adazeta.methods.losses import RowLoss
from adazeta.models.budget import Budget
from adazeta.models.loading import Loaded
from adazeta.ops import backend, native
from benchmarks import workloads
from tests.support import tiny_tokenizer

EXAMPLES = [Example(range(3, 9), [[1], [2]])] * 16
PACKED = 6 + 16  # about how many tokens they come to, as their prompts are alike
MATMULS = {"mm", "bmm", "addmm", "addmm_", "baddbmm_"}
LAUNCHES = {"attention_backward": 4, "lora_backward": 2}  # of the Triton kernels; others take one


class Launches(TorchDispatchMode):
    """Counts torch's calls that compute something: an upper bound, as some stay on the host."""

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if not func.is_view and "empty" not in name and name != "_unsafe_view":
            self.counts["matmul" if name in MATMULS else "other"] += 1
        return func(*args, **(kwargs or {}))


@pytest.fixture
def launches(monkeypatch):
    """It counts the fused kernels too."""
    counter = Launches()

    def counted(op, kernel):
        return lambda *args: counter.counts.update({op: LAUNCHES.get(op, 1)}) or kernel(*args)

    for op in backend.OPS:
        monkeypatch.setattr(native.CpuKernels, op, counted(op, getattr(native.CpuKernels, op)))
    monkeypatch.setattr("adazeta.engine.lanes.graphs", mock.Mock())  # so that weights are joined
    backend.resolve.cache_clear()
    yield counter
    backend.resolve.cache_clear()


def count(launches, step):
    step()
    launches.counts.clear()
    with launches:
        step()
    return launches.counts.copy()


def llama(blocks):
    sizes = {"hidden_size": 64, "intermediate_size": 96, "num_attention_heads": 2, "vocab_size": 99}
    config = transformers.LlamaConfig(num_hidden_layers=blocks, **sizes)
    return transformers.LlamaForCausalLM(config).bfloat16()


def test_the_papers_step(launches, figure):
    model, found = add_adapters(llama(32)), {}
    budget = Budget.default(model.config, torch.device("cuda"))
    with open_engine(model, matmul="torch", budget=budget) as engine:  # paired, as on a GPU
        for queries in (1, 20):
            optimizer = ZOOptimizer(adapter_parameters(model), queries=queries)
            found[queries] = count(launches, partial(optimizer.step, engine.closure(EXAMPLES)))
    assert found[1] == found[20]
    assert torch.isfinite(optimizer.projected_grads).all()
    figure(
        "paper: launches in a step of 32 bf16 blocks, any Q", found[1].total(), "", dict(found[1])
    )


@pytest.mark.parametrize("memory", ["kept", "recomputed"])
def test_the_default_step(memory, launches, figure, monkeypatch):
    monkeypatch.setattr(RowLoss, "examples", lambda self, rows: rows)
    steps = {}
    for blocks in (16, 32):
        model = llama(blocks)
        budget = Budget.default(model.config, torch.device("cuda"))
        if memory == "recomputed":  # room for each block's input, and no more
            budget.cache_bytes = 3 * blocks * PACKED * 4 * model.config.hidden_size
        loaded = Loaded(model, tiny_tokenizer(), "causal", 2048, budget)
        with contextlib.ExitStack() as stack:
            learner = workloads.learner(stack, loaded, "sst2", "torch", layers="all")
            steps[blocks] = count(launches, partial(learner.step, EXAMPLES, 1, 1.0))
            assert all(tensor.any() for tensor in learner.trained)
    label = f"default: launches in a step of 32 adapted bf16 blocks, {memory}"
    figure(label, steps[32].total(), "", dict(steps[32]))
    each = (steps[32].total() - steps[16].total()) / 16
    reason = "its forward pass is launched twice" if memory == "recomputed" else None
    figure(
        f"default: launches for a block, both ways, {memory}", each, "", most=40, known_miss=reason
    )

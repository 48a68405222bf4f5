"""What a step would cost on a GPU, as far as can be counted without one."""

import collections
import contextlib
from functools import partial

import pytest
import torch
import transformers
from torch.utils._python_dispatch import TorchDispatchMode

from adazeta import ZOOptimizer, adapter_parameters, add_adapters
from adazeta.data.example import Example
from adazeta.engine.open import open_engine
from adazeta.evaluation.objectives import LossObjective
from adazeta.models.budget import Budget
from adazeta.models.loading import Loaded
from adazeta.ops import backend, native
from benchmarks import workloads

EXAMPLES = [Example(range(3, 9), [[1], [2]])] * 16
MATMULS = {"mm", "bmm", "addmm", "baddbmm_"}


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
        return lambda *args: counter.counts.update([op]) or kernel(*args)

    for op in backend.OPS:
        monkeypatch.setattr(native.CpuKernels, op, counted(op, getattr(native.CpuKernels, op)))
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


def test_the_default_step(launches, figure, monkeypatch):
    monkeypatch.setattr(LossObjective, "examples", lambda self, rows: rows)
    monkeypatch.setattr(workloads, "Evaluator", lambda *args: None)
    steps, updates = {}, {}
    for blocks in (16, 32):
        model = llama(blocks)
        loaded = Loaded(model, None, "causal", 2048, Budget.default(model.config, model.device))
        with contextlib.ExitStack() as stack:
            learner = workloads.learner(stack, loaded, "sst2", "torch")
            steps[blocks] = count(launches, partial(learner.step, EXAMPLES, 1.0))
            assert any(lora.any() for lora in learner.trained[::2])
            sums = learner._measure(EXAMPLES, range(len(EXAMPLES)), None)
            updates[blocks] = count(launches, partial(learner.optimizer.update, sums, 1.0)).total()
    figure("default: launches in a step of 32 bf16 blocks", steps[32].total(), "", dict(steps[32]))
    per_block = (steps[32].total() - steps[16].total()) / 16
    figure("default: launches for each further block", per_block, "", most=20)
    growth = updates[32] - updates[16]
    figure("default: the update's launches for 16 more blocks", growth, "", updates[32], most=0)
    reason = "the update is small-matrix algebra in torch, and no kernel fuses it"
    label = "default: torch calls besides matmuls, views and fused kernels"
    figure(label, steps[32]["other"], "", most=200, known_miss=reason)

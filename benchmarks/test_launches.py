"""What a step would cost on a GPU, as far as can be counted without one."""

import collections

import torch
import transformers
from torch.utils._python_dispatch import TorchDispatchMode

from adazeta import ZOOptimizer, adapter_parameters, add_adapters
from adazeta.data.example import Example
from adazeta.engine.selection import open_engine
from adazeta.ops import backend, native


class Launches(TorchDispatchMode):
    """Counts torch's calls that compute something: an upper bound, as some stay on the host."""

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if not func.is_view and "empty" not in name and name != "_unsafe_view":
            self.counts["matmul" if name == "mm" else "other"] += 1
        return func(*args, **(kwargs or {}))


def test_launches_per_step(figure, monkeypatch):
    launches, found = Launches(), {}

    def counted(op, kernel):
        return lambda *args: launches.counts.update([op]) or kernel(*args)

    for op in backend.OPS:
        monkeypatch.setattr(native.CpuKernels, op, counted(op, getattr(native.CpuKernels, op)))
    backend.resolve.cache_clear()
    sizes = {"hidden_size": 64, "intermediate_size": 96, "num_attention_heads": 2, "vocab_size": 99}
    config = transformers.LlamaConfig(num_hidden_layers=32, **sizes)
    model = add_adapters(transformers.LlamaForCausalLM(config)).bfloat16()
    examples = [Example(range(3, 9), [[1], [2]])] * 16
    with open_engine(model, matmul="torch") as engine:  # paired bf16 matmuls, as on a GPU
        for queries in (1, 20):
            optimizer = ZOOptimizer(adapter_parameters(model), queries=queries)
            optimizer.step(engine.closure(examples))
            launches.counts.clear()
            with launches:
                optimizer.step(engine.closure(examples))
            found[queries] = launches.counts.copy()
    backend.resolve.cache_clear()
    assert found[1] == found[20]
    figure("launches in a step of 32 bf16 blocks, at any Q", found[1].total(), "", dict(found[1]))
    assert torch.isfinite(optimizer.projected_grads).all()

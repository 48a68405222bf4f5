"""The models and batches that steps are timed on."""

import contextlib
import ctypes
import itertools
import os
import time
from pathlib import Path

import pytest
import torch
import transformers

from adazeta import ZOOptimizer, add_adapters
from adazeta.data.readers.source import read_table
from adazeta.data.rows import builtin_task, for_head, rows_of
from adazeta.data.sampling import sample
from adazeta.data.splits import Split, Splits
from adazeta.data.task import Row
from adazeta.data.tokenize.encoder import Encoder
from adazeta.evaluation.evaluator import Evaluator
from adazeta.methods.method import Setup
from adazeta.methods.plan import resolve_plan
from adazeta.methods.registry import METHODS
from adazeta.methods.targets import AdapterFlags
from adazeta.models.loading import dtype_name, load_model
from adazeta.ops import matmul
from adazeta.ops.matmul import Matmul
from adazeta.settings import CommonSettings, TrainSettings
from benchmarks import assets

DATA = Path(os.environ.get("ADAZETA_DATA", Path(__file__).parents[2] / "shared" / "data"))


def loaded_smollm2(name, dtype):
    """Loaded in its type, not cast: a cast would round the rotary frequencies too."""
    return load_model(CommonSettings(model=name, dtype=dtype_name(dtype)))


def smollm2(name, dtype):
    """With the paper's adapters."""
    loaded = loaded_smollm2(name, dtype)
    torch.manual_seed(0)
    return add_adapters(loaded.model), loaded.tokenizer


def gguf_as(source, kind, folder):
    """The file in another of llama.cpp's types, such as F16."""
    import llama_cpp

    options, path = llama_cpp.llama_model_quantize_default_params(), folder / f"{kind}.gguf"
    options.ftype = getattr(llama_cpp, f"LLAMA_FTYPE_{'ALL' if kind == 'F32' else 'MOSTLY'}_{kind}")
    options.allow_requantize = True
    assert not llama_cpp.llama_model_quantize(bytes(source), bytes(path), ctypes.byref(options))
    return path


def llama_7b_blocks(dtype, device):
    """Random weights. The vocabulary is SmolLM2's, whose tokens the batch is in."""
    config = transformers.LlamaConfig(num_hidden_layers=4, vocab_size=49152)
    with device:
        return add_adapters(transformers.AutoModelForCausalLM.from_config(config, dtype=dtype))


def data_file(name):
    """The task's own rows if they are here, or else movie reviews of about their length."""
    path = DATA / name / "train.jsonl"
    if path.exists():
        return path
    folder = assets.mr(assets.timed_reviews()) if name == "sst2" else assets.long_rows()
    return folder / "train.jsonl"


def rows(name, path, seed=0, head="causal"):
    task = for_head(builtin_task(name), head, own_prompt=False)
    return sample(rows_of(task, read_table(str(path)))[0], 16, seed)


def examples(name, path, tokenizer, seed=0):
    head = "masked" if tokenizer.mask_token else "causal"
    encoder = Encoder(tokenizer, for_head(builtin_task(name), head, own_prompt=False), 2048)
    return list(map(encoder, rows(name, path, seed, head)))


def batch(name, tokenizer, seed=0):
    return examples(name, data_file(name), tokenizer, seed)


def learner(stack, loaded, name, matmul_name=None, **flags):
    """What takes the steps of `adazeta train --task name` with these flags."""
    settings = TrainSettings(model=loaded.model, output="unused", task=name, **flags)
    method = METHODS[settings.method_name]
    evaluator = Evaluator(loaded, Encoder.of(loaded, builtin_task(name)), None)
    train = Split(name, [Row(1, "A row.", evaluator.task.words or ["An answer."], 0)])
    splits, model = Splits(train, train, None, None, 1, 0, {}, []), loaded.model
    plan = resolve_plan(
        settings, method.defaults, evaluator.encoder, splits, model.config, model.device
    )
    flags = AdapterFlags.of(settings)
    return method.open(
        Setup.of(plan, flags, train, evaluator, settings.allows_integers, matmul_name), stack
    )


def frozen_matmuls(step, dtype, device, monkeypatch):
    """For the host's two fastest matmuls, a function that runs the step's matmuls alone."""
    calls = []

    def recording(kind, way):
        original = getattr(kind, way)

        def record(self, x, out):
            calls.append((self, way, *x.shape, out.shape[1]))
            return original(self, x, out)

        return record

    with monkeypatch.context() as patch:
        for kind, way in itertools.product(
            (Matmul, matmul.OneDnnMatmul), ("__call__", "transposed")
        ):
            patch.setattr(kind, way, recording(kind, way))
        step()
    rates = matmul.cpu_rates(dtype, "auto") if device.type == "cpu" else {"torch": 1}
    replays = {}
    for name in sorted(rates, key=rates.get)[-2:]:
        kind = matmul.MATMULS[name]
        made = {own: kind(own.unpack()) for own in {call[0] for call in calls}}
        size = max(rows * max(widths) for _, _, rows, *widths in calls)
        x, out = torch.randn(2, size, device=device).to(kind.operand_dtype(dtype))

        def replay(made=made, x=x, out=out):
            for own, way, rows, read, written in calls:
                operands = x[: rows * read].view(rows, -1), out[: rows * written].view(rows, -1)
                getattr(made[own], way)(*operands)

        replays[name] = replay
    return replays, sum(2 * rows * read * written for _, _, rows, read, written in calls)


@contextlib.contextmanager
def timing_matmuls():
    """Gives a list that gets the seconds and the FLOPs of each frozen matmul on a CPU."""
    calls = []

    def timing(original):
        def timed(self, x, out):
            start = time.perf_counter()
            result = original(self, x, out)
            calls.append((time.perf_counter() - start, 2 * x.numel() * out.shape[1]))
            return result

        return timed

    with pytest.MonkeyPatch.context() as patch:
        for way in ("__call__", "transposed"):
            patch.setattr(Matmul, way, timing(getattr(Matmul, way)))
        yield calls


def slow(*values):
    """A case that runs only with -m slow."""
    return pytest.param(*values, marks=pytest.mark.slow)


def projected_grads(engine, tensors, tokenizer, eps=1e-3, rows=4):
    """Twelve: three on each of four batches of SST-2, whose gradients differ greatly in size."""
    optimizer, found = ZOOptimizer(tensors, 0, eps, queries=3), []
    for seed in range(4):
        optimizer.step(engine.closure(batch("sst2", tokenizer, seed)[:rows]))
        found.append(optimizer.projected_grads)
    return torch.cat(found)

"""The default recipe's step, and --method lora's, against their rivals."""

import contextlib
import functools
import time

import pytest
import torch

from adazeta.diagnosis.usual import make_usual, usual_step
from adazeta.engine.engine import row_losses
from adazeta.engine.plain import PlainEngine
from adazeta.methods.method import awaited
from adazeta.models.loading import fast_dtype, load_model
from adazeta.settings import CommonSettings
from benchmarks import assets, workloads
from benchmarks.peft_lora import PeftLoRA
from benchmarks.workloads import slow

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16}
LR = 1e-7  # the update is part of the step, but the answers should stay comparable


@pytest.fixture
def load():
    return functools.partial(workloads.loaded_smollm2, assets.timed_model())


@pytest.fixture
def stack():
    with contextlib.ExitStack() as opened:
        yield opened


def stock_loss(model, examples):
    return float(row_losses(PlainEngine(model).scores(examples), examples).mean())


def test_against_the_usual_step_and_peft(load, stack, race, figure):
    rows = workloads.rows("sst2", workloads.data_file("sst2"))
    default = workloads.learner(stack, load(torch.float32), "sst2", lr=LR)
    examples = default.objective.examples(rows)
    usual = make_usual(workloads.smollm2(assets.timed_model(), torch.float32)[0])
    peft = PeftLoRA(load(torch.float32).model, LR)
    expected = stock_loss(peft.engine.model, examples)
    assert awaited(default.step(rows, 1, 1.0)).loss == pytest.approx(expected, abs=1e-4)
    rivals = {
        "the usual step": lambda: usual_step(usual, examples, LR),
        "peft's LoRA": lambda: peft.step(examples),
    }
    times = race(lambda: default.step(rows, 1, 1.0), rivals, rounds=2, warm=True)
    for name in rivals:
        label = f"default: step, fp32, speed-up over {name}"
        figure(label, times.ratio(name, "ours"), "x", times.text("ours", name), least=1)


@pytest.mark.parametrize("dtype", ["fp32", slow("bf16")])
@pytest.mark.parametrize(("task", "count", "rounds"), [("sst2", 16, 5), slow("multirc", 4, 2)])
def test_share_of_frozen_matmuls(
    task, count, rounds, dtype, load, stack, device, race, figure, monkeypatch
):
    rows, loaded = workloads.rows(task, workloads.data_file(task))[:count], load(DTYPES[dtype])
    expected = stock_loss(loaded.model, workloads.batch(task, loaded.tokenizer)[:1])
    default = workloads.learner(stack, loaded, task, lr=LR)
    tolerance = 1e-4 if dtype == "fp32" else 0.1  # stock bf16 rounds its logits to 0.06
    assert awaited(default.step(rows[:1], 1, 1.0)).loss == pytest.approx(expected, abs=tolerance)
    step = functools.partial(default.step, rows, 1, 1.0)
    replays, _ = workloads.frozen_matmuls(step, DTYPES[dtype], device, monkeypatch)
    times = race(step, replays, rounds, warm=True)
    best = min(replays, key=times.median)
    label = f"default: frozen matmuls' share of the step: SmolLM2, {task}, {dtype}"
    reason = "only the paper's step has had all that is not a matmul tuned"
    figure(label, times.ratio(best, "ours"), "%", times.text(best, "ours"), 0.8, known_miss=reason)


@pytest.mark.parametrize("quantize", [None, slow("int8")])
@pytest.mark.parametrize("size", ["135M", slow("360M"), slow("1.7B")])
def test_lora_against_peft(size, quantize, stack, race, figure):
    """On the same layers. peft has the host's faster type."""
    name = assets.timed_model() if size == "135M" else f"HuggingFaceTB/SmolLM2-{size}-Instruct"
    rows = workloads.rows("sst2", workloads.data_file("sst2"))
    loaded = load_model(CommonSettings(model=name, quantize=quantize))
    ours = workloads.learner(stack, loaded, "sst2", method="lora", lr=LR)
    examples = ours.objective.examples(rows)
    faster = fast_dtype(torch.float32, loaded.model.device, "auto")
    peft = PeftLoRA(workloads.loaded_smollm2(name, faster).model, LR)
    expected = stock_loss(peft.engine.model, examples)
    assert awaited(ours.step(rows, 1, 1.0)).loss == pytest.approx(expected, abs=0.1)
    times = race(
        lambda: ours.step(rows, 1, 1.0), {"peft": lambda: peft.step(examples)}, 3, warm=True
    )
    label = f"lora: speed-up over peft's step, {size}, {quantize or 'no flags'}"
    least = None if size == "135M" else 2.5 if quantize else 1.6
    figure(label, times.ratio("peft", "ours"), "x", times.text("ours", "peft"), least=least)


@pytest.mark.slow
def test_share_of_frozen_matmuls_on_1_7b(stack, figure):
    """As it is measured, and as it would be if the matmuls ran at 450 GFLOP/s a thread."""
    loaded = workloads.loaded_smollm2("HuggingFaceTB/SmolLM2-1.7B-Instruct", torch.bfloat16)
    rows, found = workloads.rows("sst2", workloads.data_file("sst2"))[:8], []
    default = workloads.learner(stack, loaded, "sst2", "torch", lr=LR)
    for _ in range(5):
        with workloads.timing_matmuls() as calls:
            start = time.perf_counter()
            default.step(rows, 1, 1.0)
            found.append((time.perf_counter() - start, *map(sum, zip(*calls, strict=True))))
    step, matmuls, flops = min(found)
    rate, rest = flops / matmuls / 1e9 / torch.get_num_threads(), step - matmuls
    label, at_450 = "default: frozen matmuls' share of the step, 1.7B", matmuls * rate / 450
    figure(label, matmuls / step, "%", f"{step:.2f} s a step, at {rate:.0f} GFLOP/s a thread")
    figure(f"{label}, calculated at 450 GFLOP/s", at_450 / (at_450 + rest), "%", least=0.85)

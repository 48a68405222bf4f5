"""The paper recipe's step: against the usual one, and against its own frozen matmuls."""

import functools

import pytest
import torch

from adazeta import ZOOptimizer, adapter_parameters
from adazeta.diagnosis.usual import make_usual, usual_loss, usual_step
from adazeta.engine.engine import row_losses
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from benchmarks import assets, workloads
from benchmarks.workloads import slow

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16}
LR = 1e-7  # the update is part of the step, but the answers should stay comparable


@pytest.fixture
def smollm2():
    return functools.partial(workloads.smollm2, assets.timed_model())


def loss_of(engine, examples):
    return float(row_losses(engine.scores(examples), examples).mean())


@pytest.mark.parametrize("compiles", [False, slow(True)], ids=["eager", "compiled"])
@pytest.mark.parametrize("dtype", ["fp32", slow("bf16")])
def test_against_the_usual_step(dtype, compiles, smollm2, race, figure):
    model, tokenizer = smollm2(DTYPES[dtype])
    usual = make_usual(smollm2(DTYPES[dtype])[0])
    if compiles:
        torch.compiler.reset()
        for block in usual.model.layers:
            block.compile()
    examples = workloads.batch("sst2", tokenizer)
    optimizer = ZOOptimizer(adapter_parameters(model), LR)
    plain = PlainEngine(smollm2(DTYPES[dtype])[0])
    plain_optimizer = ZOOptimizer(adapter_parameters(plain.model), LR)
    with open_engine(model) as engine:
        tolerance = 1e-4 if dtype == "fp32" else 0.05  # stock bf16 rounds its logits to 0.06
        expected = float(usual_loss(usual, examples))
        assert loss_of(engine, examples) == pytest.approx(expected, abs=tolerance)
        usual_name = "the usual step under torch.compile" if compiles else "the usual step"
        rivals = {
            "our plain engine": lambda: plain_optimizer.step(plain.closure(examples)),
            usual_name: lambda: usual_step(usual, examples, LR),
        }
        times = race(lambda: optimizer.step(engine.closure(examples)), rivals, rounds=2)
    for name in rivals:
        least = 7 if (dtype, name) == ("bf16", "the usual step") else None
        label = f"paper: step, {dtype}, speed-up over {name}"
        figure(label, times.ratio(name, "ours"), "x", times.text("ours", name), least)


@pytest.mark.parametrize("dtype", ["fp32", slow("bf16")])
@pytest.mark.parametrize(
    ("shape", "task", "queries", "rounds"),
    [
        ("SmolLM2", "sst2", 1, 4),
        slow("SmolLM2", "sst2", 8, 2),
        slow("SmolLM2", "multirc", 1, 3),
        slow("4 blocks of 7B", "sst2", 1, 2),
        slow("roberta-large", "sst2", 1, 5),
    ],
)
def test_share_of_frozen_matmuls(
    shape, task, queries, rounds, dtype, smollm2, device, race, figure, monkeypatch
):
    if shape == "roberta-large":
        model, tokenizer = workloads.smollm2(f"FacebookAI/{shape}", DTYPES[dtype])
    else:
        model, tokenizer = smollm2(DTYPES[dtype])
    if shape == "4 blocks of 7B":
        model = workloads.llama_7b_blocks(DTYPES[dtype], device)
    examples = workloads.batch(task, tokenizer)
    expected = loss_of(PlainEngine(model), examples[:2])
    optimizer = ZOOptimizer(adapter_parameters(model), LR, queries=queries)
    with open_engine(model) as engine:
        tolerance = 1e-4 if dtype == "fp32" else 0.1
        assert loss_of(engine, examples[:2]) == pytest.approx(expected, abs=tolerance)

        def step():
            optimizer.step(engine.closure(examples))

        replays, flops = workloads.frozen_matmuls(step, DTYPES[dtype], device, monkeypatch)
        times = race(step, replays, rounds, warm=True)
    best = min(replays, key=times.median)
    detail = f"{times.text(best, 'ours')}; {best}, {flops / times.median(best) / 1e9:.0f} GFLOP/s"
    label = f"paper: frozen matmuls' share of the step: {shape}, {task}, Q={queries}, {dtype}"
    is_encoder = "roberta" in shape
    is_known_miss = is_encoder and dtype == "bf16"
    figure(
        label,
        times.ratio(best, "ours"),
        "%",
        detail,
        least=0.88 if is_encoder else 0.8,
        known_miss=is_known_miss and "attention, GELU, the norms and the adapters are in fp32",
    )

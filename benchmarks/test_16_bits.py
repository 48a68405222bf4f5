"""What 16-bit matmuls do to each recipe's signal, against fp32 arithmetic on the same weights."""

import contextlib

import pytest
import torch

from adazeta.engine.caching import tail_of
from adazeta.engine.open import open_engine
from adazeta.ops import matmul
from adazeta.ops.selfcheck import relative_error
from benchmarks import assets, workloads

DTYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}
BATCHES = 4  # the size of the gradient differs greatly between them


@pytest.fixture(autouse=True)
def matrix_units(device, monkeypatch):
    """They take and give 16 bits, and sum in fp32. A CPU without them is far slower at that."""

    def multiply(self, x, weight, out, accumulate=False):
        out.copy_(x.float() @ weight.float().T + (out if accumulate else 0))

    if device.type == "cpu":
        monkeypatch.setattr(matmul.Matmul, "multiply", multiply)


def test_the_default_recipes_gradient(download, device, figure):
    def gradient(matmul_name):
        loaded = workloads.loaded_smollm2(download(assets.smollm2), torch.bfloat16)
        rows = workloads.rows("sst2", workloads.data_file("sst2"))
        with contextlib.ExitStack() as stack:
            learner = workloads.learner(stack, loaded, "sst2", matmul_name)
            found = []
            learner.optimizer.apply = lambda sums, _: found.append(sums.clone()) or sums[0]
            learner.step(rows, 1, 1.0)
        return found[0]

    error = relative_error(gradient("torch"), gradient(matmul.exact(device, "auto")))
    figure("default: RMS error of the gradient, bf16 matmuls", error, "%", most=0.03)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_papers_projected_gradients(dtype, download, device, figure):
    model, tokenizer = workloads.smollm2(download(assets.smollm2), DTYPES[dtype])

    def projected(matmul_name):
        with open_engine(model, matmul=matmul_name) as engine:
            return workloads.projected_grads(engine, engine.trained, tokenizer)

    error = relative_error(projected("torch"), projected(matmul.exact(device, "auto")))
    assert error < 0.2  # a known miss must not hide a broken path
    label = f"paper: RMS error of 12 projected gradients, paired {dtype} matmuls"
    figure(
        label, error, "%", most=0.02, known_miss=dtype == "bf16" and "the lanes' mean is rounded"
    )


@pytest.mark.parametrize(("stage", "steps"), [("tail", 0), ("tail", 20), ("all", 0), ("all", 40)])
def test_the_forward_recipes_projected_gradients(stage, steps, download, device, figure):
    """At the weights and the size of probe that it has after so many steps."""
    loaded = workloads.loaded_smollm2(download(assets.smollm2), torch.bfloat16)
    exact, path = matmul.exact(device, "auto"), workloads.data_file("sst2")
    with contextlib.ExitStack() as stack:
        queries = 16 if stage == "tail" else 1
        learner = workloads.learner(stack, loaded, "sst2", exact, recipe="forward", queries=queries)
        if stage == "all":
            learner._train_all_adapters()
        for step in range(steps):
            learner.step(workloads.rows("sst2", path, BATCHES + step)[:4], 1, 1.0)
    eps = learner.optimizer.eps

    def projected(matmul_name):
        with open_engine(loaded.model, matmul=matmul_name) as engine:
            probed = tail_of(engine) if stage == "tail" else engine
            return workloads.projected_grads(probed, probed.trained, loaded.tokenizer, eps)

    error = relative_error(projected("torch"), projected(exact))
    label = f"forward, {stage}: RMS error of 12 projected gradients at step {steps}, paired bf16"
    figure(label, error, "%", f"eps {eps:.2g}", most=0.03)

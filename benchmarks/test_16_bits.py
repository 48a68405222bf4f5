"""What 16-bit matmuls do to each recipe's signal, against fp32 arithmetic on the same weights."""

import contextlib
from functools import partial

import pytest
import torch

from adazeta import ZOOptimizer, adapter_parameters
from adazeta.engine.open import open_engine
from adazeta.methods.fast.learner import loss_and_slopes
from adazeta.ops import matmul
from adazeta.ops.selfcheck import relative_error
from benchmarks import assets, workloads

DTYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}
BATCHES = 4  # the size of the gradient differs greatly between them


@pytest.fixture(autouse=True)
def matrix_units(device, monkeypatch):
    """They take and give 16 bits, and sum in fp32. A CPU without them is far slower at that."""

    def multiply(self, x, weight, out):
        out.copy_(x.float() @ weight.float().T)

    if device.type == "cpu":
        monkeypatch.setattr(matmul.Matmul, "multiply", multiply)


def test_the_default_recipes_slopes(download, device, figure):
    """Those of the lowest adapter, which have come down through every probed Jacobian."""

    def slopes(matmul_name):
        loaded = workloads.loaded_smollm2(download(assets.smollm2), torch.bfloat16)
        with contextlib.ExitStack() as stack:
            learner = workloads.learner(stack, loaded, "sst2", matmul_name, lr=0.0)
            optimizer = learner.optimizer
            optimizer.param_groups[0]["probed"] = 0.0
            for seed in range(BATCHES):
                learner.step(workloads.rows("sst2", workloads.data_file("sst2"), seed), 1.0)
            optimizer.stop_probing()
            examples = workloads.batch("sst2", loaded.tokenizer, BATCHES)
            feedback = optimizer.feedback(optimizer.empty_sums())
            found = learner.slopes.measure(examples, partial(loss_and_slopes, examples), feedback)
        return found.slopes, found.own_slopes[optimizer._loras[0]]

    narrow, wide = slopes("torch"), slopes(matmul.exact(device, "auto"))
    for name, ours, expected in zip(("head's", "lowest adapter's"), narrow, wide, strict=True):
        label = f"default: RMS error of the {name} slopes, bf16 matmuls"
        figure(label, relative_error(ours, expected), "%", most=0.02)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_papers_projected_gradients(dtype, download, device, figure):
    model, tokenizer = workloads.smollm2(download(assets.smollm2), DTYPES[dtype])

    def projected(matmul_name):
        optimizer, found = ZOOptimizer(adapter_parameters(model), 0, 1e-3, queries=3), []
        with open_engine(model, matmul=matmul_name) as engine:
            for seed in range(BATCHES):
                optimizer.step(engine.closure(workloads.batch("sst2", tokenizer, seed)[:4]))
                found.append(optimizer.projected_grads)
        return torch.cat(found)

    error = relative_error(projected("torch"), projected(matmul.exact(device, "auto")))
    assert error < 0.2  # a known miss must not hide a broken path
    label = f"paper: RMS error of 12 projected gradients, paired {dtype} matmuls"
    figure(
        label, error, "%", most=0.02, known_miss=dtype == "bf16" and "the lanes' mean is rounded"
    )

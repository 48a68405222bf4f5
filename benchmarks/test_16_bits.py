"""What 16-bit matmuls do to each recipe's signal, against fp32 arithmetic on the same weights."""

import contextlib

import pytest
import torch

from adazeta.engine.open import open_engine
from adazeta.ops import matmul
from adazeta.ops.integer_matmul import integer_bits
from adazeta.ops.selfcheck import relative_error
from benchmarks import assets, workloads

DTYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}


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


def test_the_papers_projected_gradients_in_integers(download, device, figure):
    if not integer_bits(device, "auto"):
        pytest.skip("There is no integer matmul here.")
    model, tokenizer = workloads.smollm2(download(assets.smollm2), torch.bfloat16)

    def projected(matmul_name):
        with open_engine(model, matmul=matmul_name, integers=True) as engine:
            return workloads.projected_grads(engine, engine.trained, tokenizer)

    error = relative_error(projected("torch+integer"), projected(matmul.exact(device, "auto")))
    figure("paper: RMS error of 12 projected gradients, paired integers", error, "%", most=0.2)

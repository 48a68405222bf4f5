"""What can be known of the GPU kernels with no GPU."""

import ctypes
import json
import os
import shutil
import subprocess
import sys

import pytest
import torch

from adazeta.ops import native
from adazeta.ops.backend import OPS
from adazeta.ops.noise import noise_reference
from adazeta.ops.selfcheck import _Problems
from tests.support import ROOT, bits

needs_nvcc = pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
SHARED_MEMORY = {"sm_80": 163 * 1024, "sm_90": 227 * 1024, "gfx942": 64 * 1024}
SCORES_IN_A_TILE = 128 * 32


def start(*arguments):
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, ROOT / "tests/kernels/compile_for_gpus.py", *arguments]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE)


@pytest.fixture(scope="module")
def compilers():
    pytest.importorskip("triton")
    return {target: start(target) for target in SHARED_MEMORY}


@pytest.mark.parametrize("target", SHARED_MEMORY)
def test_triton_kernels_compile_with_no_spills(target, compilers):
    launches = [json.loads(line) for line in compilers[target].communicate()[0].splitlines()]
    assert compilers[target].returncode == 0
    kernels = {launch["launch"].split()[0] for launch in launches}
    assert kernels == set(OPS)
    for launch in launches:
        assert launch["spills"] == 0, launch
        assert launch["shared"] <= SHARED_MEMORY[target], launch
        is_rough = launch["launch"].endswith("rough") and "operands" not in launch["kernel"]
        if is_rough and target.startswith("sm_"):
            assert launch["fp16_tensor_cores"], launch
        if launch["launch"].startswith("noise"):
            assert not launch.get("fused_multiply_adds"), launch
    if target.startswith("sm_"):
        loops = [e["loop"] for e in launches if e["launch"] == "attention_backward dim 128 rough"]
        assert 0.5 < sum(loops) / SCORES_IN_A_TILE < 2.5


def test_turing_gets_the_attention_that_does_not_spill():
    pytest.importorskip("triton")
    compiler = start("sm_75", "attention dim 128 rough")
    (launch,) = map(json.loads, compiler.communicate()[0].splitlines())
    assert (launch["spills"], launch["shared"] <= 64 * 1024) == (0, True), launch


HOST_GRID = """
#include "noise.cu"
AZ_EXPORT void run_grid(const AzNoise* a) {
  for (int64_t block = 0; block < a->n_chunks; ++block)
    for (int64_t lane = 0; lane < a->lanes; ++lane)
      for (int thread = 0; thread < kThreads; ++thread) {
        if (a->dtype == AZ_F32) add_noise<float>(*a, block, lane, thread);
        else if (a->dtype == AZ_BF16) add_noise<__nv_bfloat16>(*a, block, lane, thread);
        else add_noise<__half>(*a, block, lane, thread);
      }
}
"""


@needs_nvcc
def test_the_cuda_kernels_threads_give_the_reference_when_run_on_the_host(tmp_path):
    (tmp_path / "grid.cu").write_text(HOST_GRID)
    flags = ["-shared", "--fmad=false", "-Xcompiler", "-fPIC,-ffp-contract=off", "-Xptxas", "-v"]
    command = ["nvcc", "-arch=sm_80", *flags, "-I", ROOT / "csrc", "grid.cu", "-o", "grid.so"]
    built = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert built.stderr.count(" 0 bytes spill stores") == 3
    library = ctypes.CDLL(str(tmp_path / "grid.so"))

    def kernel(*arguments):
        library.run_grid(ctypes.byref(native.noise_arguments(*arguments)))

    cpu = torch.device("cpu")
    assert bits(_Problems(kernel, None, cpu).noise()) == bits(
        _Problems(noise_reference, None, cpu).noise()
    )


@needs_nvcc
def test_the_cuda_library_is_built_where_nvcc_is():
    assert native.open_library("cuda").az_abi() == native.ABI

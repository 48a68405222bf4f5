"""The integer matmul on Arm's dot product, and with no OpenMP, as on a Mac. It runs in qemu."""

import shutil
import struct
import subprocess
from pathlib import Path

import pytest
import torch

from adazeta.kernels.layout import RUN_BYTES
from adazeta.ops.integer_matmul import integer_matmul_reference
from tests.ops.test_dequantize import width_for
from tests.ops.test_integer_matmul import error, problem

TOOLS = "aarch64-linux-gnu-g++", "qemu-aarch64"
pytestmark = pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason=f"needs {TOOLS}")


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    source = Path(__file__).with_name("integer_matmul_main.cpp")
    path = tmp_path_factory.mktemp("arm") / "program"
    flags = ["-std=c++17", "-O2", "-fno-strict-aliasing", "-static", "-pthread"]
    subprocess.run([TOOLS[0], *flags, source, "-o", path], check=True)
    return path


def result(program, processor, codes, x, transposed):
    sizes = list(RUN_BYTES).index(codes.format), RUN_BYTES[codes.format], *codes.shape, len(x)
    given = struct.pack("6q", *sizes, transposed) + codes.data.numpy().tobytes()
    command = [TOOLS[1], "-cpu", processor, program]
    done = subprocess.run(
        command, input=given + x.numpy().tobytes(), capture_output=True, check=True
    )
    return torch.frombuffer(bytearray(done.stdout), dtype=torch.float32).view(len(x), -1)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "kind", [name for name in RUN_BYTES if name.startswith(("Q", "TQ", "IQ4", "MX", "NV"))]
)
def test_it_is_the_reference(kind, transposed, program):
    (codes,), _, x = problem([kind], width_for(kind), 55, transposed)
    x[::3, 5] = 300.0
    found = result(program, "cortex-a76", codes, x, transposed)
    integer_matmul_reference(x, [codes], expected := torch.empty_like(found), transposed, 8)
    assert error(found, expected) < 1e-5


def test_an_older_processor_is_not_given_the_instruction(program):
    (codes,), _, x = problem(["Q8_0"], 64, 3, False)
    assert not result(program, "cortex-a53", codes, x, False).any()

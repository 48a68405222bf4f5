"""The integer matmuls on Arm's instructions. They run in qemu."""

import shutil
import struct
import subprocess
from pathlib import Path

import pytest
import torch

from adazeta.kernels.layout import RUN_BYTES
from adazeta.ops.integer_matmul import (
    DECODED_IN_BYTES,
    decoding_reference,
    integer_matmul_reference,
)
from tests.ops.test_dequantize import width_for
from tests.ops.test_integer_matmul import error, problem
from tests.support import IN_CI

TOOLS = "aarch64-linux-gnu-g++", "qemu-aarch64"
pytestmark = pytest.mark.skipif(
    not (IN_CI or all(map(shutil.which, TOOLS))), reason=f"needs {TOOLS}"
)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    source = Path(__file__).with_name("integer_matmul_main.cpp")
    path = tmp_path_factory.mktemp("arm") / "program"
    flags = ["-std=c++17", "-O2", "-fno-strict-aliasing", "-static", "-pthread"]
    subprocess.run([TOOLS[0], *flags, source, "-o", path], check=True)
    return path


def result(program, processor, codes, x, transposed, way=0):
    sizes = list(RUN_BYTES).index(codes.format), RUN_BYTES[codes.format], *codes.shape, len(x)
    given = struct.pack("7q", *sizes, transposed, way) + codes.data.numpy().tobytes()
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


@pytest.mark.parametrize("transposed", [False, True])
def test_the_matrix_instruction_gives_the_same_bits(transposed, program):
    (codes,), _, x = problem(["Q4_0"], 288, 55, transposed)
    by_squares = result(program, "max", codes, x, transposed, way=2)
    assert by_squares.equal(result(program, "cortex-a76", codes, x, transposed))
    assert by_squares.equal(result(program, "max", codes, x, transposed))


@pytest.mark.parametrize("kind", [*DECODED_IN_BYTES, "Q3_K"])
def test_decoding_is_its_reference(kind, program):
    (codes,), _, x = problem([kind], width_for(kind), 3, False)
    found = result(program, "cortex-a76", codes, x, False, way=1)
    decoding_reference(x, [codes], expected := torch.empty_like(found), 8)
    assert error(found, expected) < 1e-5


def test_an_older_processor_is_not_given_the_instruction(program):
    (codes,), _, x = problem(["Q8_0"], 64, 3, False)
    assert not result(program, "cortex-a53", codes, x, False).any()

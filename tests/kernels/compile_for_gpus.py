"""Compiles the launches of real model shapes for one GPU, with no GPU present.

    python tests/kernels/compile_for_gpus.py sm_80

prints a JSON line per launch, with its registers, spills and shared memory. It needs a process of
its own, because Triton is either an interpreter or a compiler from the moment it is imported.
"""

import inspect
import json
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from adazeta.kernels.adapter import adapter
from adazeta.kernels.attention import attention, attention_backward
from adazeta.kernels.convolution import convolution, convolution_backward
from adazeta.kernels.delta_rule import delta_rule, delta_rule_backward
from adazeta.kernels.dequantize import dequantize
from adazeta.kernels.grouped_matmul import grouped_matmul
from adazeta.kernels.layout import (
    AdapterWeights,
    AttentionRule,
    Codes,
    Draw,
    LowRank,
    Rows,
    Runs,
    Segments,
    TensorTable,
)
from adazeta.kernels.lora import lora, lora_backward
from adazeta.kernels.noise import noise
from adazeta.kernels.rotary import rotary, rotary_backward
from adazeta.kernels.rowwise import rowwise, rowwise_backward
from adazeta.ops.contraction import core_shapes

TARGETS = {
    "sm_75": GPUTarget("cuda", 75, 32),
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_89": GPUTarget("cuda", 89, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
F32, BF16, F16 = torch.float32, torch.bfloat16, torch.float16


def rows(count, width, dtype, paired=False):
    scale = torch.empty(count) if paired and dtype == F16 else None
    return Rows(torch.empty(count, width, dtype=dtype), scale, paired=paired)


def scaled(count, width):
    return Rows(torch.empty(count, width, dtype=F16), torch.empty(count))


def launches():
    for dtype in (F32, BF16):
        masks = None if dtype == F32 else [torch.empty(4, dtype=torch.int32)]
        table = TensorTable([torch.empty(100, dtype=dtype)], [0], masks)
        out = torch.empty(2, 100) if dtype == F32 else None
        yield (
            f"noise {dtype}",
            noise,
            (table, torch.ones(2, 1), Draw(1, 1, 0, 0.0, True), None, out),
        )
    for width, bottleneck, rank, count, dtype, paired in [
        (576, 64, 5, 64, F32, False),
        (8192, 64, 16, 8192, BF16, False),
        (8192, 64, 16, 8192, F16, True),
    ]:
        shapes = [*core_shapes(width, bottleneck, rank), (bottleneck,)]
        shapes += [*core_shapes(bottleneck, width, rank), (width,)]
        weights = AdapterWeights([torch.empty(shape) for shape in shapes])
        out = torch.empty(count, width, dtype=F32 if paired else dtype)
        name = f"adapter {count}x{width} rank {rank} {dtype}"
        yield name, adapter, (rows(count, width, dtype, paired), weights, out, paired)
    for op, x, out in [
        ("copy", rows(8, 8192, F32), rows(8, 8192, BF16, True)),
        ("add", rows(8, 8192, BF16), rows(8, 8192, F32)),
        ("rms_norm", rows(8, 8192, F32), rows(8, 8192, F16, True)),
        ("swiglu", rows(8, 57344, F16, True), rows(8, 28672, F16, True)),
        ("geglu", rows(8, 20480, F16, True), rows(8, 10240, F16, True)),
    ]:
        weight = torch.empty(8192) if op == "rms_norm" else None
        yield f"rowwise {op}", rowwise, (op, x, out, weight, 1e-5)
    data, order = torch.empty(64, dtype=torch.uint8), torch.empty(1, dtype=torch.int64)
    for codes in [
        Codes("int8", (1, 8192), data, torch.empty(1), 8192),
        Codes("table4", (1, 8192), data, torch.empty(1), 64, torch.empty(16)),
        *(Codes(kind, (1, 8192), data, order=order) for kind in ("Q5_1", "Q8_0", "Q5_K", "Q6_K")),
        *(Codes(kind, (1, 8192), data) for kind in ("Q3_K", "IQ4_XS")),
        Codes("IQ3_XXS", (1, 8192), data, table=data.view(torch.int8)),
    ]:
        yield f"dequantize {codes.format}", dequantize, (codes, 0, torch.empty(1, 8192, dtype=BF16))
    ends = torch.empty(256, dtype=torch.int32)
    for kind, transposed in ("Q4_K", False), ("MXFP4", True):
        stacks, x = (
            [Codes(kind, (256 * 2048, 2048), data)],
            torch.empty(8 + 8192 * transposed, 2048),
        )
        yield f"grouped_matmul {kind}", grouped_matmul, (x, stacks, ends, x, transposed, transposed)
    runs, x = Runs.of([(0, 32, -1, 0)], torch.device("cpu")), torch.empty(1, 32, 8192)
    for kernel in convolution, convolution_backward:
        yield kernel.__name__, kernel, (x, torch.empty(4, 8192), runs, x, x)
    inputs, states = (x, *torch.empty(2, 1, 32, 32)), torch.empty(1, 1, 32, 128, 128)
    yield "delta_rule", delta_rule, (inputs, runs, states, x)
    yield "delta_rule_backward", delta_rule_backward, (inputs, runs, states, x, states, inputs)
    angles, norms, out = torch.empty(4, 128), torch.empty(2, 128), torch.empty(2, 80, 4, 128)
    yield "rotary", rotary, (rows(8, 10240, BF16, True), angles, angles, 8, tuple(norms), 1e-5, out)
    segments = Segments.of([(0, 32, 0, 0)], torch.device("cpu"))
    for dim, softcap, rough in [(64, 0, False), (128, 0, True), (256, 50, False), (256, 0, True)]:
        q, k = torch.empty(1, 8, 32, dim), torch.empty(1, 2, 32, dim)
        heads, rule = (q, k, k), AttentionRule(segments, True, 0.1, 0, softcap, rough)
        name = f"dim {dim}{' rough' * rough}"
        yield f"attention {name}", attention, (heads, rule, q, q)
        yield f"attention_backward {name}", attention_backward, (heads, rule, q, q, q, heads)
    heads, rule = (q[..., :128], *[k[..., :128].half()] * 2), replace(rule, softcap=0)
    yield "attention on a KV cache, rough", attention, (heads, rule, q, None)
    wide, narrow, grads = rows(4, 10240, F32), scaled(4, 10240), out[:1].split([64, 8, 8], 1)
    yield (
        "rotary_backward",
        rotary_backward,
        (narrow, angles, angles, tuple(norms), 1e-5, grads, narrow),
    )
    yield (
        "rowwise_backward norm",
        rowwise_backward,
        ("rms_norm", wide, narrow, wide, angles, 1e-5, True),
    )
    yield (
        "rowwise_backward gate",
        rowwise_backward,
        ("geglu", narrow, narrow, narrow, None, 0, False),
    )
    shapes = (8192, 0), (1024, 8192), (1024, 9216)
    loras = [LowRank(torch.empty(16, 8192), torch.empty(n, 16), 1.0, at) for n, at in shapes]
    x, grads = scaled(4, 8192), [(each.down, each.up) for each in loras]
    yield "lora", lora, (x, loras, narrow, False)
    x, y = rows(4, 8192, BF16), rows(4, 10240, BF16)
    yield "lora in TF32", lora, (x, loras, y, True)
    yield "lora_backward in TF32", lora_backward, (x, loras, y, grads, x, True)


def ptxas_path(target):
    """The assembler that Triton itself uses: newer versions choose one by the architecture."""
    from triton.backends.nvidia.compiler import get_ptxas

    by_architecture = bool(inspect.signature(get_ptxas).parameters)
    return (get_ptxas(target.arch) if by_architecture else get_ptxas()).path


def loop_instructions(kernel):
    """Count the machine instructions in a turn of each innermost loop that has tensor core
    products, over all of a kernel's warps.
    """
    with tempfile.NamedTemporaryFile() as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-sass", file.name]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    code = [(int(at, 16), what) for at, what in re.findall(r"/\*(\w{4,})\*/\s+(.*);", text)]
    products = [at for at, what in code if "MMA" in what]
    jumps = [(at, re.search(r"BRA.*0x(\w+)", what)) for at, what in code]
    loops = [range(int(to[1], 16), at + 16, 16) for at, to in jumps if to]
    around = ([loop for loop in loops if at in loop] for at in products)
    return sum(map(len, {min(own, key=len) for own in around if own})) * kernel.metadata.num_warps


def resources(kernel, target):
    if target.backend == "hip":
        text = kernel.asm["amdgcn"]
        count = lambda field: int(re.search(rf"\.{field}:\s+(\d+)", text)[1])  # noqa: E731
        return {"registers": count("vgpr_count"), "spills": count("vgpr_spill_count")}
    ptx = kernel.asm["ptx"]
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/kernel.ptx", "w") as file:
            file.write(ptx)
        arch = re.search(r"\.target (\w+)", ptx)[1]
        command = [ptxas_path(target), "-v", f"--gpu-name={arch}", "kernel.ptx"]
        text = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr
    return {
        "loop": loop_instructions(kernel),
        "registers": int(re.search(r"Used (\d+) registers", text)[1]),
        "spills": int(re.search(r"(\d+) bytes spill stores", text)[1]),
        "fused_multiply_adds": ptx.count("fma.rn.f32"),
        "fp16_tensor_cores": "f32.f16.f16" in ptx,
    }


def main(name, only=""):
    target = TARGETS[name]
    torch.version.hip = "6" if target.backend == "hip" else None
    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: target,
    )
    triton.runtime.driver.set_active(driver)
    torch.cuda.get_device_capability = lambda _: divmod(target.arch, 10)
    compiled = []
    triton.JITFunction.__getitem__ = lambda self, grid: (
        lambda *args, **meta: compiled.append(self.run(*args, grid=grid, warmup=True, **meta))
    )
    for label, launcher, arguments in launches():
        if not label.startswith(only):
            continue
        launcher(*arguments)
        for kernel in compiled:
            found = {"launch": label, "kernel": kernel.name, **resources(kernel, target)}
            print(json.dumps(found | {"shared": kernel.metadata.shared}), flush=True)
        compiled.clear()


if __name__ == "__main__":
    main(*sys.argv[1:])

"""`adazeta doctor`: what this machine has, and whether each kernel agrees with its reference. With
--benchmark it also times each kernel and a step.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
import transformers
from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.gradients import SweepGradients
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.open import open_engine
from adazeta.errors import RunError, first_line
from adazeta.integrations.trainer_step import FastOptimizer
from adazeta.kernels.layout import (
    KERNEL_DTYPES,
    NOISE_VERSION,
    AdapterWeights,
    AttentionRule,
    Codes,
    Draw,
    LowRank,
    Rows,
    Segments,
    TensorTable,
)
from adazeta.methods.lora import default_config
from adazeta.models.loading import dtype_name, fast_dtype
from adazeta.nn.inject import adapter_parameters, add_adapters, remove_adapters
from adazeta.ops import backend, matmul, native
from adazeta.ops.contraction import core_shapes
from adazeta.ops.selfcheck import TOLERANCE, disagreement, relative_error
from adazeta.optim.zo import ZOOptimizer
from adazeta.runtime import hardware
from adazeta.runtime.ranks import Ranks

_WIDTHS = {"cpu": 1024, "cuda": 4096}
_SECONDS = 0.5  # for timing one thing
_ROWS, _LENGTH, _HEAD, _RANK = 16, 32, 128, 8
Problem = Callable[[backend.Kernel, Tensor], None]  # calls a kernel, which fills the tensor


def _milliseconds(work: Callable[[], object], device: torch.device) -> float:
    """The least of several runs, after one that may compile."""
    times: list[float] = []
    while len(times) < 3 or sum(times[1:]) < _SECONDS:
        start = time.perf_counter()
        work()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - start)
    return 1e3 * min(times[1:])


def _problems(width: int, device: torch.device) -> Iterator[tuple[str, tuple[int, ...], Problem]]:
    """Each op, the shape of its output, and a call of it as a block of this width makes one."""
    random = partial(torch.randn, device=device)
    tokens, heads, count = _ROWS * _LENGTH, width // _HEAD, width * width
    x, gates, qkv = random(tokens, width), random(tokens, 2 * width), random(tokens, 3 * width)
    shapes = [*core_shapes(width, 64, 5), (64,), *core_shapes(64, width, 5), (width,)]
    weights = AdapterWeights([random(shape) / 4 for shape in shapes])
    yield "adapter", (tokens, width), lambda kernel, out: kernel(Rows(x), weights, out, False)
    table, ones = TensorTable([random(count)], [0]), torch.ones(1, 1, device=device)
    yield "noise", (1, count), lambda kernel, out: kernel(table, ones, Draw(0, 0), None, out)
    yield (
        "rowwise",
        (tokens, width),
        lambda kernel, out: kernel("swiglu", Rows(gates), Rows(out), None, 0.0),
    )
    cos, sin = random(2, tokens, _HEAD)
    yield (
        "rotary",
        (1, 3 * heads, tokens, _HEAD),
        lambda kernel, out: kernel(Rows(qkv), cos, sin, heads, None, 0.0, out),
    )
    q, k, v = random(3, 1, heads, tokens, _HEAD)
    rule = AttentionRule(Segments.of([(0, tokens, 0, 0)], device), True, _HEAD**-0.5, 0)
    shape = 1, tokens, heads, _HEAD
    yield "attention", shape, lambda kernel, out: kernel((q, k, v), rule, out, None)
    data = random(count // 8).view(torch.uint8)
    codes = Codes("table4", (width, width), data, random(count // 64), 64, random(16))
    yield "dequantize", (width, width), lambda kernel, out: kernel(codes, 0, out)
    loras = [LowRank(random(_RANK, width), random(width, _RANK), 1.0, 0)]
    yield "lora", (tokens, width), lambda kernel, out: kernel(Rows(x), loras, Rows(out.zero_()))
    yield (
        "rowwise_backward",
        (tokens, 2 * width),
        lambda kernel, out: kernel("swiglu", Rows(gates), Rows(x), Rows(out), None, 0.0, False),
    )
    yield (
        "rotary_backward",
        (tokens, 3 * width),
        lambda kernel, out: kernel(None, cos, sin, None, 0.0, (q, k, v), Rows(out)),
    )
    mixed, grad, log_sums = random(shape), random(shape), random(1, heads, tokens)
    backend.reference("attention")((q, k, v), rule, mixed, log_sums)
    yield (
        "attention_backward",
        (3, *q.shape),
        lambda kernel, out: kernel((q, k, v), rule, mixed, log_sums, grad, tuple(out.zero_())),
    )
    sums = [(torch.zeros_like(each.down), torch.zeros_like(each.up)) for each in loras]
    yield (
        "lora_backward",
        (tokens, width),
        lambda kernel, out: kernel(Rows(x), loras, Rows(x), sums, Rows(out.zero_())),
    )


def _kernel_rows(width: int, device: torch.device) -> Iterator[tuple[str, bool]]:
    for op, shape, problem in _problems(width, device):
        name, kernel = backend.resolve(op, "auto", device)
        found, expected = torch.empty(2, *shape, device=device)
        ours = _milliseconds(partial(problem, kernel, found), device)
        theirs = _milliseconds(partial(problem, backend.reference(op), expected), device)
        error = relative_error(found, expected)
        row = f"| {op} | {name} | {ours:.3f} | {theirs:.3f} | {error:.1e} |"
        yield row, error <= TOLERANCE[torch.float32]


def _step_rows(width: int, device: torch.device) -> Iterator[str]:
    sizes = {"hidden_size": width, "intermediate_size": 11 * width // 4, "vocab_size": 4096}
    options: dict[str, Any] = sizes | {
        "num_hidden_layers": 4,
        "num_attention_heads": width // _HEAD,
    }
    dtype = fast_dtype(torch.float32, device, "auto")
    with device:
        model: Any = transformers.LlamaForCausalLM(transformers.LlamaConfig(**options))
    prompts = torch.randint(3, 4096, (_ROWS, _LENGTH)).tolist()
    examples = [Example(prompt, [[3], [4]], i % 2) for i, prompt in enumerate(prompts)]
    ids = torch.tensor(prompts, device=device)
    stock = _milliseconds(partial(model.to(dtype).eval(), ids, logits_to_keep=1), device)

    def row(name: str, engine: LaneEngine, step: Callable[[], object]) -> str:
        way = f"{engine.description}, {dtype_name(dtype)}"
        return f"| {name} | {way} | {_milliseconds(step, device):.1f} | {stock:.1f} | |"

    with open_engine(add_adapters(model)) as engine:
        assert isinstance(engine, LaneEngine)
        probing = ZOOptimizer(adapter_parameters(model))
        yield row("paper step", engine, partial(probing.step, engine.closure(examples)))
    add_adapters(remove_adapters(model), default_config(model))
    with open_engine(model, in_place=True) as lanes:
        assert isinstance(lanes, LaneEngine)
        fast, sweep = FastOptimizer(model, 3e-3, 0.0, Ranks()), SweepGradients(lanes)
        yield row("default step", lanes, lambda: (fast.measure(sweep, examples), fast.step()))


@torch.no_grad()
def benchmark(device: torch.device) -> bool:
    """Prints a table in Markdown. False if a kernel is wrong."""
    width, healthy = _WIDTHS.get(device.type, _WIDTHS["cpu"]), True
    print(f"\n{_ROWS * _LENGTH} tokens of width {width}. A step is on four random blocks,")
    print("and its reference is one stock forward pass.\n")
    print("| What | Runs on | ms | Reference, ms | Error |\n|---|---|---|---|---|")
    for row, fine in _kernel_rows(width, device):
        print(row, flush=True)
        healthy &= fine
    for row in _step_rows(width, device):
        print(row, flush=True)
    return healthy


def _check(op: str, name: str, device: torch.device) -> tuple[str, bool]:
    try:
        kernel = backend.load(op, name, device)
    except native.Unavailable as reason:
        return f"unavailable: {reason}", True
    try:
        problem = disagreement(op, kernel, backend.reference, device)
    except Exception as error:  # a compiler or a driver can raise anything
        problem = first_line(error)
    return (f"FAILED: {problem}", False) if problem else ("ok", True)


def doctor(device_name: str, timed: bool = False) -> None:
    device = hardware.pick_device(device_name)
    found = hardware.describe(device)
    print(f"device: {found.device}, {found.name}, {found.threads} threads")
    print("versions: " + ", ".join(f"{name} {v}" for name, v in hardware.versions().items()))
    print(f"noise stream: version {NOISE_VERSION}")
    chosen = {op: backend.resolve(op, "auto", device)[0] for op in backend.OPS}
    healthy = True
    for name in ("reference", "native", "triton"):
        verdicts: dict[str, list[str]] = {}
        for op in backend.OPS:
            verdict, fine = _check(op, name, device)
            verdicts.setdefault(verdict, []).append(op)
            healthy &= fine
        for verdict, ops in verdicts.items():
            print(f"backend {name} ({', '.join(ops)}): {verdict}")
    print("in use: " + ", ".join(f"{op} {name}" for op, name in chosen.items()))
    if device.type == "cpu":
        if chosen["adapter"] == "native":
            builds = ", ".join(native.runnable_builds())
            print(f"native build: {native.cpu_kernels().build} (of {builds})")
        for dtype in KERNEL_DTYPES:
            rates = matmul.cpu_rates(dtype, "auto")
            print(
                f"matmul GFLOP/s, {dtype}: " + ", ".join(f"{n} {r:.0f}" for n, r in rates.items())
            )
    if timed:
        healthy &= benchmark(device)
    if not healthy:
        raise RunError(
            "A kernel disagrees with its reference. Use --backend reference, and report it."
        )

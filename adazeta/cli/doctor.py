"""`adazeta doctor`: what this machine has, and whether each kernel agrees with its reference. With
--benchmark it also runs the whole diagnosis.
"""

from __future__ import annotations

import torch

from adazeta.errors import RunError, first_line
from adazeta.kernels.layout import KERNEL_DTYPES, NOISE_VERSION
from adazeta.ops import backend, matmul, native
from adazeta.ops.selfcheck import disagreement
from adazeta.runtime import hardware


def _benchmark(device: torch.device) -> None:
    from adazeta.diagnosis.record import Record

    scale = "full" if device.type == "cuda" else "small"
    print(f"\nChecking and timing models of random weights, at the {scale} scale.")
    if wanting := Record(None, device, scale).run():
        raise RunError(f"These parts did not pass: {', '.join(wanting)}. Please report that.")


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
    if not healthy:
        raise RunError(
            "A kernel disagrees with its reference. Use --backend reference, and report it."
        )
    if timed:
        _benchmark(device)

"""The process that runs one part of the diagnosis, and prints each figure as a line of JSON.

python -m adazeta.diagnosis.parts PART DEVICE SCALE [profile]
"""

from __future__ import annotations

import contextlib
import json
import logging
import math
import sys
from dataclasses import asdict, replace
from functools import partial

import torch

from adazeta.diagnosis import checks, models, timings
from adazeta.diagnosis.figures import SCALES, Bench, Figure, Part

_FAMILIES = list(models.FAMILIES)
# These mostly compile, so they run side by side. The timings then have the device to themselves.
CHECKS: dict[str, Part] = {
    "kernels": checks.kernels,
    "hard-cases": checks.hard_cases,
    "families": partial(checks.families, _FAMILIES[:6]),
    "experts-and-recurrence": partial(checks.families, _FAMILIES[6:]),
    "run": checks.whole_run,
}
TIMINGS: dict[str, Part] = {
    "0.6B": partial(timings.default_step, "Qwen3-0.6B", 4),
    "8B": partial(timings.default_step, "Llama-3-8B", 2),
    "paper-kernels": timings.papers_kernels,
    "paper-step": timings.papers_step,
    "1.7B": partial(timings.default_step, "Qwen3-1.7B", 4),
}
PARTS = CHECKS | TIMINGS


def _report(figure: Figure) -> None:
    if figure.value is not None and not math.isfinite(figure.value):
        figure = replace(figure, value=None, passed=False, note=f"it is {figure.value}")
    print(json.dumps(asdict(figure)), file=sys.__stdout__, flush=True)


class _Fallbacks(logging.Handler):
    """A kernel or an engine that gives way leaves the result right. Here it is a failure."""

    def emit(self, record: logging.LogRecord) -> None:
        _report(Figure("a fallback", None, passed=False, note=record.getMessage()))


@torch.no_grad()
def main(part: str, device: str, scale: str, profile: str = "") -> None:
    for name in "adazeta.ops", "adazeta.engine":
        logging.getLogger(name).addHandler(_Fallbacks(logging.WARNING))
    bench = Bench(torch.device(device), SCALES[scale], bool(profile))
    if bench.device.type == "cuda":
        torch.cuda.set_device(bench.device)
    torch.manual_seed(0)
    with contextlib.redirect_stdout(sys.stderr):
        for figure in PARTS[part](bench):
            _report(figure)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Whether torch's flash attention and cuBLAS take the place of our kernels on a GPU.

Each must give the reference's result in both directions, give it twice alike, and be faster. They
serve bf16 models alone: rows in fp16 have scales of their own, which only our kernels read.
"""

from __future__ import annotations

import functools
import logging
import math
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from adazeta.errors import first_line
from adazeta.kernels.layout import AttentionRule, LowRank, Rows, Segments
from adazeta.ops.attention import attention, attention_backward
from adazeta.ops.flash_attention import HEAD_SIZES
from adazeta.ops.lora import lora, lora_backward
from adazeta.ops.matmul import remembered_rates
from adazeta.ops.selfcheck import TOLERANCE, relative_error

logger = logging.getLogger(__name__)

# Runs both directions, by the library or else by a backend, and returns all results.
Trial = Callable[[bool, str], Sequence[Tensor]]

_CHECKED_TOKENS, _TIMED_TOKENS, _ROUNDS = 96, 4096, 5


def _random(device: torch.device, *shape: int) -> Tensor:
    """Values that every kernel reads as they are, since they fit both 16-bit types."""
    values = torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)), device="cpu")
    return values.bfloat16().half().to(device, torch.float32)


def _attention(device: torch.device, tokens: int, dim: int = 128, window: int = 0) -> Trial:
    """Four chats that share their first tokens."""
    rows = [(0, 8, 0, 0), *((8 + at, tokens // 4, 0, 0) for at in range(0, tokens, tokens // 4))]
    segments, grad = Segments.of(rows, device, 8), _random(device, 1, tokens + 8, 16, dim)
    q, k, v = _random(device, 1, 24, tokens + 8, dim).split_with_sizes([16, 4, 4], 1)

    def trial(by_library: bool, backend: str) -> Sequence[Tensor]:
        rule = AttentionRule(segments, True, dim**-0.5, window, rough=True, flash=by_library)
        log_sums = q.new_empty(q.shape[:3])
        mixed = attention((q, k, v), rule, None, log_sums, backend)
        out = torch.empty_like(q), torch.empty_like(k), torch.empty_like(v)
        attention_backward((q, k, v), rule, mixed, log_sums, grad, out, backend)
        return mixed, log_sums, *out

    return trial


def _loras(device: torch.device, tokens: int) -> Trial:
    """Two on one matmul, as on the gates of a feed-forward network."""
    width, inner = tokens // 2, 2 * tokens
    x, grad = (Rows(_random(device, tokens, n).bfloat16()) for n in (width, 2 * inner))
    factors = zip(_random(device, 2, 16, width), _random(device, 2, inner, 16), strict=True)
    loras = [LowRank(down, up, 0.5, at * inner) for at, (down, up) in enumerate(factors)]

    def trial(by_library: bool, backend: str) -> Sequence[Tensor]:
        y, back = (Rows(torch.zeros_like(each.data)) for each in (grad, x))
        grads = [(torch.zeros_like(each.down), torch.zeros_like(each.up)) for each in loras]
        lora(x, loras, y, backend, rough=True, cublas=by_library)
        lora_backward(x, loras, grad, grads, back, backend, rough=True, cublas=by_library)
        return y.data, back.data, *(each for pair in grads for each in pair)

    return trial


def _checks(library: str, device: torch.device) -> list[Trial]:
    if library == "cublas":
        return [_loras(device, _CHECKED_TOKENS)]
    return [_attention(device, _CHECKED_TOKENS, dim, 11 * (dim > 128)) for dim in HEAD_SIZES]


def problem_with(library: str, device: torch.device) -> str | None:
    """Say why a library cannot be used on this device. None if it can."""
    for trial in _checks(library, device):
        try:
            found, again = trial(True, "reference"), trial(True, "reference")
        except Exception as error:  # torch raises whatever its build or the driver has to say
            return first_line(error)
        for first, second, expected in zip(found, again, trial(False, "reference"), strict=True):
            if not (difference := relative_error(first, expected)) <= TOLERANCE[torch.bfloat16]:
                return f"it differs from the reference by {difference:.1e}"
            if not first.equal(second):
                return "it gives another result each time"
    return None


def _rates(library: str, device: torch.device) -> dict[str, float]:
    """Trials in a second, of the library and of our kernel."""
    if problem := problem_with(library, device):
        logger.info("Not using %s on %s: %s.", library, device, problem)
        return {library: 0.0, "ours": 1.0}
    trial = (_loras if library == "cublas" else _attention)(device, _TIMED_TOKENS)
    best = dict.fromkeys((library, "ours"), math.inf)
    for name in [*best] * _ROUNDS:  # the first round compiles
        start = time.perf_counter()
        trial(name == library, "auto")[-1].sum().item()  # reading it waits for the device
        best[name] = min(best[name], time.perf_counter() - start)
    return {name: 1 / seconds for name, seconds in best.items()}


LIBRARIES = "flash", "cublas"


@functools.cache
def faster_libraries(dtype: torch.dtype, device: torch.device, backend: str) -> tuple[str, ...]:
    if (dtype, device.type, backend) != (torch.bfloat16, "cuda", "auto"):
        return ()

    def is_faster(library: str) -> bool:
        what = f"{torch.cuda.get_device_name(device)}|{library}"
        rates = remembered_rates(what, [library, "ours"], lambda: _rates(library, device))
        return rates[library] > rates["ours"]

    return tuple(filter(is_faster, LIBRARIES))

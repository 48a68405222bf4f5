"""The convolution's kernels. A program takes some channels of one lane through all the runs."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import slots_of
from adazeta.kernels.layout import Runs

_TOKENS, _CHANNELS = 32, 32


@triton.jit
def _rows(
    tokens: tl.tensor,
    state: tl.tensor,
    t: tl.tensor,
    length: tl.tensor,
    in_state: tl.tensor,
    mask: tl.tensor,
    CHANNELS: tl.constexpr,
) -> tl.tensor:
    """Load rows `t` of a run, where those before its first are the end of its state."""
    own = tl.load(tokens + t * CHANNELS, mask & (t >= 0) & (t < length), other=0.0)
    return own + tl.load(state + t * CHANNELS, mask & in_state & (t < 0), other=0.0)


@triton.jit(do_not_specialize=["run_count", "tokens"])
def convolution_kernel(
    x: tl.tensor,
    weight: tl.tensor,
    runs: tl.tensor,
    states: tl.tensor,
    out: tl.tensor,
    run_count: tl.tensor,
    tokens: tl.tensor,
    CHANNELS: tl.constexpr,
    TAPS: tl.constexpr,
    BACKWARD: tl.constexpr,
    TOKENS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Backward, x is the gradient in the output, and `states` that in the states."""
    REACH: tl.constexpr = TAPS - 1
    lane, c = tl.program_id(1).to(tl.int64), tl.program_id(0) * WIDTH + tl.arange(0, WIDTH)[None, :]
    local, mask = tl.arange(0, TOKENS)[:, None].to(tl.int64), c < CHANNELS
    in_reach, slot_size = mask & (local < REACH), tl.num_programs(1).to(tl.int64) * REACH * CHANNELS
    states += lane * REACH * CHANNELS + c
    for turn in range(run_count):
        run = runs + 4 * (run_count - 1 - turn if BACKWARD else turn)
        first, length = (lane * tokens + tl.load(run)) * CHANNELS + c, tl.load(run + 1)
        source, target = slots_of(run)
        before, after = states + source * slot_size, states + target * slot_size
        before_end, after_end = before + REACH * CHANNELS, after + REACH * CHANNELS
        if BACKWARD:
            earlier = tl.zeros((TOKENS, WIDTH), tl.float32)
            for at in range(-TOKENS, length, TOKENS):
                # The first turn is that of the state's rows.
                t = tl.where(at < 0, tl.where(local < REACH, local - REACH, length), at + local)
                kept = mask & (target >= 0) & (t >= length - REACH) & (t < length)
                total = tl.load(after_end + (t - length) * CHANNELS, kept, other=0.0)
                for j in tl.static_range(TAPS):
                    reader = t + REACH - j
                    is_read = mask & (reader >= 0) & (reader < length)
                    above = tl.load(x + first + reader * CHANNELS, is_read, other=0.0)
                    total += above * tl.load(weight + j * CHANNELS + c, mask)
                tl.store(out + first + t * CHANNELS, total, mask & (t >= 0) & (t < length))
                earlier = tl.where(at < 0, total, earlier)
            tl.debug_barrier()
            tl.store(after + local * CHANNELS, 0.0, in_reach & (target >= 0))
            tl.debug_barrier()
            held = tl.load(before + local * CHANNELS, in_reach & (source >= 0), other=0.0)
            tl.store(before + local * CHANNELS, held + earlier, in_reach & (source >= 0))
        else:
            for at in range(0, length, TOKENS):
                t, total = at + local, tl.zeros((TOKENS, WIDTH), tl.float32)
                for j in tl.static_range(TAPS):
                    rows = _rows(
                        x + first, before_end, t - REACH + j, length, source >= 0, mask, CHANNELS
                    )
                    total += rows * tl.load(weight + j * CHANNELS + c, mask)
                tl.store(out + first + t * CHANNELS, total, mask & (t < length))
            last = length - REACH + local
            held = _rows(x + first, before_end, last, length, source >= 0, in_reach, CHANNELS)
            tl.debug_barrier()  # the source may be the target
            tl.store(after + local * CHANNELS, held, in_reach & (target >= 0))
        tl.debug_barrier()


def _launch(
    x: Tensor, weight: Tensor, runs: Runs, states: Tensor, out: Tensor, backward: bool
) -> None:
    lanes, tokens, channels = x.shape
    with torch.cuda.device_of(x):
        convolution_kernel[(triton.cdiv(channels, _CHANNELS), lanes)](
            *(x, weight, runs.table, states, out, len(runs.rows), tokens),
            CHANNELS=channels,
            TAPS=len(weight),
            BACKWARD=backward,
            TOKENS=max(_TOKENS, triton.next_power_of_2(len(weight))),
            WIDTH=_CHANNELS,
            num_warps=4,
        )


def convolution(x: Tensor, weight: Tensor, runs: Runs, states: Tensor, out: Tensor) -> None:
    _launch(x, weight, runs, states, out, backward=False)


def convolution_backward(
    grad: Tensor, weight: Tensor, runs: Runs, states_grad: Tensor, out: Tensor
) -> None:
    _launch(grad, weight, runs, states_grad, out, backward=True)

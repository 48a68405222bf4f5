"""The gated delta rule's kernels. adazeta/ops/delta_rule.py has the equations and their names.

A state's columns do not affect each other. So a program takes some columns of one head and lane
through all the runs, and backward it gives their share of the gradients that all columns sum to.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from adazeta.kernels.common import dot_precision, no_spills, slots_of
from adazeta.kernels.layout import DeltaInputs, Runs, key_heads_of

_CHUNK, _COLUMNS, _WARPS = 16, 16, 8


@triton.jit
def _unit_rows(at: tl.tensor, mask: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    rows = tl.load(at, mask, other=0.0)
    factor = tl.rsqrt(tl.sum(rows * rows, 1) + 1e-6)[:, None]
    return rows * factor, factor


@triton.jit
def _over_dims(rows: tl.tensor, right: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    """rows @ right, with the sum shared out among the warps. In one product of so few rows, every
    warp would hold all of both sides, and spill.
    """
    PARTS: tl.constexpr = rows.shape[1] // 16
    left = tl.permute(tl.reshape(rows, (rows.shape[0], PARTS, 16)), (1, 0, 2))
    right = tl.reshape(right, (PARTS, 16, right.shape[1]))
    return tl.sum(tl.dot(left, right, input_precision=PRECISION), 0)


@triton.jit
def _decays(decay: tl.tensor, CHUNK: tl.constexpr) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return gamma, D, and D's last row as a column. Tokens past a run's end do not decay."""
    i, j = tl.arange(0, CHUNK)[:, None], tl.arange(0, CHUNK)[None, :]
    between = tl.where(j <= i, tl.exp(tl.cumsum(tl.where(j < i, decay[:, None], 0.0), 0)), 0.0)
    to_the_end = tl.exp(tl.sum(tl.where(j > i, decay[None, :], 0.0), 1))
    return tl.exp(tl.cumsum(decay, 0))[:, None], between, to_the_end[:, None]


@triton.jit
def _inverse(system: tl.tensor, CHUNK: tl.constexpr) -> tl.tensor:
    """Invert the identity plus what `system` has below its diagonal, by forward substitution."""
    i, j = tl.arange(0, CHUNK)[:, None], tl.arange(0, CHUNK)[None, :]
    rows, inverse = tl.trans(tl.where(j < i, system, 0.0)), tl.where(i == j, 1.0, 0.0)
    for row in range(1, CHUNK):
        weights = tl.sum(tl.where(j == row, rows, 0.0), 1)[:, None]
        inverse -= tl.where(i == row, tl.sum(weights * inverse, 0)[None, :], 0.0)
    return inverse


@triton.jit(do_not_specialize=["run_count", "tokens"])
def delta_rule_kernel(
    qkv: tl.tensor,
    decay: tl.tensor,
    beta: tl.tensor,
    runs: tl.tensor,
    states: tl.tensor,
    out: tl.tensor,
    starts: tl.tensor,
    run_count: tl.tensor,
    tokens: tl.tensor,
    KEY_HEADS: tl.constexpr,
    HEADS: tl.constexpr,
    KEY_DIM: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    DIMS: tl.constexpr,
    COLUMNS: tl.constexpr,
    CHUNK: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """For the backward pass, each chunk's first state goes to `starts`, and R to `out`."""
    KEYS: tl.constexpr = KEY_HEADS * KEY_DIM
    head, lane = tl.program_id(1), tl.program_id(2).to(tl.int64)
    local, d = tl.arange(0, CHUNK), tl.arange(0, DIMS)
    e = tl.program_id(0) * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    cell = (tl.program_id(2) * HEADS + head) * KEY_DIM * VALUE_DIM + d[:, None] * VALUE_DIM + e
    in_state = (d[:, None] < KEY_DIM) & (e < VALUE_DIM)
    slot_size = tl.num_programs(2).to(tl.int64) * HEADS * KEY_DIM * VALUE_DIM
    chunk = 0
    for run in range(run_count):
        start, length = tl.load(runs + 4 * run), tl.load(runs + 4 * run + 1)
        source, target = slots_of(runs + 4 * run)
        state = tl.load(states + source * slot_size + cell, in_state & (source >= 0), other=0.0)
        for at in range(0, length, CHUNK):
            token, present = lane * tokens + start + at + local, at + local < length
            row = qkv + token[:, None] * (2 * KEYS + HEADS * VALUE_DIM)
            key = row + head // (HEADS // KEY_HEADS) * KEY_DIM + d[None, :]
            in_key, in_value = present[:, None] & (d < KEY_DIM), present[:, None] & (e < VALUE_DIM)
            gate = token * HEADS + head
            gamma, between, to_the_end = _decays(tl.load(decay + gate, present, other=0.0), CHUNK)
            rate = tl.load(beta + gate, present, other=0.0)
            k, _ = _unit_rows(key + KEYS, in_key)
            system = between * _over_dims(k, tl.trans(k), PRECISION) * rate[None, :]
            known = tl.load(row + 2 * KEYS + head * VALUE_DIM + e, in_value, other=0.0)
            known -= gamma * _over_dims(k, state, PRECISION)
            result = tl.dot(_inverse(system, CHUNK), known, input_precision=PRECISION)
            u = result * rate[:, None]
            if starts is None:
                q, _ = _unit_rows(key, in_key)
                p = between * _over_dims(q, tl.trans(k), PRECISION)
                result = gamma * _over_dims(q, state, PRECISION)
                result = tl.dot(p, u, result, input_precision=PRECISION) * KEY_DIM**-0.5
            else:
                tl.store(starts + chunk * slot_size + cell, state, in_state)
            tl.store(out + gate[:, None] * VALUE_DIM + e, result, in_value)
            state *= tl.sum(tl.where(local[:, None] == CHUNK - 1, gamma, 0.0))
            state = tl.dot(tl.trans(k), u * to_the_end, state, input_precision=PRECISION)
            chunk += 1
        tl.store(states + target * slot_size + cell, state, in_state & (target >= 0))
        tl.debug_barrier()


@triton.jit(do_not_specialize=["run_count", "tokens", "chunk"])
def delta_rule_backward_kernel(
    qkv: tl.tensor,
    decay: tl.tensor,
    beta: tl.tensor,
    runs: tl.tensor,
    states_grad: tl.tensor,
    residuals: tl.tensor,
    starts: tl.tensor,
    grad: tl.tensor,
    qkv_grad: tl.tensor,
    key_shares: tl.tensor,
    gate_shares: tl.tensor,
    chunk: tl.tensor,
    run_count: tl.tensor,
    tokens: tl.tensor,
    KEY_HEADS: tl.constexpr,
    HEADS: tl.constexpr,
    KEY_DIM: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    DIMS: tl.constexpr,
    COLUMNS: tl.constexpr,
    CHUNK: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """`chunk` is the number of chunks. The shares are [lanes, tokens, 2, heads, programs, ...]."""
    KEYS: tl.constexpr = KEY_HEADS * KEY_DIM
    head, lane = tl.program_id(1), tl.program_id(2).to(tl.int64)
    local, d = tl.arange(0, CHUNK), tl.arange(0, DIMS)
    e = tl.program_id(0) * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    cell = (tl.program_id(2) * HEADS + head) * KEY_DIM * VALUE_DIM + d[:, None] * VALUE_DIM + e
    in_state = (d[:, None] < KEY_DIM) & (e < VALUE_DIM)
    slot_size = tl.num_programs(2).to(tl.int64) * HEADS * KEY_DIM * VALUE_DIM
    second = HEADS * tl.num_programs(0)  # from a token's first kind of share to its second
    for turn in range(run_count):
        run = runs + 4 * (run_count - 1 - turn)
        start, length = tl.load(run), tl.load(run + 1)
        source, target = slots_of(run)
        after = states_grad + target * slot_size + cell
        state_grad = tl.load(after, in_state & (target >= 0), other=0.0)
        tl.debug_barrier()
        tl.store(after, 0.0, in_state & (target >= 0))
        for back in tl.range(tl.cdiv(length, CHUNK), disable_licm=True):
            at = (tl.cdiv(length, CHUNK) - 1 - back) * CHUNK
            chunk -= 1
            token, present = lane * tokens + start + at + local, at + local < length
            row = token[:, None] * (2 * KEYS + HEADS * VALUE_DIM)
            key = qkv + row + head // (HEADS // KEY_HEADS) * KEY_DIM + d[None, :]
            in_key, in_value = present[:, None] & (d < KEY_DIM), present[:, None] & (e < VALUE_DIM)
            gate = token * HEADS + head
            share = (token * 2 * HEADS + head) * tl.num_programs(0) + tl.program_id(0)
            gamma, between, to_the_end = _decays(tl.load(decay + gate, present, other=0.0), CHUNK)
            rate = tl.load(beta + gate, present, other=0.0)[:, None]
            residual = tl.load(residuals + gate[:, None] * VALUE_DIM + e, in_value, other=0.0)
            above = tl.load(grad + gate[:, None] * VALUE_DIM + e, in_value, other=0.0)
            above, u = above * KEY_DIM**-0.5, residual * rate
            q, q_factor = _unit_rows(key, in_key)
            k, k_factor = _unit_rows(key + KEYS, in_key)

            p = between * _over_dims(q, tl.trans(k), PRECISION)
            keys = _over_dims(k, tl.trans(k), PRECISION)
            system = between * keys * rate
            u_grad = to_the_end * _over_dims(k, state_grad, PRECISION)
            u_grad = tl.dot(tl.trans(p), above, u_grad, input_precision=PRECISION)
            u_grad = tl.dot(tl.trans(_inverse(system, CHUNK)), u_grad, input_precision=PRECISION)
            r_grad = u_grad * rate
            tl.store(qkv_grad + row + 2 * KEYS + head * VALUE_DIM + e, r_grad, in_value)
            tl.store(gate_shares + share + second, tl.sum(u_grad * residual, 1), present)
            p_grad = between * tl.dot(above, tl.trans(u), input_precision=PRECISION)
            a_grad = -between * tl.dot(r_grad, tl.trans(u), input_precision=PRECISION)
            a_grad = tl.where(local[None, :] < local[:, None], a_grad, 0.0)
            writing = tl.sum(a_grad * keys, 0)

            state = tl.load(starts + chunk * slot_size + cell, in_state, other=0.0)
            whole = tl.sum(tl.where(local[:, None] == CHUNK - 1, gamma, 0.0))
            above, r_grad = above * gamma, -r_grad * gamma
            own = tl.dot(above, tl.trans(state), input_precision=PRECISION)
            other = tl.dot(r_grad, tl.trans(state), input_precision=PRECISION)
            own = tl.dot(p_grad, k, own, input_precision=PRECISION)
            other = tl.dot(a_grad + tl.trans(a_grad), k, other, input_precision=PRECISION)
            sums = tl.sum(own * q, 1)
            to = key_shares + share[:, None] * KEY_DIM + d[None, :]
            tl.store(to, (own - sums[:, None] * q) * q_factor, in_key)
            own = tl.dot(u * to_the_end, tl.trans(state_grad), input_precision=PRECISION)
            last = whole * tl.sum(state * state_grad) + tl.sum(own * k)
            own = tl.dot(tl.trans(p_grad), q, own, input_precision=PRECISION)
            writing += tl.sum(own * k, 1)
            own += other
            both = tl.sum(own * k, 1)
            tl.store(to + second * KEY_DIM, (own - both[:, None] * k) * k_factor, in_key)
            sums += both - 2 * writing
            tl.store(gate_shares + share, last + tl.cumsum(sums, 0, reverse=True), present)

            state_grad = tl.dot(tl.trans(q), above, whole * state_grad, input_precision=PRECISION)
            state_grad = tl.dot(tl.trans(k), r_grad, state_grad, input_precision=PRECISION)
        tl.debug_barrier()
        before = states_grad + source * slot_size + cell
        state_grad += tl.load(before, in_state & (source >= 0), other=0.0)
        tl.store(before, state_grad, in_state & (source >= 0))
        tl.debug_barrier()


def _launch(kernel: Any, inputs: DeltaInputs, runs: Runs, states: Tensor, *more: Any) -> None:
    _, lanes, heads, key_dim, value_dim = states.shape
    with torch.cuda.device_of(states):
        kernel[(triton.cdiv(value_dim, _COLUMNS), heads, lanes)](
            *(*inputs, runs.table, states, *more, len(runs.rows), inputs[0].shape[1]),
            KEY_HEADS=key_heads_of(inputs[0], states),
            HEADS=heads,
            KEY_DIM=key_dim,
            VALUE_DIM=value_dim,
            DIMS=max(triton.next_power_of_2(key_dim), 16),
            COLUMNS=_COLUMNS,
            CHUNK=_CHUNK,
            # Backward, three TF32 passes for each product would spill.
            PRECISION=dot_precision() if kernel is delta_rule_kernel else "ieee",
            num_stages=1,
            **no_spills(_WARPS),
        )


def delta_rule(inputs: DeltaInputs, runs: Runs, states: Tensor, out: Tensor) -> None:
    _launch(delta_rule_kernel, inputs, runs, states, out, None)


def delta_rule_backward(
    inputs: DeltaInputs,
    runs: Runs,
    states: Tensor,
    grad: Tensor,
    states_grad: Tensor,
    out: DeltaInputs,
) -> None:
    (_, lanes, heads, key_dim, value_dim), tokens = states.shape, grad.shape[1]
    key_heads, programs = key_heads_of(inputs[0], states), triton.cdiv(value_dim, _COLUMNS)
    chunks = sum(triton.cdiv(length, _CHUNK) for _, length, _, _ in runs.rows)
    residuals, starts = torch.empty_like(grad), states.new_empty(chunks, *states.shape[1:])
    _launch(delta_rule_kernel, inputs, runs, states.clone(), residuals, starts)
    key_shares = grad.new_empty(
        lanes, tokens, 2 * key_heads, heads // key_heads * programs, key_dim
    )
    gate_shares = grad.new_empty(lanes, tokens, 2, heads, programs)
    more = residuals, starts, grad, out[0], key_shares, gate_shares, chunks
    _launch(delta_rule_backward_kernel, inputs, runs, states_grad, *more)
    out[0][..., : 2 * key_heads * key_dim] = key_shares.sum(3).flatten(2)
    for to, shares in zip(out[1:], gate_shares.unbind(2), strict=True):
        torch.sum(shares, 3, out=to)

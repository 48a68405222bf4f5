import copy
import json
import math

import pytest
import torch

from adazeta import FusedTTAdapter, QuerySchedule, ZOOptimizer, adapter_parameters, add_adapters
from adazeta.ops import native
from adazeta.ops.selfcheck import relative_error
from adazeta.optim.in_place import InPlaceZOOptimizer
from tests.support import bits, draw_noise, tiny_model


def test_a_step_is_algorithm_1(backend, device):
    start, slopes = [torch.randn(7), torch.randn(3)], torch.randn(10)
    a, b = (tensor.clone().to(device) for tensor in start)
    groups = [{"params": [a], "weight_decay": 0.5}, {"params": [b], "lr": 0.02}]
    optimizer = ZOOptimizer(groups, lr=0.1, eps=1e-2, seed=9, queries=3, backend=backend)
    loss = optimizer.step(lambda: torch.cat([a, b]).cpu().double() @ slopes.double())
    z = torch.stack([torch.cat(draw_noise([7, 3], 9, 0, query)) for query in range(3)])
    estimate = (z @ slopes) @ z / 3
    assert float(loss) == pytest.approx(float(torch.cat(start) @ slopes), abs=1e-5)
    assert relative_error(optimizer.projected_grads, z @ slopes) < 1e-4
    assert relative_error(a, start[0] * 0.95 - 0.1 * estimate[:7]) < 1e-4
    assert relative_error(b, start[1] - 0.02 * estimate[7:]) < 1e-4


def test_the_estimate_converges_on_autograds_gradient():
    layer, x, target = FusedTTAdapter(8, 4, 2), torch.randn(16, 8), torch.randn(16, 8)
    flat = lambda tensors: torch.cat([t.detach().flatten() for t in tensors])  # noqa: E731
    twin = copy.deepcopy(layer).requires_grad_()
    gradient = flat(torch.autograd.grad((twin(x) - target).square().mean(), twin.parameters()))
    for queries in (16, 256, 4096):
        moved = copy.deepcopy(layer)
        optimizer = ZOOptimizer(moved.parameters(), lr=1.0, queries=queries)
        optimizer.step(lambda moved=moved: (moved(x) - target).square().mean())
        error = relative_error(flat(layer.parameters()) - flat(moved.parameters()), gradient)
        assert error == pytest.approx(math.sqrt((len(gradient) + 1) / queries), rel=0.4)


def test_it_descends_on_a_loss_with_no_gradient():
    w = torch.zeros(4)
    optimizer = ZOOptimizer([w], lr=0.02, eps=0.3, queries=4)
    losses = [
        optimizer.step(lambda: sum(abs(round(v) - 2) for v in w.tolist())) for _ in range(300)
    ]
    assert isinstance(losses[0], float)
    assert w.round().tolist() == [2, 2, 2, 2]


@pytest.mark.parametrize("fails_at", [None, 1, 2, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_probing_leaves_the_weights_bit_identical(dtype, fails_at, backend, device):
    w = torch.cat([torch.randn(60), torch.tensor([-0.0, 1e-30])]).to(device, dtype)
    before, seen = bits([w]), []

    def closure():
        seen.append(bits([w]))
        if len(seen) == fails_at:
            raise KeyboardInterrupt
        return w.sum()

    optimizer = ZOOptimizer([w], lr=0.1 if fails_at else 0, eps=0.1, queries=2, backend=backend)
    if fails_at:
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(closure)
    else:
        optimizer.step(closure)
    assert bits([w]) == before
    assert before not in seen
    assert optimizer.steps == (0 if fails_at else 1)


def test_dropout_is_the_same_for_both_signs_and_new_for_each_query():
    masks = []
    optimizer = ZOOptimizer([torch.zeros(1)], queries=2)
    optimizer.step(lambda: masks.append(torch.dropout(torch.ones(64), 0.5, True)) or 0.0)
    assert torch.equal(masks[0], masks[1])
    assert torch.equal(masks[2], masks[3])
    assert not torch.equal(masks[0], masks[2])


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, 1e300])
def test_a_loss_that_is_not_finite_never_reaches_the_weights(bad):
    w, losses = torch.ones(5), iter([1.0, 2.0, bad, 3.0])
    optimizer = ZOOptimizer([w], lr=0.1, queries=2, weight_decay=0.1)
    optimizer.step(lambda: next(losses))
    assert w.tolist() == [1] * 5
    assert (optimizer.steps, optimizer.skipped_steps) == (1, 1)


def test_the_schedule_is_the_papers():
    schedule = QuerySchedule(steps_per_epoch=10)
    epochs = [0, 1, 6, 7, 16, 17, 100, 10_000]
    assert [schedule(10 * epoch + 9) for epoch in epochs] == [1, 1, 1, 2, 2, 3, 6, 20]


def test_state_dict_copy_and_scheduler_carry_a_run_on():
    def run(optimizer, scheduler, steps):
        (w,) = optimizer.param_groups[0]["params"]
        for _ in range(steps):
            optimizer.step(lambda: (w - 1).square().sum())
            scheduler.step()
        return w

    def halving(optimizer):
        return torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)

    first = ZOOptimizer([torch.zeros(6)], 0.1, 1e-2, 5, queries=QuerySchedule(1, alpha=2))
    w = run(first, scheduler := halving(first), 3)
    assert first.param_groups[0]["lr"] == 0.1 / 8
    second, third = ZOOptimizer([w.clone()]), copy.deepcopy(first)
    second.load_state_dict(json.loads(json.dumps(first.state_dict())))
    expected = run(first, scheduler, 3)
    assert torch.equal(run(second, halving(second), 3), expected)
    assert torch.equal(run(third, halving(third), 3), expected)
    assert len(second.projected_grads) == 4


def test_accumulated_losses_make_one_step():
    whole, parts = torch.ones(5), torch.ones(5)
    ZOOptimizer([whole], 0.1).step(lambda: whole.double().sum() + whole.double().prod())
    optimizer = ZOOptimizer([parts], 0.1)
    optimizer.accumulate(lambda: parts.double().sum())
    optimizer.accumulate(lambda: parts.double().prod())
    optimizer.step()
    assert torch.equal(parts, whole)


def test_launches_do_not_grow_with_the_number_of_tensors(monkeypatch, fresh_backends):
    calls, original = [], native.CpuKernels.noise
    monkeypatch.setattr(native.CpuKernels, "noise", lambda *a: calls.append(1) or original(*a))
    for layers in (1, 6):
        calls.clear()
        model = add_adapters(tiny_model(num_hidden_layers=layers))
        ZOOptimizer(adapter_parameters(model)).step(lambda: 1.0)
        assert len(calls) == 5  # copy, plus, minus, restore, update


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda w: ZOOptimizer([w], lr=-1), "lr"),
        (lambda w: ZOOptimizer([w], lr=math.nan), "lr"),
        (lambda w: ZOOptimizer([w], eps=0), "eps"),
        (lambda w: ZOOptimizer([w], queries=0), "queries"),
        (lambda w: ZOOptimizer([w], seed=-1), "seed"),
        (lambda w: ZOOptimizer([w.long()]), "floating-point"),
        (lambda w: ZOOptimizer([w]).step(), "needs a closure"),
        (lambda w: ZOOptimizer([w]).step(lambda: None), "not NoneType"),
        (lambda w: ZOOptimizer([w]).step(lambda: w), "one number"),
        (lambda w: ZOOptimizer([w]).load_state_dict({"state": {}}), "not a ZOOptimizer's"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(torch.zeros(3))


def test_in_place_steps_are_those_from_a_copy():
    slopes, weights = torch.randn(50), []
    for kind in (ZOOptimizer, InPlaceZOOptimizer):
        w = torch.linspace(-1, 1, 50)
        optimizer = kind([w], lr=1e-2, queries=2)
        for _ in range(3):
            optimizer.step(lambda w=w: w.double() @ slopes.double())
        weights.append(w)
    assert relative_error(*weights) < 1e-4


def test_in_place_probing_of_bf16_drifts_far_less_than_mezos_three_moves():
    start = (0.05 * torch.randn(20_000)).bfloat16()
    ours, usual = start.clone(), start.clone()
    optimizer = InPlaceZOOptimizer([ours], lr=0)
    for _ in range(300):
        optimizer.step(lambda: 0.0)
        z = 1e-3 * torch.randn(len(start))
        for amount in (1, -2, 1):
            usual.add_(amount * z)
    assert relative_error(ours, start) < relative_error(usual, start) / 5


def test_a_tiny_update_moves_bf16_weights_as_it_does_fp32_ones():
    start, moves = (0.05 * torch.randn(1_000_000)).bfloat16(), []
    for w in (start.float(), start.clone()):
        losses = iter([1e-3, -1e-3])
        InPlaceZOOptimizer([w], lr=1e-6, eps=1e-9).step(lambda losses=losses: next(losses) * 1e-6)
        moves.append(w.double() - start.double())
    assert float(moves[1] @ moves[0] / (moves[0] @ moves[0])) == pytest.approx(1, abs=0.05)


def test_sparse_mezo_probes_and_moves_only_the_smallest_quarter():
    w = torch.randn(400)
    start, probed = w.clone(), []
    optimizer = InPlaceZOOptimizer([w], lr=0.1, eps=0.5, sparsity=0.75)
    for _ in range(3):
        optimizer.step(lambda: probed.append(w != start) or w.sum())
    small = start.abs() <= start.abs().sort().values[99]
    assert all(torch.equal(changed, small) for changed in (*probed, w != start))

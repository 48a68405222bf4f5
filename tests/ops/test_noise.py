import hashlib
import subprocess
import sys

import pytest
import torch
from scipy import stats

from adazeta.kernels.layout import CHUNK, Draw, TensorTable
from adazeta.ops.backend import kernel_for
from adazeta.ops.noise import box_muller, noise, pack_mask, philox
from tests.support import bits, draw_noise

# From Random123's kat_vectors: counter, key, result.
PUBLISHED = [
    ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]
DTYPES = [torch.float32, torch.bfloat16, torch.float16]


@pytest.mark.parametrize(("counter", "key", "expected"), PUBLISHED)
def test_philox_gives_the_published_vectors(counter, key, expected):
    words = philox(torch.tensor(counter)[:, None].unbind(), key[0] | key[1] << 32)
    assert [int(word) for word in words] == expected


@pytest.mark.parametrize(("counter", "key", "words"), PUBLISHED)
def test_every_backend_starts_from_the_published_vectors(counter, key, words, backend, device):
    if backend == "reference" and counter[0]:
        pytest.skip("the reference would need a tensor of billions of elements; see the test above")
    table = TensorTable([torch.zeros(4, device=device)], [counter[1]])
    table.chunks[0, 3] = 4 * counter[0]
    draw = Draw(key[0] | key[1] << 32, counter[3], counter[2])
    kernel_for("noise", backend, device)(table, torch.ones(1, 1, device=device), draw, None, None)
    words = torch.tensor(words)[:, None]
    expected = torch.cat([*box_muller(*words[:2]), *box_muller(*words[2:])])
    assert torch.equal(table.tensors[0].cpu(), expected)


def test_the_polynomials_are_box_mullers_transform():
    a, b = torch.randint(2**32, (2, 200_000))
    a[:2], b[:2] = torch.tensor([0, 2**32 - 1]), torch.tensor([0, 2**32 - 1])
    radius = (-2 * (((a >> 8) + 1).double() / 2**24).log()).sqrt()
    angle = ((b >> 7 | 1).double() / 2**24 - 1) * torch.pi / 2
    z0, z1 = box_muller(a, b)
    assert (z0 - radius * angle.cos() * (1 - 2 * (b & 1))).abs().max() < 2e-6
    assert (z1 - radius * angle.sin()).abs().max() < 2e-6


def test_stream_1_is_the_same_bit_for_bit_on_every_backend(backend, device):
    drawn = draw_noise([1, 63, 0, CHUNK + 5], 2**63 + 11, 2**31 + 3, 7, backend, device)
    assert hashlib.sha256(bits(drawn)).hexdigest()[:16] == "870aa84af61564db"


def test_an_element_does_not_depend_on_its_neighbours_or_on_threads():
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        alone = draw_noise([100_003], backend="native", ids=[2])[0]
        torch.set_num_threads(3)
        among = draw_noise([5, 70_000, 300_000], backend="native")[2]
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(alone, among[:100_003])
    assert torch.equal(among, draw_noise([300_000], ids=[2])[0])


def test_moments_and_distribution():
    n = 4_000_000
    z = draw_noise([n], seed=5, backend="native")[0].double()
    for power, (mean, variance) in enumerate([(0, 1), (1, 2), (0, 15), (3, 96)], 1):
        assert abs((z**power).mean() - mean) < 4 * (variance / n) ** 0.5
    assert stats.kstest(z[:500_000], "norm").pvalue > 0.001
    assert 190 < (z.abs() > 4).sum() < 320  # 253 expected


def test_streams_are_independent():
    n = 200_000
    base, other_tensor = draw_noise([n + 4, n], backend="native")
    changes = [{"seed": 1}, {"seed": 2**32}, {"step": 1}, {"query": 1}]
    others = [draw_noise([n], backend="native", **change)[0] for change in changes]
    series = torch.stack([*(base[lag : lag + n] for lag in range(5)), other_tensor, *others])
    for values in (series, series**2):
        assert (values.corrcoef() - torch.eye(len(series))).abs().max() < 4.5 / n**0.5


@pytest.mark.parametrize("dtype", DTYPES)
def test_an_update_sums_its_queries_and_decays(dtype, backend, device):
    sizes, coefficients = [63, 5], torch.tensor([[0.5, -2.0, 0.25]])
    start = [torch.randn(size).to(dtype) for size in sizes]
    table = TensorTable([w.clone().to(device) for w in start], [0, 1])
    noise(table, coefficients, Draw(3, 4, 2, decay=0.125), backend=backend)
    z = torch.stack([torch.cat(draw_noise(sizes, 3, 4, query)) for query in (2, 3, 4)])
    expected = torch.cat(start).float() * 0.875 + coefficients[0] @ z
    torch.testing.assert_close(torch.cat(table.tensors).cpu(), expected.to(dtype))


def test_lanes_are_the_two_signs_of_each_query(backend, device):
    w = torch.randn(70)
    table, out = TensorTable([w.to(device)], [0]), torch.full((4, 80), torch.nan, device=device)
    noise(
        table, torch.tensor([[1.0], [1], [-1], [-1]]), Draw(1, 2), out=out[:, :70], backend=backend
    )
    z = torch.stack([draw_noise([70], 1, 2, query)[0] for query in (0, 1)])
    assert torch.equal(out[:, :70].cpu(), torch.cat([w + z, w - z]))
    assert out[:, 70:].isnan().all()
    assert torch.equal(table.tensors[0].cpu(), w)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_a_coefficient_that_is_not_finite_moves_nothing(bad, backend, device):
    w = torch.tensor([1.0, -0.0, 3.0])
    table = TensorTable([w.clone().to(device)], [0])
    noise(table, torch.tensor([[1.0, bad]]), Draw(0, 0, decay=0.5), backend=backend)
    assert bits(table.tensors) == bits([w])


@pytest.mark.parametrize("dtype", DTYPES[1:])
def test_stochastic_rounding_keeps_tiny_steps_on_average(dtype, backend, device):
    n, size = 60_000, torch.finfo(dtype).eps / 20

    def moved(name, place, stochastic=True):
        table = TensorTable([torch.full((n,), -1.5, dtype=dtype, device=place)], [0])
        noise(table, torch.tensor([[size]]), Draw(0, 0, stochastic=stochastic), backend=name)
        return table.tensors[0].cpu().float() + 1.5

    change, wanted = moved(backend, device), size * draw_noise([n])[0]
    assert torch.equal(change, moved("reference", "cpu"))
    assert float(change @ wanted / (wanted @ wanted)) == pytest.approx(1, abs=0.1)
    assert not moved("reference", "cpu", stochastic=False).any()


def test_a_mask_holds_elements_still(backend, device):
    keep = [torch.rand(size) < 0.25 for size in (45, CHUNK + 70)]
    masks = [pack_mask(k.to(device)) for k in keep]
    table = TensorTable([torch.zeros(len(k), device=device) for k in keep], [0, 1], masks)
    noise(table, torch.ones(1, 1), Draw(0, 0), backend=backend)
    expected = torch.cat(draw_noise(list(map(len, keep)))) * torch.cat(keep)
    assert torch.equal(torch.cat(table.tensors).cpu(), expected)


def test_transposed_and_fp64_tensors_get_the_same_noise():
    for tensor in (torch.zeros(5, 7).t(), torch.zeros(7, 5, dtype=torch.float64)):
        noise(TensorTable([tensor], [0]), torch.ones(1, 1), Draw(0, 0))
        assert torch.equal(tensor.flatten().float(), draw_noise([35])[0])


def test_the_global_generator_is_left_alone(backend, device):
    before = torch.get_rng_state()
    draw_noise([10], backend=backend, device=device)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("draw", [Draw(-1, 0), Draw(2**64, 0), Draw(0, 2**32), Draw(0, 0, -1)])
def test_a_place_outside_the_stream_is_refused(draw):
    with pytest.raises(ValueError, match="outside the noise stream"):
        noise(TensorTable([torch.zeros(1)], [0]), torch.ones(1, 1), draw)


def test_the_layer_and_the_optimizer_import_neither_transformers_nor_triton():
    code = (
        "import sys, torch; from adazeta import FusedTTAdapter, ZOOptimizer, add_adapters;"
        "FusedTTAdapter(8)(torch.ones(8)); print({'transformers', 'triton'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"

"""The engine's paths for CUDA, on stand-ins: torch's libraries, graphs, and decoding in bursts."""

import copy

import pytest
import torch

from adazeta.data.example import Example
from adazeta.engine import generate
from adazeta.engine.engine import row_losses
from adazeta.engine.gradients import SweepGradients
from adazeta.engine.graphs import HostGraph
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.models.budget import Budget
from adazeta.ops import libraries
from adazeta.ops.backend import reference
from adazeta.ops.selfcheck import relative_error
from tests.engine import cuda_stand_ins
from tests.engine.test_decoding import ROOMY, TIGHT, generator, prompts
from tests.engine.test_gradients import built, with_loras
from tests.pretend import DEVICE, PretendDevice
from tests.support import VOCAB

CPU = torch.device("cpu")
pytestmark = pytest.mark.usefixtures("without_autograd")


@pytest.fixture
def without_autograd():
    with torch.no_grad():
        yield


def chats(*lengths, shared=3):
    def draw(count):
        return torch.randint(3, VOCAB, (count,)).tolist()

    return [Example([5] * shared + [6 + i, *draw(n)], [draw(n)]) for i, n in enumerate(lengths)]


def gradient(sweep, examples):
    sums = sweep.start()
    sweep.add(examples, lambda s, at: row_losses(s, [examples[i] for i in at]).sum())
    return sums.clone()


def gradients(model, batches, **options):
    with open_engine(model, in_place=True, **options) as engine:
        sweep = SweepGradients(engine)
        return [gradient(sweep, batch) for batch in batches]


@pytest.mark.parametrize("library", libraries.LIBRARIES)
def test_each_library_passes_its_first_use_check(library):
    with cuda_stand_ins.libraries():
        assert libraries.problem_with(library, CPU) is None


def test_a_library_that_is_missing_or_slower_is_not_taken(monkeypatch):
    assert libraries._rates("flash", CPU)["flash"] == 0
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "a card")
    monkeypatch.setattr(libraries, "_rates", lambda name, _: {name: len(name), "ours": 5.5})
    chosen = libraries.faster_libraries.__wrapped__(torch.bfloat16, torch.device("cuda"), "auto")
    assert chosen == ("cublas",)


@pytest.mark.parametrize(("family", "shared"), [("llama", 0), ("mistral", 3), ("gpt_oss", 3)])
def test_the_libraries_give_the_gradient(family, shared):
    options = {"num_experts_per_tok": 4} if family == "gpt_oss" else {}
    model = built(family, head_dim=64, **options).bfloat16()
    with_loras(exact := copy.deepcopy(model).float())
    with_loras(model).load_state_dict(exact.state_dict())
    batch = chats(9, 1, 14, shared=shared)
    with cuda_stand_ins.libraries() as flash:
        (found,) = gradients(model, [batch], matmul="torch+flash+cublas")
        with open_engine(model, matmul="torch+flash+cublas") as engine:
            assert engine.matmul == "torch+flash+cublas"
            scores = engine.scores(batch)
    assert flash.call_count == len(model.model.layers)
    assert relative_error(found, gradients(exact, [batch])[0]) < 0.03
    assert relative_error(scores, PlainEngine(exact).scores(batch)) < 0.01


@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
@pytest.mark.parametrize("kept", [1 << 27, 1])
def test_replayed_steps_give_each_batchs_own_gradient(family, kept, caplog):
    model, budget = with_loras(built(family)), Budget(2048, kept)
    batches = [chats(*lengths) for lengths in [(9, 2, 14), (3, 9, 12), (13, 8, 2), (1, 10, 11)]]
    batches.insert(3, chats(30, 31, shared=0))  # this one outgrows the buffers
    batches += batches[:3]
    expected, weights = gradients(model, batches, budget=budget), copy.deepcopy(model.state_dict())
    with cuda_stand_ins.graphs() as replay:
        found = gradients(model, batches, budget=budget, matmul="torch")
    assert (replay.call_count, caplog.text) == (10, "")
    assert all(relative_error(*pair) < 1e-5 for pair in zip(found, expected, strict=True))
    assert all(found[at].equal(found[at + 5]) for at in range(3))
    assert all(tensor.equal(weights[name]) for name, tensor in model.state_dict().items())
    assert len({t.untyped_storage().data_ptr() for t in model.parameters()}) == len(
        [*model.parameters()]
    )


@pytest.mark.parametrize("fault", ["capture", "replay", "reference"])
def test_a_graph_that_fails_changes_no_result(fault, monkeypatch, caplog):
    model, batches = with_loras(built("llama")), [chats(9, 2, 14 - at) for at in range(3)]
    expected = gradients(model, batches)
    with cuda_stand_ins.graphs() as replay:
        if fault == "capture":
            monkeypatch.setattr(HostGraph, "__enter__", lambda _: 1 / 0)
        elif fault == "replay":
            replay.side_effect = lambda graph: [call() for call in graph._calls[:-3]]
        else:  # it reads the segments on the host
            monkeypatch.setattr("adazeta.ops.attention.kernel_for", lambda op, *_: reference(op))
        found = gradients(model, batches)
    assert caplog.text.count("Not replaying") == 1
    assert all(relative_error(*pair) < 1e-5 for pair in zip(found, expected, strict=True))


def answers(model, requests, budget=ROOMY, **options):
    with open_engine(model, in_place=True, budget=Budget(*budget), **options) as engine:
        return generator(model, Budget(*budget))(engine, copy.deepcopy(requests))


@pytest.mark.parametrize(("family", "dtype"), [("qwen2", "bfloat16"), ("gemma3_text", "float32")])
def test_replayed_decoding_writes_the_same(family, dtype, monkeypatch, caplog):
    model = with_loras(built(family).to(getattr(torch, dtype)))
    requests = list(map(generate.Request, prompts()[:4]))
    with cuda_stand_ins.graphs() as replay:
        found = answers(model, requests)
        assert (replay.call_count > 4, caplog.text) == (True, "")
        monkeypatch.setattr(generate, "_FEW_SEQUENCES", 0)
        assert found == answers(model, requests)


@pytest.mark.parametrize(
    ("family", "budget"), [("llama", TIGHT), ("gpt2", ROOMY), ("qwen3_5_text", ROOMY)]
)
def test_decoding_in_bursts_writes_the_same(family, budget, monkeypatch):
    monkeypatch.setattr(generate, "_REPLAYED_ROUND", 10)
    monkeypatch.setattr(generate, "_GPU_BURST", 5)
    model = built(family, **{"n_positions": 20} if family == "gpt2" else {})
    requests = [generate.Request(each, torch.rand(12).tolist()) for each in prompts()]
    expected = answers(model, requests, budget)
    with PretendDevice():
        assert answers(model.to(DEVICE), requests, budget) == expected


def test_a_gpu_is_waited_for_once_in_16_tokens_and_keeps_its_keys_in_16_bits():
    with (
        PretendDevice() as device,
        open_engine(built("llama").to(DEVICE, torch.bfloat16)) as engine,
    ):
        decoder = generate.Decoder(engine, generate.Limits(48, ()))
        device.reads.clear()
        decoder.run(requests := list(map(generate.Request, prompts())))
    assert {len(request.answer) for request in requests} == {48}
    assert len(device.reads) == 3
    assert {tensor.dtype for tensor in decoder.cache.tensors} == {torch.float16}

import copy

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from adazeta import TTAdapterConfig, ZOOptimizer, adapter_parameters, add_adapters, disable_adapters
from adazeta.engine.batch import pack
from adazeta.engine.engine import row_losses
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.models.loading import load_model
from adazeta.nn.precision import Widening
from adazeta.ops import matmul
from adazeta.ops.selfcheck import relative_error
from adazeta.settings import CommonSettings
from tests.support import ENCODERS, KNOWN, bits, random_examples, stock_loss, tiny_model

ONE_TOKEN = [(1, 1), (1, 1, 1), (1, 1)]
UNEQUAL = [(1, 7, 3), (2, 1), (6,)]
CPU = torch.device("cpu")


def measure(model, closure, queries=2, eps=1e-2, backend="auto"):
    optimizer = ZOOptimizer(adapter_parameters(model), 0, eps, 3, queries=queries, backend=backend)
    return float(optimizer.step(closure)), optimizer.projected_grads


def assert_matches_stock(model, examples, backend="auto", kind=LaneEngine, queries=2, **options):
    loss, grads = measure(model, lambda: stock_loss(model, examples), queries)
    unperturbed = stock_loss(model, examples)
    with open_engine(model, backend, **options) as engine:
        assert isinstance(engine, kind)
        lane_loss, lane_grads = measure(model, engine.closure(examples), queries, backend=backend)
        with torch.no_grad():
            single = row_losses(engine.scores(examples), examples).mean()
    assert float(single) == pytest.approx(float(unperturbed), abs=1e-5)
    assert lane_loss == pytest.approx(loss, abs=1e-5)
    assert relative_error(lane_grads, grads) < 1e-3


@pytest.mark.parametrize("answers", [ONE_TOKEN, UNEQUAL], ids=["one-token", "unequal"])
@pytest.mark.parametrize("family", [name for name in KNOWN if name not in ENCODERS])
def test_causal_lane_losses_are_those_of_stock_transformers(family, answers):
    assert_matches_stock(add_adapters(tiny_model(family)), random_examples(answers))


@pytest.mark.parametrize("family", ENCODERS)
def test_masked_lane_losses_are_those_of_stock_transformers(family):
    assert_matches_stock(add_adapters(tiny_model(family)), random_examples(ONE_TOKEN, masked=True))


@pytest.mark.parametrize("family", ENCODERS)
def test_a_classification_head_is_perturbed_in_the_lanes_too(family):
    model = add_adapters(tiny_model(family, head="SequenceClassification", num_labels=3))
    examples = [type(e)(e.prompt, [[0], [1], [2]], e.label, 0) for e in random_examples(ONE_TOKEN)]
    assert_matches_stock(model, examples)


@pytest.mark.parametrize("family", ["qwen3", "gpt2"])
def test_every_backend_gives_those_losses(family, backend, device):
    model = add_adapters(tiny_model(family, num_hidden_layers=1, layer_types=None).to(device))
    assert_matches_stock(model, random_examples([(1, 3)], [6]), backend, queries=1)


@pytest.mark.parametrize("family", ["qwen2", "gpt2"])
@pytest.mark.parametrize("kind", matmul.candidates(torch.float32, CPU, "auto"))
def test_every_matmul_gives_those_losses_and_the_model_back(family, kind):
    model = add_adapters(tiny_model(family))
    before, modules = bits(model.parameters()), list(model.modules())
    assert_matches_stock(model, random_examples(UNEQUAL), matmul=kind)
    assert bits(model.parameters()) == before
    assert list(model.modules()) == modules
    assert model.config._attn_implementation == "eager"


@pytest.mark.parametrize("targets", [["down_proj"], ["q_proj", "up_proj"]])
def test_adapters_in_other_places(targets):
    model = add_adapters(tiny_model(), TTAdapterConfig(target_modules=targets))
    assert_matches_stock(model, random_examples(UNEQUAL))


def test_scaled_rotary_embeddings_and_biases():
    rope = {"rope_type": "yarn", "factor": 4.0, "rope_theta": 100.0}
    model = tiny_model(rope_parameters=rope, attention_bias=True, mlp_bias=True)
    assert_matches_stock(add_adapters(model), random_examples(UNEQUAL))


def test_disabled_adapters_do_nothing_in_the_engine():
    model, examples = tiny_model(), random_examples(UNEQUAL)
    expected = stock_loss(model, examples)
    with open_engine(add_adapters(model)) as engine, disable_adapters(model):
        loss = row_losses(engine.scores(examples), examples).mean()
    assert float(loss) == pytest.approx(float(expected), abs=1e-5)


def test_a_small_row_budget_changes_only_rounding():
    model, examples = add_adapters(tiny_model()), random_examples(UNEQUAL)
    with open_engine(model) as engine:
        whole = measure(model, engine.closure(examples), queries=3)
        engine.budget.tokens = 1
        split = measure(model, engine.closure(examples), queries=3)
    assert split[0] == pytest.approx(whole[0], abs=1e-5)
    assert relative_error(split[1], whole[1]) < 1e-3


def test_a_full_pass_fits_the_buffers_of_a_nearly_full_one():
    with open_engine(add_adapters(tiny_model())) as engine:
        engine.budget.tokens, held = 40, []
        for length in (30, 40):
            engine.scores(random_examples([(1, 1)], [length]))
            held.append({name: len(buffer) for name, buffer in engine.state._buffers.items()})
    assert held[0] and held[0] == held[1]


@pytest.mark.parametrize("family", ["llama", "qwen2", "opt", "bert"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bit_weights_give_the_fp32_signal(family, dtype, monkeypatch):
    narrow = add_adapters(tiny_model(family)).to(dtype)
    wide = copy.deepcopy(narrow).float()
    examples = random_examples([(1, 1)] * 16, [25] * 16, masked=family in ENCODERS)  # as on SST-2
    before = bits(narrow.parameters())
    _, expected = measure(wide, PlainEngine(wide).closure(examples), 12, 1e-3)
    for kind in matmul.candidates(dtype, CPU, "auto"):
        with open_engine(narrow, matmul=kind) as engine:
            _, grads = measure(narrow, engine.closure(examples), 12, 1e-3)
        assert relative_error(grads, expected) < 0.03, kind
        assert bits(narrow.parameters()) == before
    if dtype == torch.bfloat16:  # what pairing is for
        monkeypatch.setattr(Widening, "run", lambda self, work, *_: work())
        _, stock = measure(narrow, PlainEngine(narrow).closure(examples), 12, 1e-3)
        assert relative_error(stock, expected) > 0.1


def test_fp16_activations_beyond_its_range_do_not_overflow():
    model = tiny_model()
    with torch.no_grad():
        for layer in (model.model.layers[0].mlp.gate_proj, model.model.layers[0].mlp.up_proj):
            layer.weight *= 1000
    narrow, examples = add_adapters(model).half(), random_examples(ONE_TOKEN)
    wide = copy.deepcopy(narrow).float()
    assert not stock_loss(narrow, examples).isfinite()
    loss, expected = measure(wide, lambda: stock_loss(wide, examples), 8, 1e-3)
    with open_engine(narrow, matmul="torch") as engine:
        lane_loss, grads = measure(narrow, engine.closure(examples), 8, 1e-3)
    assert lane_loss == pytest.approx(loss, rel=0.01)
    assert relative_error(grads, expected) < 0.03


def hooked():
    model = tiny_model()
    model.model.layers[0].mlp.register_forward_hook(lambda module, inputs, output: 2 * output)
    return add_adapters(model)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (
            lambda: add_adapters(tiny_model(), TTAdapterConfig(target_modules=["mlp"])),
            "does not follow a linear layer",
        ),
        (hooked, "mlp has a hook"),
    ],
)
def test_other_models_take_the_plain_path_and_say_so(build, reason, caplog):
    assert_matches_stock(build(), random_examples(UNEQUAL), kind=PlainEngine)
    assert reason in caplog.text


def test_packing_has_no_padding_and_each_prompt_once():
    batch = pack(random_examples(UNEQUAL), CPU)
    assert len(batch.tokens) == (9 + 1 + 14) + (0 + 6 + 2) + (1 + 0) + 5
    assert batch.normalized
    assert not pack(random_examples(ONE_TOKEN), CPU).normalized


def test_packed_weights_are_the_only_copy_and_come_back_after_an_error():
    model = add_adapters(tiny_model())
    before = bits(model.parameters())
    with pytest.raises(KeyboardInterrupt), open_engine(model, matmul="onednn"):
        assert model.model.layers[0].mlp.up_proj.weight.numel() == 0
        raise KeyboardInterrupt
    assert bits(model.parameters()) == before


def test_repacking_a_model_from_disk_loses_no_weight(model_folder):
    settings = CommonSettings(model=model_folder(intermediate_size=600), device="cpu")
    model = load_model(settings).model
    with open_engine(model, matmul="onednn"):
        pass
    assert bits(model.parameters()) == bits(tiny_model(intermediate_size=600).parameters())


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls.append(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("family", KNOWN)
def test_a_step_reads_no_value_back_and_its_calls_do_not_grow_with_queries(family, monkeypatch):
    model = add_adapters(tiny_model(family))
    examples = random_examples(ONE_TOKEN, masked=family in ENCODERS)
    monkeypatch.setattr("adazeta.engine.linear.THIN_ROWS", 0)  # a GPU has no such matmul
    counts = []
    with open_engine(model, matmul="torch") as engine:
        for queries in (1, 5):
            optimizer = ZOOptimizer(adapter_parameters(model), queries=queries)
            optimizer.step(engine.closure(examples))
            with Recorder() as recorder:
                optimizer.step(engine.closure(examples))
            assert not {"_local_scalar_dense", "item", "nonzero", "equal"} & set(recorder.calls)
            counts.append(recorder.calls.count("mm"))
    assert counts[0] == counts[1] > 0

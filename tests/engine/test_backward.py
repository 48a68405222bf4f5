"""First-order passes against autograd on transformers' own logits."""

import json

import pytest
import torch

from adazeta import adapter_parameters, add_adapters, finetune
from adazeta.engine.engine import row_losses
from adazeta.engine.gradients import AutogradGradients
from adazeta.engine.open import open_engine
from adazeta.models import conversion
from adazeta.models.budget import Budget
from adazeta.nn.config import LoraConfig
from adazeta.nn.sites import block_layers
from adazeta.ops.selfcheck import relative_error
from tests.support import CONFIGS, ENCODERS, random_examples, stock_loss, tiny_model

ROOMY, TIGHT = Budget(4096, 1 << 30), Budget(1, 1)


def with_lora(model):
    add_adapters(model, LoraConfig(target_modules=block_layers(model)))
    for tensor in adapter_parameters(model):
        tensor.normal_(std=0.1).requires_grad_()
    return model


def taken_gradient(model):
    gradient = torch.cat([tensor.grad.flatten() for tensor in adapter_parameters(model)])
    model.zero_grad()
    return gradient


def backward(model, budget, examples):
    trained = [tensor for tensor in model.parameters() if tensor.requires_grad]

    def loss(scores, places):
        return row_losses(scores, [examples[place] for place in places]).sum() / len(examples)

    with open_engine(model, in_place=True) as engine:
        gradients = AutogradGradients(trained, model, budget, engine)
        sums, value = gradients.start(), gradients.add(examples, loss)
    for tensor, gradient in zip(trained, gradients.views(sums), strict=True):
        tensor.grad = gradient
    return value


def assert_is_autograds(model, examples, budget):
    expected = stock_loss.__wrapped__(model, examples)
    expected.backward()
    wanted = taken_gradient(model)
    assert float(backward(model, budget, examples)) == pytest.approx(expected.item(), abs=1e-4)
    assert relative_error(taken_gradient(model), wanted) < 1e-4


@pytest.mark.parametrize("budget", [ROOMY, TIGHT], ids=["one pass", "checkpointed rows"])
@pytest.mark.parametrize("family", CONFIGS)
def test_the_gradient_is_autograds(family, budget, monkeypatch):
    monkeypatch.setattr("adazeta.engine.head._LOGITS_AT_ONCE", 1)
    model, masked = with_lora(tiny_model(family, vocab_size=1100)), family in ENCODERS
    for answers in [[(1, 1)] * 3] if masked else [[(1, 1)] * 3, [(3,), (3, 1, 2), (1,)]]:
        assert_is_autograds(model, random_examples(answers, masked=masked), budget)


def test_through_a_classification_head():
    model = with_lora(tiny_model("roberta", head="SequenceClassification"))
    examples = [type(e)(e.prompt, [[0], [1]], e.label, 0) for e in random_examples([(1, 1)] * 3)]
    assert_is_autograds(model, examples, TIGHT)


def stored_bytes(model, examples, budget):
    """The most that autograd holds at a time, besides the weights."""
    weights, held, most = {t.data_ptr() for t in model.parameters()}, {}, [0]

    def keep(tensor):
        storage = tensor.untyped_storage()
        if storage.data_ptr() not in weights:
            held[storage.data_ptr()] = storage.nbytes()
            most[0] = max(most[0], sum(held.values()))
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: held.clear() or tensor):
        backward(model, budget, examples)
    return most[0]


def test_what_is_stored_follows_the_budget_and_not_the_batch():
    model = with_lora(tiny_model(num_hidden_layers=6))
    few, many = (random_examples([(1, 1)] * rows, [60] * rows) for rows in (1, 8))
    assert stored_bytes(model, many, TIGHT) == stored_bytes(model, few, TIGHT)
    assert stored_bytes(model, few, TIGHT) < stored_bytes(model, few, ROOMY) / 4


@pytest.mark.parametrize("kind", ["int8", "int4"])
def test_a_quantized_base_is_not_kept_in_floating_point(kind):
    model, examples = tiny_model(), random_examples([(1, 1)], [2])
    conversion.convert(model, torch.float32, torch.device("cpu"), kind)
    layer, x = model.model.layers[0].mlp.up_proj, torch.randn(3, 48, requires_grad=True)
    (found,) = torch.autograd.grad(layer(x).sum(), x)
    torch.testing.assert_close(found, layer.packed().rows(slice(None)).sum(0).expand(3, -1))
    plain = stored_bytes(with_lora(tiny_model()), examples, ROOMY)
    assert stored_bytes(with_lora(model), examples, ROOMY) <= 1.1 * plain


def test_lora_takes_a_quantized_base_and_a_memory_limit(cli, llama, data, tmp_path):
    options = {"method": "lora", "quantize": "int4", "max_memory": "20GB", "steps": 12}
    result = finetune(llama, tmp_path / "out", train=data, validation=data, **options)
    assert result["metrics"]["loss"] < 0.9 * result["initial_metrics"]["loss"]
    again = json.loads(cli("eval", model=llama, adapter=tmp_path / "out", data=data, json=True).out)
    assert again["metrics"] == pytest.approx(result["metrics"], abs=1e-5)

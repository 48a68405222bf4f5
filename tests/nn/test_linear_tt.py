"""Linear tensor trains, from the layer to the export."""

import json

import peft
import pytest
import torch
from torch import nn

from adazeta import (
    FusedTTAdapter,
    TTAdapterConfig,
    ZOOptimizer,
    adapter_parameters,
    add_adapters,
    export_adapters,
    finetune,
    load_adapters,
    save_adapters,
)
from adazeta.engine.engine import row_losses
from adazeta.engine.gradients import SweepGradients
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.errors import InputError
from adazeta.nn.sites import block_layers
from tests.support import random_examples, read_log, tiny_model, tiny_tokenizer

IDS = torch.arange(5, 25)[None]


def with_trains(family="llama"):
    """On every linear layer, and no longer at zero."""
    model = tiny_model(family)
    add_adapters(model, TTAdapterConfig(linear=True, target_modules=block_layers(model)))
    for core in adapter_parameters(model):
        core += 0.05 * torch.randn_like(core)
    return model


def test_they_start_as_the_identity():
    model = add_adapters(tiny_model(), TTAdapterConfig(linear=True))
    assert model(IDS).logits.equal(tiny_model()(IDS).logits)


def test_they_go_on_linear_layers_alone():
    with pytest.raises(InputError, match="linear tensor train goes on linear layers"):
        add_adapters(tiny_model(), TTAdapterConfig(linear=True, target_modules=["mlp"]))


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_the_engines_gradients_are_autograds(family, backend):
    model, examples = with_trains(family), random_examples([(3,), (1,), (4,)])
    with open_engine(model, backend, in_place=True) as engine:
        assert ("fused" in engine.description) == (family == "llama")
        gradients = SweepGradients(engine)
        found = gradients.start()
        for part in examples[:1], examples[1:]:
            gradients.add(part, lambda scores, _, part=part: row_losses(scores, part).sum())
    cores = [core.requires_grad_() for core in adapter_parameters(model)]
    loss = row_losses(PlainEngine(model).scores_in_one_pass(examples), examples).sum()
    expected = torch.cat([each.flatten() for each in torch.autograd.grad(loss, cores)])
    assert (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_lanes_give_the_slopes_that_plain_probes_give(family):
    model, examples = with_trains(family), random_examples([(3,), (1,), (4,)])

    def slopes(engine):
        optimizer = ZOOptimizer(adapter_parameters(model), lr=0.0, eps=0.02, queries=3)
        optimizer.step(engine.closure(examples))
        return optimizer.projected_grads

    expected = slopes(PlainEngine(model))
    with open_engine(model) as engine:
        torch.testing.assert_close(slopes(engine), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_they_are_stored_as_cores_and_served_as_a_lora(family, model_folder, tmp_path):
    model, base, folder = with_trains(family), model_folder(family), tmp_path / "trains"
    save_adapters(model, folder)
    expected = model(IDS).logits
    assert load_adapters(tiny_model(family), folder)(IDS).logits.equal(expected)
    for format in "peft", "merged", "gguf":
        export_adapters(
            base, folder, format, tmp_path / format.replace("gguf", "a.gguf"), dtype="float32"
        )
    served = peft.PeftModel.from_pretrained(tiny_model(family), tmp_path / "peft")
    merged = type(model).from_pretrained(tmp_path / "merged")
    for each in served, merged:
        torch.testing.assert_close(each(IDS).logits, expected, atol=1e-4, rtol=0)


def test_the_default_recipe_trains_them_and_resumes(llama, data, tmp_path, cli):
    options = {"train": data, "validation": data, "tensor_train": True}
    result = finetune(llama, tmp_path / "whole", steps=30, **options)
    assert result["metrics"]["loss"] < 0.9 * result["initial_metrics"]["loss"]
    assert json.loads((tmp_path / "whole/adazeta.json").read_text())["kind"] == "linear-tt"
    finetune(llama, tmp_path / "cut", steps=3, **options)
    flags = {"model": llama, "train": data, "validation": data, "output": tmp_path / "cut"}
    assert "--tensor-train was True" in cli("train", resume=True, code=2, **flags).err
    finetune(llama, tmp_path / "cut", steps=30, resume=True, **options)
    assert read_log(tmp_path / "cut")[-1]["metrics"] == read_log(tmp_path / "whole")[-1]["metrics"]


def test_a_models_loras_are_not_taken_for_trains(data, tmp_path):
    model, options = tiny_model(), {"tokenizer": tiny_tokenizer(), "train": data, "steps": 1}
    finetune(model, tmp_path / "a", **options)
    with pytest.raises(InputError, match="they are LoRA adapters"):
        finetune(model, tmp_path / "b", tensor_train=True, **options)


def own_network(adapter_seed):
    torch.manual_seed(0)
    first, last = nn.Linear(8, 24), nn.Linear(24, 3)
    torch.manual_seed(adapter_seed)
    return nn.Sequential(first, FusedTTAdapter(24, 8), last)


@pytest.mark.parametrize("has_others", [False, True])
def test_layers_placed_by_hand_are_saved_and_loaded(has_others, tmp_path):
    model, other, x = own_network(1), own_network(2), torch.randn(4, 8)
    if has_others:
        add_adapters(model, TTAdapterConfig(target_modules=["2"]))
    save_adapters(model, tmp_path)
    assert not other(x).equal(model(x))
    assert load_adapters(other, tmp_path)(x).equal(model(x))
    other[1] = nn.Identity()
    with pytest.raises(InputError, match=r"1\.down\.bias"):
        load_adapters(other, tmp_path)

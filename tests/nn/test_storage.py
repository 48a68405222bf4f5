import json

import pytest
import torch
from safetensors.torch import load_file, save_file

from adazeta import TTAdapterConfig, adapter_parameters, add_adapters, load_adapters, save_adapters
from tests.support import bits, tiny_model

IDS = torch.tensor([[5, 6, 7, 8]])


@pytest.fixture
def saved(tmp_path):
    model = add_adapters(tiny_model(), TTAdapterConfig(rank=3, bottleneck=8))
    save_adapters(model, tmp_path)
    return model


def test_a_fresh_model_gives_the_same_logits(saved, tmp_path):
    state = torch.get_rng_state()
    assert torch.equal(load_adapters(tiny_model(), tmp_path)(IDS).logits, saved(IDS).logits)
    assert torch.equal(torch.get_rng_state(), state)
    assert sorted(p.name for p in tmp_path.iterdir()) == ["adapters.safetensors", "adazeta.json"]
    assert len({path.stat().st_mode for path in tmp_path.iterdir()}) == 1


def test_loading_refills_adapters_in_place_and_takes_a_16_bit_base(saved, tmp_path):
    model = add_adapters(tiny_model().bfloat16(), TTAdapterConfig(rank=3, bottleneck=8))
    held = adapter_parameters(model)
    load_adapters(model, tmp_path)
    assert bits(held) == bits(adapter_parameters(saved))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("family", ["bert", "roberta", "llama"])
def test_a_trained_head_is_saved_too(family, dtype, tmp_path):
    model, fresh = (tiny_model(family, head="SequenceClassification").to(dtype) for _ in range(2))
    add_adapters(model)
    assert len(adapter_parameters(model)) > 56
    for tensor in adapter_parameters(model):
        tensor.add_(0.01 * torch.randn_like(tensor))
    save_adapters(model, tmp_path)
    assert torch.equal(load_adapters(fresh, tmp_path)(IDS).logits, model(IDS).logits)


def edit_weights(change):
    def edit(folder):
        tensors = {k: v.clone() for k, v in load_file(folder / "adapters.safetensors").items()}
        change(tensors, max(tensors))
        save_file(tensors, folder / "adapters.safetensors")

    return edit


def edit_record(**changes):
    def edit(folder):
        path = folder / "adazeta.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))

    return edit


def cut(name):
    return lambda folder: (folder / name).write_bytes((folder / name).read_bytes()[:-20])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (edit_weights(lambda t, k: t.pop(k)), "missing the key .*up.cores.5"),
        (edit_weights(lambda t, k: t.update(extra=torch.ones(1))), "no place .* extra"),
        (edit_weights(lambda t, k: t.update({k: torch.ones(2)})), r"has shape \[2\]"),
        (edit_weights(lambda t, k: t[k].fill_(torch.nan)), "not finite"),
        (edit_record(format_version=99), "format version 99.*Upgrade"),
        (edit_record(format_version="x"), "not written by adazeta"),
        (edit_record(config={"rank": 0}), "no usable config"),
        (cut("adapters.safetensors"), "cut short"),
        (cut("adazeta.json"), "cut short"),
        (lambda folder: (folder / "adazeta.json").unlink(), "not a folder of adapters"),
    ],
)
def test_a_damaged_folder_is_refused_and_changes_nothing(damage, cause, saved, tmp_path):
    damage(tmp_path)
    model = tiny_model()
    with pytest.raises(ValueError, match=cause):
        load_adapters(model, tmp_path)
    assert list(model.state_dict()) == list(tiny_model().state_dict())


@pytest.mark.parametrize(
    "other",
    [{"family": "qwen2"}, {"seed": 1}, {"hidden_size": 24}, {"num_hidden_layers": 3}],
    ids=str,
)
def test_another_base_model_is_refused(other, saved, tmp_path):
    with pytest.raises(ValueError, match="another base model"):
        load_adapters(tiny_model(**other), tmp_path)


def test_other_weights_can_be_allowed(saved, tmp_path):
    model = load_adapters(tiny_model(seed=1), tmp_path, check_base=False)
    assert bits(adapter_parameters(model)) == bits(adapter_parameters(saved))

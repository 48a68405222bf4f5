import copy
import pickle

import pytest
import torch
import transformers
from torch import nn

from adazeta import (
    FusedTTAdapter,
    TTAdapterConfig,
    adapter_parameters,
    add_adapters,
    disable_adapters,
    remove_adapters,
)
from tests.support import KNOWN, tiny_model, tiny_tokenizer

IDS = torch.tensor([[5, 6, 7, 8]])


@pytest.mark.parametrize("family", KNOWN)
def test_adapters_go_in_switch_off_and_come_out(family):
    model = tiny_model(family)
    kind, keys, original = type(model), list(model.state_dict()), model(IDS).logits.detach()
    assert add_adapters(model) is model
    assert type(model) is kind
    assert len(adapter_parameters(model)) == 2 * 2 * 14
    adapted = model(IDS).logits
    assert adapted.grad_fn is None
    assert (adapted - original).abs().max() > 1e-2
    with disable_adapters(model):
        torch.testing.assert_close(model(IDS).logits, original)
    assert torch.equal(model(IDS).logits, adapted)
    remove_adapters(model)
    assert torch.equal(model(IDS).logits, original)
    assert list(model.state_dict()) == keys
    assert all(p.requires_grad for p in model.parameters())


def test_generate_and_pipeline_use_the_adapters():
    model, tokenizer = add_adapters(tiny_model()), tiny_tokenizer()
    ids = prompt = tokenizer("a good film", return_tensors="pt").input_ids
    for _ in range(4):
        ids = torch.cat([ids, model(ids).logits[:, -1:].argmax(-1)], dim=1)
    options = {"max_new_tokens": 4, "do_sample": False}
    assert torch.equal(model.generate(prompt, **options), ids)
    run = transformers.pipeline("text-generation", model, tokenizer=tokenizer, device="cpu")
    assert (
        run("a good film", return_tensors=True, **options)[0]["generated_token_ids"]
        == ids[0].tolist()
    )


@pytest.mark.parametrize("targets", [["0"], ["1"], ["1.0"], r"1\.\d"])
def test_any_module_through_target_modules(targets):
    model = nn.Sequential(nn.Linear(3, 7), nn.Sequential(nn.Linear(7, 5)))
    plain, x = copy.deepcopy(model), torch.randn(2, 3)
    add_adapters(model, TTAdapterConfig(target_modules=targets))
    adapters = [m for m in model.modules() if isinstance(m, FusedTTAdapter)]
    first = adapters[0] if len(adapters) == 2 else nn.Identity()  # "0" also ends "1.0"
    torch.testing.assert_close(model(x), adapters[-1](plain[1](first(plain[0](x)))))


def test_a_module_that_returns_a_tuple():
    whole, last = (
        add_adapters(tiny_model(), TTAdapterConfig(target_modules=[name]))
        for name in ("self_attn", "o_proj")
    )
    for source, target in zip(adapter_parameters(whole), adapter_parameters(last), strict=True):
        target.copy_(source)
    assert torch.equal(whole(IDS).logits, last(IDS).logits)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copied_model_has_its_own_adapters(clone):
    model = add_adapters(tiny_model())
    twin = clone(model)
    expected = twin(IDS).logits
    adapter_parameters(model)[-1].add_(1)
    assert torch.equal(twin(IDS).logits, expected)
    torch.testing.assert_close(remove_adapters(twin)(IDS).logits, tiny_model()(IDS).logits)
    assert not torch.equal(model(IDS).logits, expected)


@pytest.mark.parametrize(
    ("family", "targets", "cause"),
    [
        ("llama", ["o_proj", "out_proj"], "'out_proj' matches no module"),
        ("llama", "(", "no regular expression"),
        ("llama", [], "empty"),
        ("llama", ["layers"], "never called"),
        ("llama", ["o_proj", "act_fn"], "width .* is not known"),
    ],
)
def test_a_bad_target_is_an_error_and_changes_nothing(family, targets, cause):
    model = tiny_model(family)
    keys = list(model.state_dict())
    with pytest.raises(ValueError, match=cause):
        add_adapters(model, TTAdapterConfig(target_modules=targets))
    assert list(model.state_dict()) == keys
    assert all(p.requires_grad for p in model.parameters())


def test_adding_twice_and_asking_too_early_are_errors():
    with pytest.raises(ValueError, match="already"):
        add_adapters(add_adapters(tiny_model()))
    with pytest.raises(ValueError, match="no adapters"):
        adapter_parameters(tiny_model())

"""Quantizing a mixture, keeping what was quantized, and checkpoints that cannot be used."""

import base64
import json
import os
import shlex
import sys

import pytest
import torch
import transformers

from adazeta import finetune
from adazeta.engine.engine import row_losses
from adazeta.engine.open import open_engine
from adazeta.models import conversion, estimates
from adazeta.models.loading import load_model
from adazeta.settings import CommonSettings
from tests.engine.test_families import examples_for
from tests.families import miniature
from tests.support import bits, stock_loss, tiny_model, tiny_tokenizer


def saved(model, folder):
    model.save_pretrained(folder)
    tiny_tokenizer().save_pretrained(folder)
    return folder


def load(folder, **flags):
    return load_model(CommonSettings(model=folder, device="cpu", dtype="float32", **flags)).model


@pytest.mark.parametrize(
    ("family", "kind"), [("mixtral", "int4"), ("gpt_oss", "int8"), ("t5", "int8")]
)
def test_experts_are_quantized_and_counted(family, kind, tmp_path):
    original, examples = miniature(family), examples_for(family)
    model = load(saved(original, tmp_path), quantize=kind)
    assert all(tensor.dim() < 3 for tensor in model.parameters())
    held = sum(tensor.nbytes for tensor in (*model.parameters(), *model.buffers()))
    assert estimates.weight_bytes(original, torch.float32, kind) == pytest.approx(held, rel=0.05)
    quantized = float(stock_loss(model, examples))
    assert quantized == pytest.approx(float(stock_loss(original, examples)), rel=0.03)
    with open_engine(model) as engine:
        assert "plain" not in engine.description
        found = row_losses(engine.scores(examples), examples).mean()
    assert float(found) == pytest.approx(quantized, abs=1e-4)


def test_a_second_load_quantizes_nothing_until_the_files_change(tmp_path, monkeypatch):
    first = load(saved(tiny_model(), tmp_path), quantize="int4")
    with monkeypatch.context() as patched:
        patched.setattr(conversion, "quantize", None)
        again = load(tmp_path, quantize="int4")
    assert bits(again.state_dict().values()) == bits(first.state_dict().values())
    other = load(saved(tiny_model(seed=1), tmp_path), quantize="int4")
    assert not other.model.layers[0].mlp.up_proj.weight.equal(
        first.model.layers[0].mlp.up_proj.weight
    )


def test_a_model_of_another_kind_is_not_called_damaged(tmp_path):
    transformers.ViTConfig().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="of type vit, which is not a language model"):
        load(tmp_path)
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "next_month"}))
    with pytest.raises(ValueError, match=r"does not know its type, next_month.*--upgrade"):
        load(tmp_path)


def test_the_command_that_is_given_for_pickled_weights_converts_them(tmp_path, monkeypatch):
    folder = saved(tiny_model(), tmp_path / "old")
    os.remove(folder / "model.safetensors")
    torch.save(tiny_model().state_dict(), folder / "pytorch_model.bin")
    with pytest.raises(ValueError, match="convert it") as refusal:
        load(folder)
    _, _, code, *arguments = shlex.split(str(refusal.value).splitlines()[-1])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["-c", *arguments])
    exec(code)
    assert bits(load(arguments[-1]).parameters()) == bits(tiny_model().parameters())


def test_a_tekken_vocabulary_trains_where_mistrals_own_tokenizer_is_installed(data, tmp_path):
    pytest.importorskip("mistral_common")
    tiny_model("mistral").save_pretrained(folder := tmp_path / "model")
    vocabulary = [
        {"rank": byte, "token_bytes": base64.b64encode(bytes([byte])).decode(), "token_str": None}
        for byte in range(256)
    ]
    sizes = {"num_vocab_tokens": 256, "default_vocab_size": 320, "default_num_special_tokens": 64}
    config = {"pattern": r" ?\w+|\W", "version": "v3", **sizes}
    (folder / "tekken.json").write_text(json.dumps({"config": config, "vocab": vocabulary}))
    stock = transformers.AutoTokenizer.from_pretrained(folder)
    assert type(stock).__name__ == "MistralCommonBackend"  # which refuses the options that we need
    ours = load_model(CommonSettings(model=folder)).tokenizer
    assert ours.encode("a good film") == stock.encode("a good film")
    assert finetune(folder, tmp_path / "out", train=data, steps=2)["steps"] == 2

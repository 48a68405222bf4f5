import pytest
import torch
from transformers import core_model_loading

from adazeta.models.quantized import QuantizedStack
from adazeta.models.sources import Folder
from tests.models.test_gguf import IDS, loaded, model_of
from tests.support import tiny_tokenizer


@pytest.mark.parametrize("kind", ["int8", "int4"])
@pytest.mark.parametrize("family", ["mixtral", "qwen3_moe"])
def test_experts_are_quantized_without_being_joined(family, kind, tmp_path, monkeypatch):
    model = model_of(family, hidden_size=36, intermediate_size=20, moe_intermediate_size=20)
    for name in "joined", "apart":
        model.save_pretrained(tmp_path / name)
        tiny_tokenizer().save_pretrained(tmp_path / name)
    with monkeypatch.context() as patch:
        patch.setattr(Folder, "_with_separate_experts", lambda *_: None)
        expected = loaded(tmp_path / "joined", quantize=kind)
    monkeypatch.setattr(core_model_loading.MergeModulelist, "convert", None)
    for _ in "first", "from the cache":
        found = loaded(tmp_path / "apart", quantize=kind)
        assert isinstance(found.model.layers[1].mlp.experts.down_proj, QuantizedStack)
        assert torch.equal(found(IDS).logits, expected(IDS).logits)

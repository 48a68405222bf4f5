import json
import shutil

import gguf
import pytest
import torch

from adazeta.models import gguf_cache
from tests.support import VOCAB, tiny_model, tiny_tokenizer


def write_gguf(path, add=lambda writer: None):
    model, vocabulary = tiny_model(), tiny_tokenizer().get_vocab()
    writer, config = gguf.GGUFWriter(path, "llama"), model.config
    writer.add_block_count(2)
    writer.add_context_length(256)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(4)
    writer.add_head_count_kv(2)
    writer.add_rope_dimension_count(config.head_dim)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_vocab_size(VOCAB)
    writer.add_tokenizer_model("gpt2")
    tokens = sorted(vocabulary, key=vocabulary.get)
    writer.add_token_list([*tokens, "ab", *(f"<{i}>" for i in range(VOCAB - len(tokens) - 1))])
    writer.add_token_types([3] * 4 + [1] * (VOCAB - 4))
    writer.add_token_merges(["a b"])
    writer.add_bos_token_id(1)
    writer.add_eos_token_id(2)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, 2)
    for name, tensor in model.state_dict().items():
        if "q_proj" in name or "k_proj" in name:  # GGUF interleaves each head's halves
            tensor = tensor.view(-1, 2, 6, 48).transpose(1, 2).reshape(tensor.shape)
        writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), tensor.numpy())
    add(writer)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def test_a_gguf_file_is_converted_once_and_is_the_same_model(
    cli, llama, data, tmp_path, monkeypatch
):
    path, out = tmp_path / "tiny.gguf", tmp_path / "out"
    write_gguf(path)
    cli("train", model=path, train=data, validation=data, output=out, steps=2, dtype="float32")
    monkeypatch.setattr(gguf_cache, "_convert", None)
    found = json.loads(cli("eval", model=path, adapter=out, data=data, json=True).out)
    assert found["metrics"] == pytest.approx(
        json.loads((out / "result.json").read_text())["metrics"]
    )
    folder = gguf_cache.converted(path, tiny_model().dtype)
    converted = type(tiny_model()).from_pretrained(folder).state_dict()
    assert all(tensor.equal(converted[name]) for name, tensor in tiny_model().state_dict().items())


def llama3(writer):
    plain, scaled = (tiny_model(**o).model.rotary_emb.inv_freq for o in ({}, ROPES["llama3"][0]))
    writer.add_tensor("rope_freqs.weight", (plain / scaled).numpy())


def uneven(writer):
    writer.add_tensor("rope_freqs.weight", torch.tensor(DIVISORS).numpy())


def long_rope(writer):
    writer.add_rope_scaling_orig_ctx_len(16)
    writer.add_rope_scaling_attn_factors(1.25)
    writer.add_tensor("rope_factors_short.weight", torch.ones(6).numpy())
    writer.add_tensor("rope_factors_long.weight", torch.tensor(DIVISORS).numpy())


def scaled(kind):
    def add(writer):
        writer.add_rope_scaling_type(gguf.RopeScalingType(kind))
        writer.add_rope_scaling_factor(4.0)
        writer.add_rope_scaling_orig_ctx_len(64)

    return add


def rope(kind, original=64, **more):
    own = {"rope_type": kind, "rope_theta": 1e4, "original_max_position_embeddings": original}
    return {"rope_parameters": own | {"factor": 4.0} | more, "max_position_embeddings": 256}


DIVISORS = [1.0, 3.0, 2.0, 5.0, 4.0, 9.0]
LONG = {"long_factor": DIVISORS, "short_factor": [1.0] * 6}
ROPES = {
    "llama3": (rope("llama3", 8192, low_freq_factor=1.0, high_freq_factor=4.0), llama3),
    "any divisors": (rope("longrope", 16, attention_factor=1.0, **LONG), uneven),
    "longrope": (rope("longrope", 16, attention_factor=1.25, **LONG), long_rope),
    "linear": (rope("linear"), scaled("linear")),
    "yarn": (rope("yarn"), scaled("yarn")),
}


@pytest.mark.parametrize("name", ROPES)
def test_rope_scaling_is_applied_and_replaces_a_conversion_without_it(name, tmp_path):
    options, add = ROPES[name]
    write_gguf(path := tmp_path / "tiny.gguf", add)
    folder = gguf_cache.converted(path, torch.float32)
    shutil.rmtree(folder)
    tiny_model().save_pretrained(folder)  # as release 0.1.0 left it
    found = type(tiny_model()).from_pretrained(gguf_cache.converted(path, torch.float32))
    ids = torch.randint(VOCAB, (1, 200))
    expected = tiny_model(**options)(ids).logits
    assert not torch.allclose(tiny_model()(ids).logits, expected, atol=1e-3)
    torch.testing.assert_close(found(ids).logits, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("add", "named"),
    [
        (lambda writer: writer.add_string("llama.rope.scaling.type", "ntk"), "type = ntk"),
        (lambda writer: writer.add_logit_scale(0.5), "logit_scale = 0.5"),
        (lambda writer: writer.add_tensor("blk.0.attn_q.bias", torch.ones(48).numpy()), "bias"),
    ],
)
def test_a_setting_that_cannot_be_applied_is_named(add, named, tmp_path):
    write_gguf(tmp_path / "tiny.gguf", add)
    with pytest.raises(ValueError, match=named):
        gguf_cache.converted(tmp_path / "tiny.gguf", torch.float32)

import json

import gguf
import pytest

from adazeta.models import gguf_cache
from tests.support import VOCAB, tiny_model, tiny_tokenizer


def write_gguf(path):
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

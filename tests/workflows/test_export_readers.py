"""Every family's exports, in the tools that read them."""

import json
import re

import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from adazeta import export_adapters, finetune, load_adapters
from adazeta.models.loading import load_model
from adazeta.settings import CommonSettings
from tests import families
from tests.models import test_gguf
from tests.support import ENCODERS, KNOWN, llama_cpp_or_skip, reviews, tiny_model, tiny_tokenizer
from tests.workflows.test_export import CHATS, IDS

WRAPPED = {
    "text_config": families.LINEAR
    | {"head_dim": 16, "rope_parameters": families.MROPE | {"partial_rotary_factor": 0.5}},
    "vision_config": families.EYES | {"depth": 1, "num_heads": 2, "out_hidden_size": 32},
}


def saved(family, folder, **options):
    if family == "qwen3_5":
        config = transformers.AutoConfig.for_model(family, **WRAPPED)
        model = transformers.AutoModelForImageTextToText.from_config(config)
    else:
        model = tiny_model(family) if family in KNOWN else families.miniature(family)
    model.save_pretrained(folder, **options)
    tiny_tokenizer(masked=family in (*ENCODERS, *families.MASKED)).save_pretrained(folder)
    return type(model)


def tensors_in(folder):
    return {
        (p.name, key): t for p in folder.glob("*.safetensors") for key, t in load_file(p).items()
    }


@pytest.mark.parametrize("family", [*KNOWN, *families.FAMILIES, "qwen3_5"])
def test_both_folders_load_on_the_checkpoints_own_class(family, tmp_path):
    base, run = tmp_path / "base", tmp_path / "run"
    kind = saved(family, base)
    rows = reviews(8)
    finetune(base, run, train=rows, validation=rows, steps=1, lr=1e-3)
    inputs = {"input_ids": IDS} | (
        {"decoder_input_ids": IDS} if family in families.WITH_ENCODER else {}
    )
    expected = load_adapters(load_model(CommonSettings(model=base)).model, run)(**inputs).logits
    for format in "peft", "merged":
        export_adapters(base, run, format, tmp_path / format)
    served = peft.PeftModel.from_pretrained(kind.from_pretrained(base), tmp_path / "peft")
    for model in served, kind.from_pretrained(tmp_path / "merged"):
        torch.testing.assert_close(model(**inputs).logits, expected, atol=1e-4, rtol=0)
    assert tensors_in(tmp_path / "merged").keys() == tensors_in(base).keys()


@pytest.mark.parametrize("family", ["llama", "gemma3", "qwen3_5"])
def test_a_merged_folder_is_the_base_folder_with_other_weights(family, tmp_path):
    base, out = tmp_path / "base", tmp_path / "out"
    saved(family, base, max_shard_size="60KB")
    shard = min(base.glob("*.safetensors"))
    save_file(load_file(shard) | {"mtp.weight": torch.ones(3)}, shard, {"format": "pt"})
    index = json.loads((base / "model.safetensors.index.json").read_text())
    index["weight_map"]["mtp.weight"] = shard.name
    index["metadata"]["total_size"] += 12
    (base / "model.safetensors.index.json").write_text(json.dumps(index))
    for name in "preprocessor_config.json", "LICENSE", "README.md", "pytorch_model.bin":
        (base / name).write_text("{}")
    finetune(base, tmp_path / "run", train=CHATS, validation=CHATS, steps=2, max_new_tokens=1)
    export_adapters(base, tmp_path / "run", "merged", out)

    before, after = tensors_in(base), tensors_in(out)
    changed = {key for (file, key), tensor in before.items() if not tensor.equal(after[file, key])}
    assert changed
    assert not any(re.search("vis|embed|norm|mtp", key) for key in changed)
    for path in base.iterdir():
        if path.suffix not in (".safetensors", ".bin"):
            assert (out / path.name).read_bytes() == path.read_bytes()
    assert not (out / "pytorch_model.bin").exists()


@pytest.mark.parametrize("family", test_gguf.FAMILIES)
def test_a_gguf_lora_in_llama_cpp_from_text(family, tmp_path, caplog):
    llama_cpp_or_skip()
    window = {"sliding_window": None} if family == "mistral" else {}  # llama.cpp ignores that
    base = test_gguf.write_gguf(tmp_path / "tiny.gguf", test_gguf.model_of(family, **window))
    options = {
        "train": CHATS,
        "validation": CHATS,
        "steps": 4,
        "max_new_tokens": 1,
        "layers": "all",
    }
    finetune(base, tmp_path / "run", **options)
    assert (
        export_adapters(base, tmp_path / "run", "gguf", tmp_path / "lora.gguf")["difference"] < 0.02
    )
    assert "llama.cpp" not in caplog.text


def test_a_files_own_bos_rule_and_end_of_turn_count(tmp_path):
    def add(writer):
        keys = writer.kv_data[0]
        del (
            keys["tokenizer.ggml.add_bos_token"],
            keys["tokenizer.ggml.pre"],
            keys["tokenizer.chat_template"],
        )
        writer.add_tokenizer_pre("llama-bpe")
        writer.add_eot_token_id(3)
        writer.add_chat_template("{% for m in messages %}{{ m.content }}<mask>{% endfor %}")

    base = test_gguf.write_gguf(tmp_path / "tiny.gguf", test_gguf.model_of("llama"), add=add)
    example = finetune(base, "unused", train=CHATS, dry_run=True)["examples"][0]
    assert (example["input"], example["target"][:22]) == (
        "<s>Where is the oar?<mask>",
        "It is in the bow.<mask",
    )
    assert load_model(CommonSettings(model=base)).model.generation_config.eos_token_id == [2, 3]

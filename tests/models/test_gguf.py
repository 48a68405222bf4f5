"""Loading and training on GGUF files, against the models that they were written from."""

import json
import struct

import gguf
import pytest
import torch

from adazeta import finetune
from adazeta.engine.open import open_engine
from adazeta.errors import InputError
from adazeta.models import loading
from adazeta.models.families.llama_like import LlamaLike
from adazeta.models.loading import load_model
from adazeta.runtime.files import cache_dir
from adazeta.runtime.memory import MappedFiles
from adazeta.settings import CommonSettings
from benchmarks.gguf_files import Kind, add_weights, finish, tensors_of, writer_for
from tests.support import (
    VOCAB,
    llama_cpp_or_skip,
    random_examples,
    read_log,
    stock_loss,
    tiny_model,
    tiny_tokenizer,
)

WIDE = {"hidden_size": 64, "intermediate_size": 96, "num_key_value_heads": 2, "head_dim": 16}
EXPERTS = {"num_experts_per_tok": 2}
# Each as llama.cpp takes the family to be, in what a file cannot say.
FAMILIES = {
    "llama": {},
    "mistral": {"sliding_window": 5},
    "mixtral": {"num_local_experts": 4, **EXPERTS},
    "smollm3": {"num_hidden_layers": 4},
    "granite": {"attention_multiplier": 0.1, "embedding_multiplier": 3.0, "logits_scaling": 2.0}
    | {"residual_multiplier": 0.5},
    "qwen2": {},
    "qwen3": {"head_dim": 32},
    "qwen3_moe": {"num_experts": 4, "moe_intermediate_size": 32, "norm_topk_prob": True, **EXPERTS},
    "gemma": {},
    "gemma2": {"sliding_window": 4, "query_pre_attn_scalar": 16},
    "gemma3_text": {"sliding_window": 4, "query_pre_attn_scalar": 16, "num_hidden_layers": 6},
    "olmo2": {},
    "olmo3": {"sliding_window": 4, "num_hidden_layers": 4},
    "phi": {"num_key_value_heads": 4},
    "phi3": {},
    "gpt2": {},
}
IDS = torch.arange(5, 25)[None]


def model_of(family, **options):
    own = {"hidden_size": 64} if family == "gpt2" else WIDE
    return tiny_model(family, usual=False, **own | FAMILIES.get(family, {}) | options)


def write_gguf(path, model, kind=Kind.F32, add=lambda writer: None, **options):
    writer = writer_for(model.config, tiny_tokenizer(), path, **options)
    add_weights(writer, model, kind)
    add(writer)
    finish(writer)
    return path


@torch.no_grad()
def rounded(model, kind):
    """The model as it is after a round trip through `kind`."""
    for name, tensor in model.named_parameters():
        if tensor.dim() > 1 and not name.endswith(("mlp.gate.weight", "wpe.weight")):
            own = tensor.T if ".c_" in name else tensor
            blocks = gguf.quantize(own.contiguous().numpy(), kind)
            own.copy_(torch.from_numpy(gguf.dequantize(blocks, kind)))
    return model


def loaded(path, dense=False, **settings):
    return load_model(CommonSettings(model=str(path), **settings), dense=dense).model


def test_every_family_that_can_be_exported_is_tested():
    assert FAMILIES.keys() == LlamaLike.architectures.keys()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_quantized_file_is_the_model_and_stays_in_its_file(family, tmp_path):
    path = write_gguf(tmp_path / "tiny.gguf", model := model_of(family), Kind.Q8_0)
    expected, found = rounded(model, Kind.Q8_0)(IDS).logits, loaded(path)
    assert found.config.model_type == family
    for each in found, loaded(path, dense=True):
        torch.testing.assert_close(each(IDS).logits, expected, atol=1e-4, rtol=0)
    matrices = [tensor for tensor in found.parameters() if tensor.dim() > 1]
    assert all(map(MappedFiles().hold, matrices))
    assert not (cache_dir() / "gguf").exists()
    examples = random_examples([(3,), (1,), (4,)])
    with open_engine(found) as engine:
        assert engine.description.startswith("lanes")
        loss = -engine.scores(examples).mean()
    assert float(loss) == pytest.approx(float(stock_loss(model, examples)), abs=1e-4)


@pytest.mark.parametrize("family", sorted(FAMILIES.keys() - {"mistral"}))  # it ignores that window
def test_llama_cpp_reads_a_file_as_we_do(family, tmp_path):
    llama_cpp = llama_cpp_or_skip()
    path = write_gguf(tmp_path / "tiny.gguf", model_of(family))
    theirs = llama_cpp.Llama(str(path), logits_all=True, n_ctx=64, verbose=False)
    theirs.eval(IDS[0].tolist())
    expected, found = torch.tensor(theirs.scores[: IDS.numel()]), loaded(path)(IDS).logits[0]
    assert (found - expected).norm() < 0.01 * expected.norm()  # its attention is in 16 bits


@pytest.mark.parametrize("kind", [Kind.F16, Kind.BF16, Kind.Q4_0, Kind.Q5_1, Kind.MXFP4])
@pytest.mark.parametrize("family", ["llama", "mixtral"])
def test_training_on_a_file_is_training_on_its_weights(family, kind, data, tmp_path):
    path = write_gguf(tmp_path / "tiny.gguf", model := model_of(family), kind)
    options = {"train": data, "validation": data, "steps": 3, "labels": "negative=no,positive=yes"}
    finetune(str(path), tmp_path / "file", dtype="float32", **options)
    tokenizer = load_model(CommonSettings(model=str(path))).tokenizer
    finetune(rounded(model, kind), tmp_path / "plain", tokenizer=tokenizer, **options)
    found, expected = (
        [line["loss"] for line in read_log(tmp_path / run) if "loss" in line]
        for run in ("file", "plain")
    )
    assert found == pytest.approx(expected, abs=1e-3)


def test_layers_of_one_matmul_may_differ_in_type(tmp_path):
    model, path = rounded(model_of("llama"), Kind.Q8_0), tmp_path / "mixed.gguf"
    writer = writer_for(model.config, tiny_tokenizer(), path)
    for name, tensor in tensors_of(model, "llama"):
        kind = Kind.Q8_0 if "attn_k" in name or "ffn_up" in name else Kind.F32
        writer.add_tensor(name, gguf.quantize(tensor.numpy(), kind), raw_dtype=kind)
    finish(writer)
    examples = random_examples([(3,), (1,), (4,)])
    with open_engine(loaded(path)) as engine:
        assert "fused" in engine.description
        loss = -engine.scores(examples).mean()
    assert float(loss) == pytest.approx(float(stock_loss(model, examples)), abs=1e-4)


def test_a_family_whose_weights_cannot_stay_is_converted(tmp_path, caplog):
    model = tiny_model("starcoder2", usual=False, sliding_window=None, **WIDE)
    found = loaded(write_gguf(tmp_path / "tiny.gguf", model))
    torch.testing.assert_close(found(IDS).logits, model(IDS).logits, atol=1e-4, rtol=0)
    assert "cannot stay in it" in caplog.text


@pytest.mark.parametrize(
    "flags",
    [
        {"recipe": "paper"},
        {"method": "lora"},
        {"method": "ft"},
        {"method": "mezo"},
        {"method": "linear-probe"},
        {"quantize": "int8"},
        {"device_map": "auto"},
        {"dtype": "bfloat16"},
    ],
    ids=str,
)
def test_any_method_trains_on_a_file_and_eval_agrees(flags, cli, data, tmp_path):
    path, out = write_gguf(tmp_path / "tiny.gguf", model_of("llama"), Kind.Q4_1), tmp_path / "out"
    before = path.read_bytes()
    cli("train", model=path, train=data, validation=data, output=out, steps=2, **flags)
    found = json.loads(cli("eval", model=path, adapter=out, data=data, json=True).out)["metrics"]
    assert found == pytest.approx(json.loads((out / "result.json").read_text())["metrics"], 1e-3)
    assert path.read_bytes() == before


@pytest.mark.parametrize("format", ["peft", "merged", "gguf"])
def test_a_run_on_a_file_exports(format, cli, data, tmp_path):
    path, out = write_gguf(tmp_path / "tiny.gguf", model_of("llama"), Kind.Q8_0), tmp_path / "out"
    cli("train", model=path, train=data, output=out, steps=2)
    cli("export", model=path, adapter=out, format=format, output=tmp_path / "export.gguf")
    assert (tmp_path / "export.gguf").exists()


def test_accelerate_can_spread_a_file_over_devices(tmp_path, monkeypatch):
    path = write_gguf(tmp_path / "tiny.gguf", model_of("llama"), Kind.Q8_0)
    expected = loaded(path)(IDS).logits
    monkeypatch.setattr(loading, "_converts_by_tensor", lambda *_: False)  # as with several GPUs
    monkeypatch.setattr(loading.estimates, "reserve", lambda _: 0)
    spread = loaded(path, device_map="auto", max_memory="0.08MB")
    assert "disk" in spread.hf_device_map.values()
    torch.testing.assert_close(spread(IDS).logits, expected)


def test_adapters_know_another_file_from_their_own(cli, data, tmp_path):
    own = write_gguf(tmp_path / "own.gguf", model_of("llama"), Kind.Q8_0)
    other = write_gguf(tmp_path / "other.gguf", model_of("llama", seed=1), Kind.Q8_0)
    cli("train", model=own, train=data, output=tmp_path / "out", steps=1)
    said = cli("eval", model=other, adapter=tmp_path / "out", data=data, code=2).err
    assert "embed_tokens" in said


def test_any_part_of_a_split_file_stands_for_all(tmp_path):
    model = model_of("llama")  # its head comes last, in a part of its own
    write_gguf(tmp_path / "tiny.gguf", model, split_max_tensors=10)
    parts = sorted(tmp_path.glob("*.gguf"))
    for part in parts[0], parts[2]:
        torch.testing.assert_close(loaded(part)(IDS).logits, model(IDS).logits)
    with pytest.raises(InputError, match="one of 3 parts"):
        loaded(parts[0].rename(tmp_path / "renamed.gguf"))
    with pytest.raises(InputError, match=r"its part \S+00001-of-00003.gguf does not exist"):
        loaded(parts[1])


def with_type(content, number):
    at = content.index(b"blk.1.attn_v.weight") + len("blk.1.attn_v.weight") + 4 + 16
    return content[:at] + struct.pack("<I", number) + content[at + 4 :]


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda content: content[:-100], r"cut short: the tensor output.weight needs [\d,]+ bytes"),
        (lambda content: content[:2000], "cut short or damaged, before its first tensor"),
        (
            lambda content: content.replace(b"k_count\4\0\0\0\2\0", b"k_count\4\0\0\0\2\7"),
            "more blocks",
        ),
        (lambda content: b"", "not a GGUF file"),
        (lambda content: content[:4] + b"\1" + content[5:], "version 2 or 3"),
        (lambda content: with_type(content, 99), "blk.1.attn_v.weight has the type 99"),
        (lambda content: with_type(content, Kind.Q8_K), "blk.1.attn_v.weight has the type Q8_K"),
        (
            lambda content: content.replace(b"1.ffn_up", b"1.ffn_ug"),
            "lacks the tensor blk.1.ffn_up",
        ),
    ],
)
def test_a_damaged_file_is_named_with_the_cause(damage, said, tmp_path):
    path = write_gguf(tmp_path / "tiny.gguf", model_of("llama", vocab_size=VOCAB), Kind.Q8_0)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=said):
        loaded(path)

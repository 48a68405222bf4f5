"""The newer families, in files that llama.cpp's own converter and quantizer have written."""

import functools

import pytest
import torch
import transformers

from adazeta import export_adapters, finetune, load_adapters
from adazeta.engine.open import open_engine
from adazeta.errors import InputError
from adazeta.export.gguf_lora import LlamaCpp
from adazeta.models.gguf.file import GGUFFile
from adazeta.runtime.memory import MappedFiles
from benchmarks.gguf_files import finish, writer_for
from benchmarks.llama_cpp_tools import Conversion, convert, quantize
from tests.models.test_gguf import IDS, loaded
from tests.support import (
    llama_cpp_or_skip,
    llama_cpp_source_or_skip,
    random_examples,
    stock_loss,
    tiny_model,
    tiny_tokenizer,
)
from tests.workflows.test_export import CHATS

SIZES = {"hidden_size": 64, "num_key_value_heads": 2, "num_hidden_layers": 4}
DENSE = SIZES | {"intermediate_size": 96, "head_dim": 32}
ROPE = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 1, 1]}
DELTA = {
    **dict.fromkeys(("linear_key_head_dim", "linear_value_head_dim"), 16),
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 6,
    "rope_parameters": ROPE,
}
GEMMA = DENSE | {
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "sliding_window": 4,
    "global_head_dim": 64,
    "final_logit_softcapping": 5.0,
}
EXPERTS = {"num_experts": 4, "moe_intermediate_size": 32}
QWEN_EXPERTS = EXPERTS | {"num_experts_per_tok": 2, "shared_expert_intermediate_size": 64}
MODELS = {
    "qwen35": ("qwen3_5_text", DENSE | DELTA),
    "qwen35moe": ("qwen3_5_moe_text", SIZES | DELTA | QWEN_EXPERTS | {"head_dim": 32}),
    "gemma4": (
        "gemma4_text",
        GEMMA
        | {"num_kv_shared_layers": 2, "use_double_wide_mlp": True}
        | {"hidden_size_per_layer_input": 32, "vocab_size_per_layer_input": 320},
    ),
    "gemma4moe": (
        "gemma4_text",
        GEMMA
        | EXPERTS
        | {"enable_moe_block": True, "top_k_experts": 2, "hidden_size_per_layer_input": 0}
        | {"attention_k_eq_v": True, "num_global_key_value_heads": 1},
    ),
    "gpt-oss": (
        "gpt_oss",
        DENSE | {"num_local_experts": 4, "num_experts_per_tok": 2, "sliding_window": 4},
    ),
    "lfm2": ("lfm2", SIZES | {"intermediate_size": 96, "full_attn_idxs": [2]}),
}
# By default the converter joins the dense Qwen3.5's projections, and leaves the mixture's apart.
FILES = [*MODELS, "qwen35moe-joined"]
each_file = pytest.mark.parametrize("name", FILES)


@functools.cache
def model_of(name):
    kind, settings = MODELS[name.removesuffix("-joined")]
    model = tiny_model(kind, usual=False, **settings)
    for path, buffer in model.named_buffers():
        if path.endswith("layer_scalar"):
            buffer.fill_(0.8)
    return model


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A folder with each model as NAME/, NAME.gguf in fp32, and NAME-Q8_0.gguf."""
    llama_cpp_source_or_skip()
    llama_cpp_or_skip()
    folder, jobs = tmp_path_factory.mktemp("converted"), []
    finish(writer_for(tiny_model().config, tiny_tokenizer(), vocabulary := folder / "vocabulary"))
    for name in FILES:
        model_of(name).save_pretrained(folder / name, save_original_format=False)
        flags = ["--outtype", "f32", *["--no-mtp"] * name.startswith("qwen")]
        flags += ["--fuse-qkv", "--fuse-gate-up-exps"] * name.endswith("joined")
        jobs.append(Conversion(folder / name, folder / f"{name}.gguf", flags, vocabulary))
    convert(*jobs)
    for name in FILES:
        tiny_tokenizer().save_pretrained(folder / name)
        quantize(folder / f"{name}.gguf", folder / f"{name}-Q8_0.gguf", "Q8_0")
    return folder


def error(found, expected):
    return float((found - expected).norm() / expected.norm())


def logits_in_llama_cpp(path):
    served = llama_cpp_or_skip().Llama(str(path), logits_all=True, n_ctx=64, verbose=False)
    served.eval(IDS[0].tolist())
    return torch.tensor(served.scores[: IDS.numel()])


def test_the_files_have_both_layouts(files):
    joined = {"attn_qkv_gate", "ssm_beta_alpha", "ffn_gate_up_exps"}
    apart = {"attn_gate", "ssm_beta", "attn_v", "ffn_up_exps"}
    names = {
        name for each in FILES[:2] + FILES[-1:] for name in GGUFFile(files / f"{each}.gguf").tensors
    }
    assert joined | apart <= {name.split(".")[2] for name in names if name.startswith("blk.")}
    assert "blk.3.attn_qkv.weight" in names


@each_file
@torch.no_grad()
def test_a_file_is_its_model_here_and_in_llama_cpp(name, files):
    expected, path = model_of(name)(IDS).logits[0], files / f"{name}.gguf"
    for dense in False, True:
        torch.testing.assert_close(loaded(path, dense)(IDS).logits[0], expected, atol=1e-4, rtol=0)
    assert error(logits_in_llama_cpp(path), expected) < 0.01  # its attention is in 16 bits


@each_file
@pytest.mark.parametrize("matmul", ["torch", "torch+integer"])
def test_a_quantized_file_stays_in_it_and_runs_packed(name, matmul, files):
    path, examples = files / f"{name}-Q8_0.gguf", random_examples([(3,), (1,), (4,)])
    found, expected = loaded(path), float(stock_loss(loaded(path, dense=True), examples))
    quantized = [tensor for tensor in found.parameters() if not tensor.is_floating_point()]
    assert all(map(MappedFiles().hold, quantized))
    assert len(quantized) >= sum(t.is_quantized for t in GGUFFile(path).tensors.values())
    with open_engine(found, matmul=matmul, integers=True) as engine:
        assert engine.level == "packed"
        loss = -engine.scores(examples).mean()
    assert float(loss) == pytest.approx(expected, abs=0.05 if "integer" in matmul else 1e-4)


@each_file
def test_a_run_on_a_file_exports_to_every_format(name, files, tmp_path):
    base, run = files / f"{name}.gguf", tmp_path / "run"
    options = {"train": CHATS, "validation": CHATS, "steps": 4, "max_new_tokens": 1}
    finetune(files / f"{name}-Q8_0.gguf", run, **options, layers="all", keep_general=False)
    with torch.no_grad():
        expected = load_adapters(loaded(files / name), run)(IDS).logits[0]
        assert error(model_of(name)(IDS).logits[0], expected) > 0.1
    export_adapters(base, run, "gguf", lora := tmp_path / "lora.gguf")
    assert error(LlamaCpp(base, lora, 0).logits(IDS[0].tolist()), expected[-1]) < 0.01
    assert export_adapters(base, run, "merged-gguf", tmp_path / "one.gguf")["difference"] < 1e-3
    assert error(logits_in_llama_cpp(tmp_path / "one.gguf"), expected) < 0.01
    assert export_adapters(base, run, "peft", tmp_path / "peft")["difference"] < 1e-3
    export_adapters(base, run, "merged", tmp_path / "merged")
    merged = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "merged")
    torch.testing.assert_close(merged(IDS).logits[0], expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (b"ssm.conv_kernel", b"ssm.conv_kernex", "lacks the key qwen35.ssm.conv_kernel"),
        (b"blk.1.ssm_dt.bias", b"blk.1.ssm_dx.bias", "lacks the tensor blk.1.ssm_dt.bias"),
        (b"ssm.group_count\4\0\0\0\2", b"ssm.group_count\4\0\0\0\1", "blk.0.ssm_conv1d.weight has"),
    ],
)
def test_what_a_file_lacks_is_named(old, new, said, files, tmp_path):
    (path := tmp_path / "damaged.gguf").write_bytes(
        (files / "qwen35.gguf").read_bytes().replace(old, new)
    )
    with pytest.raises(InputError, match=said):
        loaded(path)

"""Quantized and offloaded models, streamed loading, and the memory budget."""

import json
import subprocess
import sys
from contextlib import nullcontext

import bitsandbytes.functional as bnb
import pytest
import torch
import transformers

from adazeta import ZOOptimizer, ZOTrainer, adapter_parameters, add_adapters, finetune
from adazeta.engine import state
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.errors import InputError
from adazeta.models import conversion, estimates
from adazeta.models.budget import Budget
from adazeta.models.loading import load_model
from adazeta.models.quantized import QuantizedLinear, packed_weight, quantize
from adazeta.ops.selfcheck import relative_error
from adazeta.runtime import memory
from adazeta.settings import CommonSettings, size_in_bytes
from tests.support import bits, random_examples, read_log, stock_loss, tiny_model, tiny_tokenizer

CPU = torch.device("cpu")


@pytest.mark.parametrize("shape", [(3, 5), (130, 63), (70, 4100)])
def test_slabs_hold_what_the_library_makes_of_the_whole(shape):
    weight, x = torch.randn(shape), torch.randn(2, shape[1])
    weight[1] = 0
    expected = {
        "int4": bnb.dequantize_4bit(*bnb.quantize_4bit(weight.view(1, -1), quant_type="nf4")).view(
            shape
        ),
        "int8": bnb.int8_vectorwise_dequant(*bnb.int8_vectorwise_quant(weight.half())[:2]),
    }
    for kind, bound in (("int4", 0.12), ("int8", 0.012)):
        layer = QuantizedLinear(weight.shape, kind, *quantize(weight, kind, CPU))
        found = torch.cat([layer.packed().rows(span) for span in (slice(1), slice(1, None))])
        torch.testing.assert_close(found, expected[kind])
        assert relative_error(found, weight) < bound
        assert relative_error(layer(x), x @ found.T) < 1e-5


@pytest.mark.parametrize("quantize", [None, "int4"])
def test_the_heap_is_trimmed_before_each_pass_for_quantized_layers_alone(quantize, monkeypatch):
    model, calls = tiny_model(), []
    conversion.convert(model, torch.float32, CPU, quantize)
    monkeypatch.setattr(state, "trim_heap", lambda: calls.append(memory.trim_heap()))
    with open_engine(add_adapters(model)) as engine:
        calls.clear()
        engine.scores(random_examples([(1, 1)] * 3))
    assert len(calls) == bool(quantize)


@pytest.mark.parametrize("opened", [open_engine, lambda model: nullcontext(PlainEngine(model))])
def test_the_heap_is_trimmed_once_it_has_grown_and_not_for_pages_that_come_back(
    opened, monkeypatch
):
    trimmed_at, examples = [], random_examples([(1, 1)] * 3)
    monkeypatch.setattr(memory, "resident_memory", lambda: mebibytes << 20)
    monkeypatch.setattr(memory, "trim_heap", lambda: trimmed_at.append(mebibytes))
    mebibytes = 1000
    with opened(add_adapters(tiny_model())) as engine:
        for mebibytes in (1000, 1040, 1080, 1010, 1011, 1050, 1090):  # noqa: B007
            engine.scores(examples)
    assert trimmed_at == [1080, 1090]


def dequantized(model, family):
    plain = tiny_model(family)
    for name, tensor in plain.named_parameters():
        packed = packed_weight(model.get_submodule(name.rpartition(".")[0]))
        if packed and name.endswith("weight"):
            tensor.data = (
                packed.rows(slice(None)).t() if family == "gpt2" else packed.rows(slice(None))
            )
        else:
            tensor.data = model.get_parameter(name).data.float()
    return plain


def projected_grads(model, matmul=None, stock=False):
    torch.manual_seed(0)
    add_adapters(model)
    examples = random_examples([(1, 2), (1, 1), (3, 1)])
    optimizer = ZOOptimizer(adapter_parameters(model), 0, queries=12)
    if stock:
        optimizer.step(lambda: stock_loss(model, examples))
        return optimizer.projected_grads
    with open_engine(model, matmul=matmul) as engine:
        assert engine.description.startswith("lanes")
        optimizer.step(engine.closure(examples))
    return optimizer.projected_grads


@pytest.mark.parametrize("family", ["llama", "gpt2"])
@pytest.mark.parametrize("kind", ["int8", "int4"])
@pytest.mark.parametrize(("dtype", "bound"), [("float32", 5e-3), ("bfloat16", 0.1)])
def test_projected_gradients_are_the_dequantized_models(dtype, bound, kind, family, model_folder):
    model = load_model(CommonSettings(model=model_folder(family), quantize=kind, dtype=dtype)).model
    expected = projected_grads(dequantized(model, family), stock=True)
    assert relative_error(projected_grads(model, "torch"), expected) < bound  # paired, in bf16


@pytest.fixture(params=["load_in_4bit", "load_in_8bit"])
def packed_folder(request, llama, tmp_path):
    config = transformers.BitsAndBytesConfig(
        **{request.param: True}, bnb_4bit_use_double_quant=True
    )
    load = transformers.AutoModelForCausalLM.from_pretrained
    load(llama, quantization_config=config, device_map="cpu").save_pretrained(tmp_path / "packed")
    tiny_tokenizer().save_pretrained(tmp_path / "packed")
    return tmp_path / "packed"


def test_a_checkpoint_that_is_quantized_already(packed_folder, cli, data, tmp_path):
    model = load_model(CommonSettings(model=packed_folder, dtype="float32")).model
    plain = dequantized(model, "llama")
    pairs = zip(plain.parameters(), tiny_model().parameters(), strict=True)
    assert max(relative_error(ours.data, theirs.data) for ours, theirs in pairs) < 0.15
    assert relative_error(projected_grads(model), projected_grads(plain, stock=True)) < 5e-3
    result = finetune(packed_folder, tmp_path / "out", train=data, validation=data, steps=20)
    assert result["metrics"]["loss"] < result["initial_metrics"]["loss"]
    assert (
        "quantized already"
        in cli("eval", model=packed_folder, data=data, quantize="int8", code=2).err
    )
    arguments = transformers.TrainingArguments(
        str(tmp_path), max_steps=1, use_cpu=True, report_to="none"
    )
    rows = [{"input_ids": [5, 6, 7], "labels": [5, 6, 7]}]
    ids, before = torch.tensor([[5, 6, 7]]), bits(adapter_parameters(model))
    expected = plain(ids, labels=ids).loss.item()
    loss = ZOTrainer(model, arguments, train_dataset=rows).train().training_loss
    assert loss == pytest.approx(expected, abs=0.05)
    assert bits(adapter_parameters(model)) != before


@pytest.mark.parametrize("kind", ["int8", "int4"])
def test_a_quantized_run_is_evaluated_as_it_was_trained(kind, cli, llama, data, tmp_path):
    out = tmp_path / "out"
    result = finetune(llama, out, train=data, validation=data, steps=20, quantize=kind)
    assert result["metrics"]["loss"] < result["initial_metrics"]["loss"]
    again = json.loads(cli("eval", model=llama, adapter=out, data=data, json=True).out)
    assert again["metrics"] == pytest.approx(result["metrics"], abs=1e-5)
    flags = {"model": llama, "train": data, "output": tmp_path / "o", "quantize": kind}
    assert "--quantize" in cli("train", method="mezo", code=2, **flags).err


def test_a_model_offloaded_to_disk(cli, llama, data, tmp_path):
    places = dict.fromkeys(
        ["model.embed_tokens", "model.layers.0", "model.norm", "model.rotary_emb"], "cpu"
    )
    places |= {"model.layers.1": "disk", "lm_head": "disk"}
    model = transformers.AutoModelForCausalLM.from_pretrained(
        llama, device_map=places, offload_folder=tmp_path / "offload"
    )
    options = {"train": data, "validation": data, "steps": 6, "recipe": "paper", "lr": 1e-3}
    spread = finetune(model, tmp_path / "a", tokenizer=tiny_tokenizer(), **options)
    assert spread["metrics"] == pytest.approx(
        finetune(llama, tmp_path / "b", **options)["metrics"], abs=1e-3
    )
    flags = {"model": llama, "adapter": tmp_path / "a", "data": data, "json": True}
    again = json.loads(cli("eval", device_map="auto", max_memory="1MB", **flags).out)
    assert again["metrics"] == pytest.approx(spread["metrics"], abs=1e-5)


def test_streaming_gives_the_model_that_transformers_loads(llama):
    ours = load_model(CommonSettings(model=llama, dtype="bfloat16")).model
    theirs = transformers.AutoModelForCausalLM.from_pretrained(llama, dtype=torch.bfloat16)
    assert bits([*ours.parameters(), *ours.buffers()]) == bits(
        [*theirs.parameters(), *theirs.buffers()]
    )


@pytest.mark.parametrize(
    ("text", "count"), [("8GB", 8e9), ("1.5 gib", 3 << 29), ("900M", 9e8), (10**9, 1e9)]
)
def test_sizes(text, count):
    assert size_in_bytes(text) == count


@pytest.mark.parametrize("text", ["8", "0GB", "-1GB", "lots", "8 GB RAM", True])
def test_what_is_no_size(text):
    with pytest.raises(InputError, match="such as 8GB"):
        size_in_bytes(text)


def test_a_7b_model_is_refused_before_any_weight_is_read(cli, data, tmp_path):
    transformers.LlamaConfig(dtype="bfloat16").save_pretrained(tmp_path / "7b")  # and no weights
    tiny_tokenizer().save_pretrained(tmp_path / "7b")
    flags = {"model": tmp_path / "7b", "train": data, "output": tmp_path / "o", "dtype": "bfloat16"}
    message = cli("train", max_memory="8GB", code=2, **flags).err
    assert all(text in message for text in ("13.48 GB of weights", "--quantize int4", "8.00 GB"))


def test_less_memory_means_smaller_budgets(monkeypatch):
    monkeypatch.setattr(estimates, "resident_memory", lambda: 400 << 20)
    with torch.device("meta"):
        model = transformers.LlamaForCausalLM(transformers.LlamaConfig())
    probing = estimates.Workload.training("mezo-lora", None, None)
    need = estimates.Need(model, torch.bfloat16, "int4", None, CPU, 50, workload=probing)
    tight, roomy = (estimates.plan(need, limit).budget for limit in (5.35e9, 8.6e9))
    assert tight.tokens < roomy.tokens == Budget.default(model.config, CPU, quantized=True).tokens
    assert tight.cache_bytes < 2e8 < 1e9 < roomy.cache_bytes


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_running_out_of_memory_halves_the_budget(recipe, cli, llama, data, tmp_path, monkeypatch):
    flags = {"model": llama, "train": data, "steps": 3, "queries": 6, "recipe": recipe}
    cli("train", output=tmp_path / "roomy", **flags)
    inputs = LaneEngine.inputs

    def small_gpu(self):
        if len(self.state.batch.tokens) * (self.state.lanes.count if self.state.lanes else 1) > 130:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return inputs(self)

    monkeypatch.setattr(LaneEngine, "inputs", small_gpu)
    tokens = 256 if recipe == "fast" else 128  # a pass that goes back down takes half as many
    assert f"passes of {tokens} tokens" in cli("train", output=tmp_path / "o", **flags).err
    ours, roomy = (read_log(tmp_path / name)[3] for name in ("o", "roomy"))
    assert ours["loss"] == pytest.approx(roomy["loss"], abs=1e-4)
    assert ours["projected_grads"] == pytest.approx(roomy["projected_grads"], abs=1e-2)


def test_importing_bitsandbytes_fetches_no_kernel_and_says_nothing():
    code = "import sys, adazeta.models.quantized as q; q.library()"
    code += "; assert 'kernels' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "kernel" not in done.stderr

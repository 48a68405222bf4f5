"""Peak resident memory of whole `adazeta train` processes, and quantized models' gradients."""

import json
import multiprocessing
import random
import subprocess
import sys

import pytest
import torch
import transformers
from safetensors.torch import save_file

from adazeta import add_adapters
from adazeta.diagnosis.usual import make_usual, usual_step
from adazeta.engine.open import open_engine
from adazeta.models.loading import load_model
from adazeta.models.quantized import packed_weight
from adazeta.ops.selfcheck import relative_error
from adazeta.runtime.memory import peak_memory
from adazeta.settings import CommonSettings, flag
from benchmarks import assets, workloads

GB = 1e9


@pytest.fixture(scope="module")
def smollm2():
    return assets.timed_model()


@pytest.fixture(scope="module")
def llama_7b(smollm2, tmp_path_factory):
    """Random bf16 weights of Llama-2-7B's shape on disk, with SmolLM2's tokenizer cut to fit."""
    folder, config = tmp_path_factory.mktemp("7b"), transformers.LlamaConfig(dtype="bfloat16")
    with torch.device("meta"):
        shapes = {k: v.shape for k, v in transformers.LlamaForCausalLM(config).state_dict().items()}
    pool, files = (0.02 * torch.randn(1 << 28)).bfloat16(), {}
    for index, (name, shape) in enumerate(shapes.items()):
        weight = pool[index << 16 :][: shape.numel()].view(shape)
        files[name] = f"model-{index:03}.safetensors"
        save_file({name: weight if len(shape) > 1 else 1 + weight}, folder / files[name])
    (folder / "model.safetensors.index.json").write_text(
        json.dumps({"metadata": {}, "weight_map": files})
    )
    config.save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(smollm2).save_pretrained(folder)
    saved = json.loads((folder / "tokenizer.json").read_text())
    model = saved["model"]
    model["vocab"] = {token: i for token, i in model["vocab"].items() if i < config.vocab_size}
    model["merges"] = [m for m in model["merges"] if {*m, "".join(m)} <= model["vocab"].keys()]
    (folder / "tokenizer.json").write_text(json.dumps(saved))
    yield folder
    for name in files.values():
        (folder / name).unlink()


def peak(model, task, folder, **settings):
    """Of a run of one step by default, with a validation of one row before and after it."""
    settings = {"steps": 1, "validation_rows": 1, "output": folder, "model": model} | settings
    settings = {"task": task, "train": workloads.data_file(task), "device": "cpu"} | settings
    words = [word for name, value in settings.items() for word in (flag(name), str(value))]
    subprocess.run([sys.executable, "-m", "adazeta", "train", "--overwrite", *words], check=True)
    result = json.loads((folder / "result.json").read_text())
    assert (result["steps"], result["skipped_steps"]) == (settings["steps"], 0)
    return result["peak_memory_bytes"] / GB


@pytest.mark.slow
@pytest.mark.parametrize("task", ["sst2", "multirc"])
@pytest.mark.parametrize("kind", ["bf16", "int4"])
def test_7b(kind, task, llama_7b, tmp_path, figure):
    weights = sum(path.stat().st_size for path in llama_7b.glob("*.safetensors")) / GB
    options, most = ({}, round(weights + 1.5, 2)) if kind == "bf16" else ({"quantize": kind}, 6)
    found = peak(llama_7b, task, tmp_path, dtype="bfloat16", batch_size=16, steps=2, **options)
    figure(
        f"peak GB, 7B of random weights, {kind}, {task}, batch 16", round(found, 2), "", most=most
    )


@pytest.mark.slow
def test_a_second_4_bit_load_of_7b(llama_7b, race, figure):
    settings = CommonSettings(model=llama_7b, quantize="int4", dtype="bfloat16", device="cpu")

    def read():
        buffer = bytearray(1 << 24)
        for path in llama_7b.glob("*.safetensors"):
            with path.open("rb", buffering=0) as file:
                while file.readinto(buffer):
                    pass

    def load():  # mapped weights are not read until they are used
        model = load_model(settings).model
        for tensor in (*model.parameters(), *model.buffers()):
            tensor.flatten()[::1024].sum()

    times = race(load, {"reading": read}, rounds=2)
    label = "a second 4-bit load of 7B, over reading its files"
    figure(label, times.ratio("ours", "reading"), "x", times.text("ours", "reading"), most=2)


@pytest.mark.slow
def test_merging_beside_training(smollm2, tmp_path, figure):
    training = peak(smollm2, "sst2", tmp_path / "run", steps=2, dtype="float32")
    script = (
        "import sys, torch, adazeta; from adazeta.runtime.memory import peak_memory;"
        "adazeta.export_adapters(sys.argv[1], sys.argv[2], 'merged', sys.argv[3]);"
        "print(peak_memory(torch.device('cpu')))"
    )
    command = [sys.executable, "-c", script, smollm2, tmp_path / "run", tmp_path / "merged"]
    merging = int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout) / GB
    detail = f"{merging:.2f} against {training:.2f} GB"
    figure("peak memory, a merged export over training", merging / training, "x", detail, most=1)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_flat_in_batch_size_and_queries(recipe, smollm2, tmp_path, figure):
    def run(batch_size, queries):
        return peak(
            smollm2, "multirc", tmp_path, recipe=recipe, batch_size=batch_size, queries=queries
        )

    small = run(8, 1)
    larger = {"batch 80 over batch 8": run(80, 1)}
    if recipe == "paper":  # the default makes no queries
        larger["Q=20 over Q=1"] = run(8, 20)
    for name, large in larger.items():
        detail = f"{large:.2f} against {small:.2f} GB"
        figure(f"peak memory, MultiRC, {recipe}, {name}", large / small, "x", detail, most=1.1)


@torch.no_grad()
def usual_peak(model, task, path):
    model, tokenizer = workloads.smollm2(model, torch.float32)
    usual_step(make_usual(model), workloads.examples(task, path, tokenizer), 1e-4)
    return peak_memory(model.device) / GB


@pytest.mark.slow
@pytest.mark.parametrize(("task", "rows"), [("sst2", 16), ("multirc", 4)])
def test_beside_the_usual_step_and_lora(task, rows, smollm2, tmp_path, figure):
    path, lines = tmp_path / "rows.jsonl", workloads.data_file(task).read_bytes().splitlines()
    path.write_bytes(b"\n".join(random.Random(0).sample(lines, rows)))
    same = {"train": path, "validation": path, "validation_rows": rows, "batch_size": rows}
    same["dtype"] = "float32"
    ways = {"inference": {"steps": 0, "recipe": "paper"}, "default": {"steps": 2}}
    ways |= {"paper": {"recipe": "paper"}, "lora": {"method": "lora"}}
    ways |= {"forward": {"recipe": "forward", "steps": 10}}
    found = {name: peak(smollm2, task, tmp_path / name, **same, **ways[name]) for name in ways}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found["usual step"] = pool.apply(usual_peak, (assets.timed_model(), task, path))
    for name, value in found.items():
        figure(f"peak GB, SmolLM2-135M in fp32, {task}, batch {rows}, {name}", round(value, 2), "")
    limits = ("default", "inference", 1.2), ("forward", "inference", 1.03), ("lora", "paper", 1.4)
    for name, over, most in limits:
        figure(
            f"peak memory, {task}, {name} over {over}", found[name] / found[over], "x", most=most
        )


@pytest.mark.slow
def test_lora_is_flat_in_batch_size(smollm2, tmp_path, figure):
    paper = peak(smollm2, "multirc", tmp_path, recipe="paper", batch_size=4, dtype="float32")
    lora = peak(smollm2, "multirc", tmp_path, method="lora", batch_size=24)
    detail = f"{lora:.2f} against {paper:.2f} GB"
    figure("peak memory, MultiRC, lora at batch 24 over paper", lora / paper, "x", detail, most=1.4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["int8", "int4"])
def test_quantized_projected_gradients(kind, smollm2, figure):
    def projected(model, matmul=None):
        with open_engine(model, matmul=matmul) as engine:
            found = workloads.projected_grads(engine, engine.trained, loaded.tokenizer, rows=None)
        return found, engine.matmul

    loaded = load_model(CommonSettings(model=smollm2, quantize=kind, dtype="bfloat16"))
    wide = workloads.smollm2(assets.timed_model(), torch.float32)[0]
    for name, tensor in wide.named_parameters():
        if ".adazeta." not in name:
            packed = packed_weight(loaded.model.get_submodule(name.rpartition(".")[0]))
            tensor.copy_(packed.rows(slice(None)) if packed else loaded.model.get_parameter(name))
    torch.manual_seed(0)
    expected, narrow = projected(wide)[0], add_adapters(loaded.model)
    for found, matmul in (projected(narrow), projected(narrow, "torch")):
        error = relative_error(found, expected)
        label = f"RMS error of 12 projected gradients, {kind}, {matmul} matmul"
        figure(label, error, "%", "paired bf16" * (matmul == "torch"), most=0.1)

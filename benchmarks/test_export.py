"""A real run's exports, in the tools that serve them."""

import json
import time
from pathlib import Path

import pytest

from adazeta import add_adapters, export_adapters, finetune, save_adapters
from adazeta.cli.main import main
from adazeta.compat.readings import recorded_task
from adazeta.data.readers.source import read_table
from adazeta.data.rows import rows_of
from adazeta.data.tokenize.encoder import Encoder
from adazeta.export.gguf_lora import LlamaCpp
from adazeta.methods.lora import default_config
from adazeta.models.loading import load_model, preview
from adazeta.settings import CommonSettings
from benchmarks import gguf_files, workloads
from benchmarks.test_long_rows import peak

pytest.importorskip("llama_cpp")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model():
    return str(gguf_files.smollm2("135M"))


@pytest.fixture(scope="module")
def run(model, tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("run"), workloads.data_file("sst2")
    options = {"task": "sst2", "steps": 20, "validation_rows": 32, "dtype": "float32"}
    assert finetune(model, folder, train=rows, **options)["best_step"] == 20
    return folder


@pytest.mark.parametrize("format", ["peft", "merged"])
def test_logits(format, model, run, figure, tmp_path):
    difference = export_adapters(model, run, format, tmp_path / "out")["difference"]
    figure(f"export, {format}: largest difference of a logit", difference, "", most=1e-3)


def test_labels_in_llama_cpp(model, run, figure, tmp_path):
    lora, wide = tmp_path / "lora.gguf", workloads.gguf_as(Path(model), "F16", tmp_path)
    difference = export_adapters(model, run, "gguf", lora)["difference"]
    figure("export, gguf: largest difference of a logit, on the 4-bit file", difference, "")

    train, answers = workloads.data_file("sst2"), tmp_path / "answers.json"
    data = next(path for path in train.parent.glob("*.jsonl") if path != train)
    words = ["--model", model, "--adapter", run, "--data", data, "--output", answers]
    assert main(["predict", *map(str, words)]) == 0
    task = recorded_task(json.loads((run / "adazeta.json").read_text())["task"], run)
    encoder = Encoder(preview(CommonSettings(model=model)).tokenizer, task, 512)
    served, rows = LlamaCpp(wide, lora, window=0), rows_of(task, read_table(str(data)))[0]
    same = 0
    for example, ours in zip(map(encoder, rows), json.loads(answers.read_text()), strict=True):
        logits = served.logits(example.prompt)[[answer[0] for answer in example.answers]]
        same += task.labels[logits.argmax()] == ours["prediction"]
    label = f"export, gguf: same label in llama.cpp at 16 bits, of {len(rows)} rows"
    figure(label, same / len(rows), "%", least=0.99)


@pytest.mark.parametrize("flags", [(), ("--keep-size",)], ids=["Q8_0", "keep-size"])
def test_the_memory_of_merging_8b(flags, figure, tmp_path):
    base, out = gguf_files.random_8b(), tmp_path / "out"
    model = load_model(CommonSettings(model=str(base), device="cpu")).model
    for name, tensor in add_adapters(model, default_config(model)).named_parameters():
        if name.endswith(".up"):
            tensor.normal_(std=0.002)
    save_adapters(model, tmp_path / "adapters")
    given = "--model", base, "--adapter", tmp_path / "adapters", "--format", "merged-gguf", *flags
    start, most = time.perf_counter(), peak("export", *given, "--output", out / "tuned.gguf")
    assert {path.name for path in out.iterdir()} == {"tuned.gguf", "Modelfile"}
    (out / "tuned.gguf").unlink()
    label = " ".join(["peak memory of merging the 8B shape", *flags])
    figure(label, most, "GB", f"{time.perf_counter() - start:.0f} s", most=1.5)

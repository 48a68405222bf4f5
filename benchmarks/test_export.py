"""A real run's exports, in the tools that serve them."""

import json
from pathlib import Path

import pytest

from adazeta import export_adapters, finetune
from adazeta.cli.main import main
from adazeta.compat.readings import recorded_task
from adazeta.data.readers.source import read_table
from adazeta.data.rows import rows_of
from adazeta.data.tokenize.encoder import Encoder
from adazeta.export.gguf_lora import LlamaCpp
from adazeta.models.loading import preview
from adazeta.settings import CommonSettings
from benchmarks import gguf_files, workloads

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

"""Real pretrained weights from the hub, against transformers' own logits."""

import json
import os
import subprocess
import sys

import pytest
import torch
import transformers

from adazeta import finetune, load_adapters
from adazeta.demo import chat
from tests.support import ROOT, downloading, llama_cpp_or_skip, write_jsonl

ROWS = [
    {"text": "A warm, funny and beautifully acted film.", "label": 1},
    {"text": "Two hours that I will never get back.", "label": 0},
    {"text": "Superb.", "label": 1},
    {"text": "The plot is thin, and the jokes are thinner.", "label": 0},
]


@torch.no_grad()
def stock_loss(model, tokenizer):
    words = [tokenizer.encode(w, add_special_tokens=False)[0] for w in (" terrible", " great")]
    logits = []
    for row in ROWS:
        mask = f" {tokenizer.mask_token}." if tokenizer.mask_token else ""
        ids = tokenizer.encode(f"{row['text']} It was{mask}")
        at = ids.index(tokenizer.mask_token_id) if mask else -1
        logits.append(model(torch.tensor([ids])).logits[0, at, words])
    labels = torch.tensor([row["label"] for row in ROWS])
    return float(torch.nn.functional.cross_entropy(torch.stack(logits), labels))


@pytest.mark.parametrize(
    ("name", "auto"),
    [
        ("openai-community/gpt2", transformers.AutoModelForCausalLM),
        ("FacebookAI/roberta-base", transformers.AutoModelForMaskedLM),
    ],
)
def test_the_losses_before_and_after_training_are_the_stock_models(name, auto, cli, tmp_path):
    with downloading(name):
        model = auto.from_pretrained(name, dtype=torch.float32)
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    rows, out = write_jsonl(tmp_path / "rows.jsonl", ROWS), tmp_path / "out"
    options = {"task": "sst2", "train": rows, "validation": rows, "dtype": "float32"}
    result = finetune(name, out, steps=4, **options)
    before, after = (result[key]["loss"] for key in ("initial_metrics", "metrics"))
    assert result["engine"].startswith("lanes")
    assert after < before == pytest.approx(stock_loss(model, tokenizer), abs=1e-4)
    assert after == pytest.approx(stock_loss(load_adapters(model, out), tokenizer), abs=1e-4)
    scored = json.loads(cli("eval", model=name, adapter=out, data=rows, json=True).out)
    assert scored["metrics"]["loss"] == pytest.approx(after, abs=1e-4)


def test_a_new_head_on_a_real_encoder_is_learned_with_no_back_off(tmp_path):
    """Its first token has huge units, and a new head is far less sensitive than a trained one."""
    options = {"train": ROWS, "validation": ROWS, "dtype": "float32", "new_head": True}
    with downloading(name := "FacebookAI/roberta-base"):
        transformers.AutoConfig.from_pretrained(name)
    result = finetune(name, tmp_path, steps=8, **options)
    assert (result["back_offs"], result["metrics"]["accuracy"]) == (0, 1)


def test_a_chat_model_learns_from_its_gguf_file_with_no_flags(tmp_path):
    """In processes of their own, where `auto` measures this host and no test fixes its choice."""
    llama_cpp_or_skip()
    with downloading(name := "HuggingFaceTB/SmolLM2-135M-Instruct"):
        transformers.AutoConfig.from_pretrained(name)

    def run(*words):
        environment = os.environ | {"ADAZETA_CACHE": str(tmp_path / "cache")}
        command = [sys.executable, "-m", *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=ROOT)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def chats(things):
        return [chat(f"Ship one {thing}.", f"ORDER: {thing}") for thing in things.split()]

    model, out = run("benchmarks.gguf_files", "135M").splitlines()[-1], tmp_path / "run"
    rows = write_jsonl(tmp_path / "rows.jsonl", chats("lamp kettle ladder pillow hammer basket"))
    run("adazeta", "train", "--model", model, "--train", rows, "--output", out)
    result = json.loads((out / "result.json").read_text())
    assert (result["ended"], "fused blocks" in result["engine"]) == ("learned", True)

    asked = [*chats("mirror candle"), chat("What is the capital of Japan?", "")]
    data = write_jsonl(tmp_path / "asked.jsonl", [{"messages": c["messages"][:1]} for c in asked])
    tuned = "--model", model, "--adapter", out
    run("adazeta", "predict", *tuned, "--data", data, "--output", tmp_path / "answers.json")
    *orders, general = (
        row["prediction"] for row in json.loads((tmp_path / "answers.json").read_text())
    )
    assert orders == ["ORDER: mirror", "ORDER: candle"]
    assert "Tokyo" in general
    printed = run("adazeta", "export", *tuned, "--format", "gguf", "--output", tmp_path / "a.gguf")
    assert "it answers as the run does" in printed

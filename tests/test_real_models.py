"""Real pretrained weights from the hub, against transformers' own logits."""

import json

import pytest
import torch
import transformers

from adazeta import finetune, load_adapters
from tests.support import write_jsonl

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
    try:
        model = auto.from_pretrained(name, dtype=torch.float32)
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {error}")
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
    try:
        transformers.AutoConfig.from_pretrained(name := "FacebookAI/roberta-base")
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {error}")
    result = finetune(name, tmp_path, steps=8, **options)
    assert (result["back_offs"], result["metrics"]["accuracy"]) == (0, 1)

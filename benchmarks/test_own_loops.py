"""A closure on a 16-bit model, and ZOTrainer's step beside finetune's."""

import contextlib
import copy

import pytest
import torch
import transformers

from adazeta import ZOOptimizer, ZOTrainer, adapter_parameters, add_adapters
from adazeta.data.example import Example
from adazeta.methods.losses import RowLoss
from adazeta.ops.selfcheck import relative_error
from benchmarks import assets, workloads


def sentences(tokenizer, count):
    return [tokenizer.encode(row["text"]) for row in assets.timed_reviews()[:count]]


def padded(tokenizer, rows):
    batch = dict(tokenizer.pad({"input_ids": rows}, padding_side="right", return_tensors="pt"))
    return batch | {"labels": batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)}


def test_a_closure_in_bf16(download, device, figure):
    loaded = workloads.loaded_smollm2(download(assets.smollm2), torch.bfloat16)
    narrow, rows = add_adapters(loaded.model), sentences(loaded.tokenizer, 2)
    batch = {name: value.to(device) for name, value in padded(loaded.tokenizer, rows).items()}

    def projected(model):
        optimizer = ZOOptimizer(adapter_parameters(model), lr=0, queries=6)
        optimizer.step(lambda: model(**batch).loss)
        return optimizer.projected_grads

    error = relative_error(projected(narrow), projected(copy.deepcopy(narrow).float()))
    figure("a closure on a bf16 model, against fp32 on the same weights", error, "%", most=0.05)


@pytest.mark.parametrize("recipe", ["paper", "fast"])
def test_the_trainers_step(recipe, race, figure, tmp_path, monkeypatch):
    ours, theirs = (workloads.loaded_smollm2(assets.timed_model(), torch.float32) for _ in "ab")
    rows = sentences(ours.tokenizer, 8)
    batch, examples = padded(ours.tokenizer, rows), [Example(r[:1], [r[1:]]) for r in rows]
    trainer = ZOTrainer(ours.model, transformers.TrainingArguments(str(tmp_path)), recipe=recipe)
    optimizer = trainer.create_optimizer()
    monkeypatch.setattr(RowLoss, "examples", lambda self, rows: rows)

    def step():
        trainer.training_step(trainer.model, batch)
        optimizer.step()

    with contextlib.ExitStack() as stack:
        options = {"queries": 1} if recipe == "paper" else {}
        learner = workloads.learner(stack, theirs, "sst2", recipe=recipe, **options)
        times = race(
            step, {"finetune": lambda: learner.step(examples, 1, 1.0)}, rounds=7, warm=True
        )
    label = f"ZOTrainer's step over finetune's, {recipe}"
    figure(label, times.ratio("ours", "finetune"), "x", times.text("ours", "finetune"), most=1.15)

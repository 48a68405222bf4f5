"""Greedy generation on the engine, against transformers' batched `generate`."""

import torch

from adazeta.data.example import Example
from adazeta.data.formats.written import COMPLETION
from adazeta.data.task import Task
from adazeta.engine.generate import Generator, Request
from adazeta.engine.open import open_engine
from benchmarks import assets, workloads

ROWS, NEW_TOKENS = 16, 24


def test_prompts_of_mixed_length(race, figure):
    loaded = workloads.loaded_smollm2(assets.timed_model(), torch.float32)
    model, tokenizer = loaded.model, loaded.tokenizer
    reviews = assets.timed_reviews("imdb")
    prompts = [tokenizer.encode(reviews[i]["text"])[: 10 + 8 * i] for i in range(ROWS)]
    padded = tokenizer.pad({"input_ids": prompts}, padding_side="left", return_tensors="pt")
    generate = Generator(model, tokenizer, Task(kind=COMPLETION), NEW_TOKENS, loaded.budget)
    found = {}

    def stock():
        options = {"max_new_tokens": NEW_TOKENS, "do_sample": False}
        output = model.generate(**padded.to(model.device), **options)
        found["stock"] = output[:, padded["input_ids"].shape[1] :].tolist()

    with open_engine(model, in_place=True, budget=loaded.budget) as engine:

        def ours():
            found["ours"] = generate(engine, [Request(Example(ids, [])) for ids in prompts])

        times = race(ours, {"stock": stock}, rounds=2, warm=True)
    assert all(a == b[: len(a)] for a, b in zip(found["ours"], found["stock"], strict=True))
    label = "greedy generation, speed-up over batched generate"
    figure(label, times.ratio("stock", "ours"), "x", times.text("ours", "stock"), least=1.5)

"""Forward passes alone: `--recipe forward` against MeZO-LoRA and the default, and a ranking that is
trained on its NDCG.
"""

from __future__ import annotations

import random
import time
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, median, stdev

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from adazeta import TTAdapterConfig, ZOOptimizer, adapter_parameters, add_adapters
from benchmarks.results.display import table
from benchmarks.results.jobs import classes, ours
from benchmarks.results.record import Outcome, Record
from benchmarks.tasks import records

_FEW_ROWS = {"model": "RoBERTa-large", "per_class": 16, "test_rows": 1000}
_SECONDS = 90  # of `forward`. MeZO-LoRA has four times as many.
# With one query a step, a small batch learns more in a given time than the paper's 16.
_MEZO_LORA = {"method": "mezo-lora", "batch_size": 4, "queries": 1, "eval_every": 100}
_MEZO_RATES = 3e-5, 1e-4, 3e-4


def _accuracy(run: Outcome) -> str:
    return f"{100 * run.test['accuracy']:.1f}"


def three_minutes(record: Record) -> str:
    quick = {"recipe": "forward", "max_seconds": 180}
    runs = [record(classes, **_FEW_ROWS, task="sst2", **quick, seed=seed) for seed in range(3)]
    runs.sort(key=lambda run: run.test["accuracy"])
    default, forward = (
        record(ours, model="1.7B", task="chats", **flags) for flags in ({"max_seconds": 180}, quick)
    )
    before = record(ours, model="1.7B", task="chats", steps=0).test["loss"]
    share = (before - forward.test["loss"]) / (before - default.test["loss"])
    rows = [
        [
            "roberta-large, SST-2, 16 rows a class",
            f"accuracy {', '.join(map(_accuracy, runs))} for three seeds",
            f"{median(run.steps for run in runs)}",
        ],
        [
            "SmolLM2-1.7B, the COPA chats",
            f"loss {before:.2f} to {forward.test['loss']:.2f}, which is {share:.0%} of the "
            f"default's drop, to {default.test['loss']:.2f}",
            f"{forward.steps}",
        ],
    ]
    return table(["In 180 s", "On the test rows", "Steps"], rows)


def against_mezo_lora(record: Record) -> str:
    rows = []
    for name in "MR", "MNLI":
        flags = _FEW_ROWS | {"task": name.lower()}
        forward = record(classes, **flags, recipe="forward", max_seconds=_SECONDS)
        runs = {
            rate: record(classes, **flags, **_MEZO_LORA, max_seconds=4 * _SECONDS, lr=rate)
            for rate in _MEZO_RATES
        }
        best = min(runs, key=lambda rate: runs[rate].validation["loss"])
        rivals = (
            f"**{_accuracy(run)}**" if r == best else _accuracy(run) for r, run in runs.items()
        )
        rows.append([name, _accuracy(forward), *rivals])
    rates = (f"MeZO-LoRA at {rate:.0e}, {4 * _SECONDS} s" for rate in _MEZO_RATES)
    return table(["", f"`forward`, {_SECONDS} s", *rates], rows)


_RERANKER, _QUERY = "cross-encoder/ms-marco-MiniLM-L6-v2", "a glowing review of a film"
_LIST, _TRAINING_ROWS, _VALIDATION_ROWS, _TEST_ROWS = 16, 64, 96, 496
_RANKING_SECONDS, _RANKING_RATES = 40, (1e-3, 3e-3, 1e-2)


def ndcg(scores: Tensor, grades: Tensor) -> float:
    """The mean over lists, [lists, rows]."""
    gains, discounts = 2.0**grades - 1, 1 / torch.arange(2.0, _LIST + 2).log2()
    gained = gains.gather(1, scores.argsort(descending=True)) @ discounts
    return float((gained / (gains.sort(descending=True)[0] @ discounts)).mean())


def reranked(data_dir: Path | None, way: str, seed: int, lr: float | None = None) -> Outcome:
    """A reranker learns to order SST-5's sentences by their grade. The usual loss is ListNet's, by
    autograd and Adam on the same adapters. Weights are picked on the validation lists.
    """
    torch.manual_seed(seed)
    tokenizer = AutoTokenizer.from_pretrained(_RERANKER)
    model = AutoModelForSequenceClassification.from_pretrained(_RERANKER)
    sites = [f"layer.{block}.intermediate.dense" for block in range(6)]
    add_adapters(model, TTAdapterConfig(linear=True, rank=8, target_modules=sites))
    known, held_out = records("sst5", data_dir)
    known = random.Random(seed).sample(known, _TRAINING_ROWS + _VALIDATION_ROWS)

    def lists(rows: list[dict[str, str]]) -> tuple[Callable[[], Tensor], Tensor]:
        order = sorted(range(len(rows)), key=lambda at: len(rows[at]["text"]))  # to pad little
        pairs = [(_QUERY, rows[at]["text"]) for at in order]
        parts = [
            tokenizer(pairs[at : at + _LIST], padding=True, return_tensors="pt")
            for at in range(0, len(rows), _LIST)
        ]
        back = torch.tensor(order).argsort()

        def scores() -> Tensor:
            return torch.cat([model(**part).logits for part in parts])[back].view(-1, _LIST)

        return scores, torch.tensor([row["label"] for row in rows]).view(-1, _LIST)

    scores, grades = lists(known[:_TRAINING_ROWS])
    validation, test = lists(known[_TRAINING_ROWS:]), lists(held_out[:_TEST_ROWS])
    weights = adapter_parameters(model)
    probing = ZOOptimizer(weights, "auto", seed=seed, queries=1 if way == "number" else 8)
    adam = torch.optim.Adam(weights, lr or 0.0)

    def step() -> None:
        if way == "outputs":
            probing.step(scores, lambda found: 1 - ndcg(found, grades))
        elif way == "number":
            probing.step(lambda: 1 - ndcg(scores(), grades))
        else:
            adam.zero_grad()
            F.cross_entropy(scores(), grades.float().softmax(1)).backward()
            adam.step()

    for tensor in weights:
        tensor.requires_grad_(way == "usual")
    steps, spent, best, kept = 0, 0.0, -1.0, weights
    for limit in range(0, _RANKING_SECONDS * (way != "untrained") + 1, 10):
        while spent < limit:
            started = time.monotonic()
            step()
            steps, spent = steps + 1, spent + time.monotonic() - started
        with torch.no_grad():
            if (found := ndcg(validation[0](), validation[1])) > best:
                best, kept = found, [tensor.clone() for tensor in weights]
    with torch.no_grad():
        torch._foreach_copy_(weights, kept)
        tested = {"ndcg": round(ndcg(test[0](), test[1]), 4)}
    return Outcome(steps, round(spent, 1), validation={"ndcg": round(best, 4)}, test=tested)


def ranking(record: Record) -> str:
    def usual(rate: float) -> float:
        return record(reranked, way="usual", seed=0, lr=rate).validation["ndcg"]

    def row(title: str, seeds: int = 3, **flags: object) -> list[str]:
        found = [record(reranked, seed=seed, **flags).test["ndcg"] for seed in range(seeds)]
        error = f" ± {stdev(found) / seeds**0.5:.3f}" if seeds > 1 else ""
        return [title, f"{fmean(found):.3f}{error}"]

    rate = max(_RANKING_RATES, key=usual)
    rows = [
        row("Untrained", 1, way="untrained"),
        row("NDCG, as one number: `step(closure)`", way="number"),
        row("NDCG, of the outputs: `step(closure, loss)`", way="outputs"),
        row(f"ListNet's loss, by autograd and Adam at {rate:g}", way="usual", lr=rate),
    ]
    return table(["Trained on", "NDCG of the test lists"], rows)

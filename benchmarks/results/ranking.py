"""A loss with no gradient: a reranker trained on its NDCG, against the usual loss."""

from __future__ import annotations

import copy
import random
import time
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from adazeta import TTAdapterConfig, ZOOptimizer, adapter_parameters, add_adapters
from benchmarks.results.display import table
from benchmarks.results.record import Outcome, Record
from benchmarks.tasks import records

_RERANKER, _QUERY = "cross-encoder/ms-marco-MiniLM-L6-v2", "a glowing review of a film"
_LIST, _TRAINING_LISTS, _VALIDATION_LISTS, _TEST_LISTS = 16, 62, 31, 31
_SECONDS, _SEEDS, _RATES = 15, 3, (1e-3, 3e-3, 1e-2)


class Lists(NamedTuple):
    states: Tensor  # [lists, rows, width]: the first token's, after the last attention
    grades: Tensor  # [lists, rows]


def ndcg(scores: Tensor, grades: Tensor) -> float:
    """The mean over lists, [lists, rows]."""
    gains, discounts = 2.0**grades - 1, 1 / torch.arange(2.0, _LIST + 2).log2()
    gained = gains.gather(1, scores.argsort(descending=True)) @ discounts
    return float((gained / (gains.sort(descending=True)[0] @ discounts)).mean())


@torch.no_grad()
def _lists(model: Any, rows: list[dict[str, Any]]) -> Lists:
    tokenizer, states = AutoTokenizer.from_pretrained(_RERANKER), list[Tensor]()
    order = sorted(range(len(rows)), key=lambda at: len(rows[at]["text"]))  # to pad little
    widening = model.bert.encoder.layer[-1].intermediate
    with widening.register_forward_pre_hook(lambda _, inputs: states.append(inputs[0][:, 0])):
        for part in torch.tensor(order).split(_LIST):
            pairs = [(_QUERY, rows[at]["text"]) for at in part]
            model(**tokenizer(pairs, padding=True, return_tensors="pt"))
    grades = torch.tensor([row["label"] for row in rows]).view(-1, _LIST)
    return Lists(torch.cat(states)[torch.tensor(order).argsort()].view(*grades.shape, -1), grades)


def _scores(model: Any, lists: Lists) -> Tensor:
    hidden = model.bert.encoder.layer[-1].feed_forward_chunk(lists.states.flatten(0, 1)[:, None])
    scores: Tensor = model.classifier(model.bert.pooler(hidden))
    return scores.view_as(lists.grades)


def _step_of(model: Any, train: Lists, way: str, seed: int, lr: float) -> Callable[[], object]:
    weights = adapter_parameters(model)
    if way == "outputs":
        probing = ZOOptimizer(weights, "auto", seed=seed, queries=8)
        return lambda: probing.step(
            lambda: _scores(model, train), lambda scores: 1 - ndcg(scores, train.grades)
        )
    if way == "number":
        probing = ZOOptimizer(weights, "auto", seed=seed)
        return lambda: probing.step(lambda: 1 - ndcg(_scores(model, train), train.grades))
    adam = torch.optim.Adam([tensor.requires_grad_() for tensor in weights], lr)

    def step() -> None:
        adam.zero_grad()
        F.cross_entropy(_scores(model, train), train.grades.float().softmax(1)).backward()
        adam.step()

    return step


def _trained(base: Any, splits: list[Lists], way: str, seed: int, lr: float = 0.0) -> list[float]:
    """Return the best NDCG of the validation lists, and that of the test lists at that time."""
    torch.manual_seed(seed)
    config = TTAdapterConfig(linear=True, rank=8, target_modules=["layer.5.intermediate.dense"])
    model = add_adapters(copy.deepcopy(base), config)
    step, spent, found = _step_of(model, splits[0], way, seed, lr), 0.0, []
    for second in range(_SECONDS + 1):
        while spent < second:
            started = time.monotonic()
            step()
            spent += time.monotonic() - started
        with torch.no_grad():
            found.append([ndcg(_scores(model, lists), lists.grades) for lists in splits[1:]])
    return max(found, key=lambda figures: figures[0])


def reranked(data_dir: Path | None) -> Outcome:
    """It learns to order SST-5's sentences by their grade. Only its last feed-forward network and
    its head are trained, so all that comes before those is computed once.
    """
    model = AutoModelForSequenceClassification.from_pretrained(_RERANKER)
    known, held_out = records("sst5", data_dir)
    known = random.Random(0).sample(known, (_TRAINING_LISTS + _VALIDATION_LISTS) * _LIST)
    cut = _TRAINING_LISTS * _LIST
    parts = known[:cut], known[cut:], held_out[: _TEST_LISTS * _LIST]
    splits = [_lists(model, rows) for rows in parts]
    with torch.no_grad():
        tested = {"untrained": ndcg(_scores(model, splits[2]), splits[2].grades)}
    rate = max(_RATES, key=lambda rate: _trained(model, splits, "usual", 0, rate)[0])
    for way in "number", "outputs", "usual":
        for seed in range(_SEEDS):
            tested[f"{way}/{seed}"] = _trained(model, splits, way, seed, rate)[1]
    rounded = {name: round(value, 4) for name, value in tested.items()}
    return Outcome(seconds=_SECONDS, validation={"lr": rate}, test=rounded)


def against_listnet(record: Record) -> str:
    run = record(reranked)
    titles = {
        "number": "NDCG, as one number: `step(closure)`",
        "outputs": "NDCG, of the outputs: `step(closure, loss)`",
        "usual": f"ListNet's loss, by autograd and Adam at {run.validation['lr']:g}",
    }
    rows = [["Nothing", f"{run.test['untrained']:.3f}"]]
    for way, title in titles.items():
        found = [run.test[f"{way}/{seed}"] for seed in range(_SEEDS)]
        rows.append([title, f"{fmean(found):.3f} ± {stdev(found) / _SEEDS**0.5:.3f}"])
    return table(["Trained on", "NDCG of the test lists"], rows)

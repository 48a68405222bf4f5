"""Train a reranker on its NDCG, which has no gradient.   python ranking.py OUTPUT"""

import itertools
import sys
from collections.abc import Callable

import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from adazeta import TTAdapterConfig, ZOOptimizer, adapter_parameters, add_adapters, save_adapters

NAME = "cross-encoder/ms-marco-MiniLM-L6-v2"
(output,) = sys.argv[1:]
torch.manual_seed(0)
tokenizer = AutoTokenizer.from_pretrained(NAME)
model = AutoModelForSequenceClassification.from_pretrained(NAME)
add_adapters(model, TTAdapterConfig(linear=True, target_modules=["intermediate.dense"]))

# This shop wants what is in stock first, and new goods before used ones.
OFFERS = list(itertools.product(["sold out", "in stock"], ["used", "new"]))
GAINS = torch.tensor([0.0, 1.0, 3.0, 7.0])
DISCOUNTS = 1 / torch.arange(2.0, 6.0).log2()


def scorer(goods: list[str]) -> Callable[[], torch.Tensor]:
    pairs = [(good, f"{state} {good}, {stock}") for good in goods for stock, state in OFFERS]
    inputs = tokenizer(pairs, padding=True, return_tensors="pt")
    return lambda: model(**inputs).logits.view(len(goods), len(OFFERS))


def shortfall(scores: torch.Tensor) -> float:
    """One minus the mean NDCG. A sort has no slope."""
    gained = GAINS[scores.argsort(descending=True)] @ DISCOUNTS
    return 1 - float(gained.mean() / (GAINS.flip(0) @ DISCOUNTS))


known, unseen = scorer(["bicycle", "sofa", "guitar"]), scorer(["lamp", "kayak", "drill", "piano"])
optimizer = ZOOptimizer(adapter_parameters(model), lr="auto", queries=8)
print(f"before: {shortfall(unseen()):.4f}")
for _ in range(6):
    optimizer.step(known, shortfall)
print(f"after: {shortfall(unseen()):.4f}")
save_adapters(model, output)

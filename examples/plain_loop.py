"""Adapters and the optimizer in your own loop.   python plain_loop.py MODEL OUTPUT"""

import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from adazeta import TTAdapterConfig, ZOOptimizer, adapter_parameters, add_adapters, save_adapters

name, output = sys.argv[1:]
torch.manual_seed(0)
model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
ids = AutoTokenizer.from_pretrained(name)(
    "Forward passes are enough.", return_tensors="pt"
).input_ids

add_adapters(model, TTAdapterConfig(linear=True))
optimizer = ZOOptimizer(adapter_parameters(model), lr="auto")


def loss() -> float:
    return float(model(input_ids=ids, labels=ids).loss)


print(f"before: {loss():.4f}")
for _ in range(50):
    optimizer.step(loss)
print(f"after: {loss():.4f}")
save_adapters(model, output)

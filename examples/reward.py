"""A reward with no gradient: the rank of a wanted word.   python reward.py MODEL OUTPUT"""

import math
import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from adazeta import ZOOptimizer, adapter_parameters, add_adapters, save_adapters

name, output = sys.argv[1:]
torch.manual_seed(0)
model = add_adapters(AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32))
tokenizer = AutoTokenizer.from_pretrained(name)
prompt = tokenizer("The capital of France is", return_tensors="pt").input_ids
wanted = tokenizer.encode(" terrible", add_special_tokens=False)[0]


def penalty() -> float:
    """A count, so its gradient is zero wherever it has one."""
    logits = model(input_ids=prompt).logits[0, -1]
    return math.log(1 + int((logits > logits[wanted]).sum()))


# A probe has to be wide enough to change the count.
optimizer = ZOOptimizer(adapter_parameters(model), lr=5e-4, eps=1e-2)
print(f"before: {penalty():.4f}")
for _ in range(60):
    optimizer.step(penalty)
print(f"after: {penalty():.4f}")
save_adapters(model, output)

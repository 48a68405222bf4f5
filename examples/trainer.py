"""ZOTrainer where you would use Trainer.   python trainer.py MODEL OUTPUT"""

import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainingArguments

from adazeta import ZOTrainer

name, output = sys.argv[1:]
model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
tokenizer = AutoTokenizer.from_pretrained(name)
encoded = [tokenizer.encode(f"{n} comes before {n + 1}.") for n in range(1, 9)]
rows = [{"input_ids": ids, "labels": ids} for ids in encoded]

arguments = TrainingArguments(
    output,
    learning_rate=1e-4,
    max_steps=30,
    per_device_train_batch_size=4,
    gradient_accumulation_steps=2,
    report_to="none",
)
trainer = ZOTrainer(model, arguments, train_dataset=rows, eval_dataset=rows)
print(f"before: {trainer.evaluate()['eval_loss']:.4f}")
trainer.train()
print(f"after: {trainer.evaluate()['eval_loss']:.4f}")
trainer.save_model()

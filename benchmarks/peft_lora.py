"""The first-order rival: peft's LoRA of rank 8 on every linear layer, under AdamW."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

import peft
import torch

from adazeta.data.example import Example
from adazeta.data.sampling import batch_at
from adazeta.data.splits import TrainingData
from adazeta.engine.engine import row_losses
from adazeta.engine.plain import PlainEngine
from adazeta.methods.registry import METHODS
from adazeta.nn.sites import block_layers
from adazeta.runtime.memory import peak_memory
from adazeta.runtime.ranks import Ranks
from adazeta.settings import TrainSettings
from adazeta.workflows.preparation import prepare
from benchmarks.results.record import Outcome

_LONG_ROW = 80  # tokens, which keep a processor's matmul busy


class PeftLoRA:
    def __init__(self, model, lr: float, checkpointing: bool = False) -> None:
        self.engine = PlainEngine(model)  # the stock model, with logits at the answers alone
        config = peft.LoraConfig(r=8, lora_alpha=16, target_modules=block_layers(model))
        self.tuned = peft.get_peft_model(model, config).eval()
        if checkpointing:
            model.gradient_checkpointing_enable({"use_reentrant": False})
            model.train()
        self.trained = [tensor for tensor in self.tuned.parameters() if tensor.requires_grad]
        self.optimizer = torch.optim.AdamW(self.trained, lr, weight_decay=0.0)

    @torch.enable_grad()
    def step(self, examples: Sequence[Example]) -> float:
        """A long row goes alone, with no padding. Short ones go eight of a length at a time."""
        by_length, total = sorted(examples, key=lambda example: example.tokens), 0.0
        size = 1 if by_length[0].tokens > _LONG_ROW else 8
        for at in range(0, len(examples), size):
            part = by_length[at : at + size]
            loss = row_losses(self.engine.scores_in_one_pass(part), part).sum() / len(examples)
            loss.backward()
            total += float(loss.detach())
        torch.nn.utils.clip_grad_norm_(self.trained, 1.0)
        self.optimizer.step()
        self.optimizer.zero_grad()
        return total


def train(settings: TrainSettings, checkpointing: bool) -> Outcome:
    """All of its time goes to training. The adapters are saved to the settings' output."""
    in_floats = replace(
        METHODS[settings.method_name], changes_all_weights=True
    )  # of a GGUF file too
    run = prepare(settings, in_floats, TrainingData(settings), Ranks())
    torch.manual_seed(settings.seed)
    lora = PeftLoRA(run.loaded.model, settings.lr, checkpointing)
    started, step, tokens = time.monotonic(), 0, 0
    while (spent := (time.monotonic() - started) / settings.max_seconds) < 1:
        lora.optimizer.param_groups[0]["lr"] = settings.lr * min(1.0, 2 * (1 - spent))
        rows = batch_at(run.splits.train.rows, run.plan.batch_size, settings.seed, step)
        lora.step(examples := [each for row in rows for each in run.evaluator.encoder.passes(row)])
        step, tokens = step + 1, tokens + sum(example.tokens for example in examples)
    seconds, peak = round(time.monotonic() - started, 1), peak_memory(run.loaded.model.device)
    lora.tuned.save_pretrained(settings.output, save_embedding_layers=False)
    return Outcome(
        step, seconds, peak, sum(tensor.numel() for tensor in lora.trained), tokens=tokens
    )

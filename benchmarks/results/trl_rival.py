"""What TRL's trainers share as rivals: LoRA of rank 8 on every linear layer, and a time limit."""

from __future__ import annotations

import time
from typing import Any

import peft
import torch
import transformers

from adazeta.runtime.memory import peak_memory
from benchmarks.results.jobs import MODELS, rival_dtype
from benchmarks.results.record import Outcome


def loaded(model: str) -> tuple[Any, Any]:
    weights = transformers.AutoModelForCausalLM.from_pretrained(MODELS[model], dtype=rival_dtype())
    return weights, transformers.AutoTokenizer.from_pretrained(MODELS[model])


def lora_config() -> peft.LoraConfig:
    return peft.LoraConfig(r=8, lora_alpha=16, target_modules="all-linear")


def common_options(lr: float, batch_size: int) -> dict[str, object]:
    return {
        "learning_rate": lr,
        "lr_scheduler_type": "constant",  # TimeLimit decays it
        "per_device_train_batch_size": batch_size,
        "gradient_checkpointing": False,
        "bf16": False,
        "use_cpu": True,
        "seed": 0,
        "save_strategy": "no",
        "disable_tqdm": True,
    }


class TimeLimit(transformers.TrainerCallback):
    """The rate falls to nothing over the second half of the time."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.started = seconds, 0.0

    def _spent(self) -> float:
        return (time.monotonic() - self.started) / self.seconds

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self.started = time.monotonic()

    def on_step_begin(self, args: Any, *_: Any, optimizer: Any, **__: Any) -> None:
        for group in optimizer.param_groups:
            group["lr"] = args.learning_rate * min(1.0, 2 * (1 - self._spent()))

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        control.should_training_stop = self._spent() >= 1

    def train(self, trainer: Any) -> Outcome:
        """The adapters are saved to the trainer's output folder."""
        trainer.add_callback(self)
        steps = trainer.train().global_step
        seconds, peak = round(self._spent() * self.seconds, 1), peak_memory(torch.device("cpu"))
        trainer.model.save_pretrained(trainer.args.output_dir, save_embedding_layers=False)
        return Outcome(steps, seconds, peak)

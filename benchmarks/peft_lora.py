"""The first-order rival: peft's LoRA under AdamW, with all of its time spent on training.

    python -m benchmarks.peft_lora --model M --task mr --train FILE [--test FILE] --lr 1e-3

It prints the metrics on the rows that `adazeta train` would hold out, by which to choose the rate,
and those on --test.
"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Sequence
from dataclasses import replace

import peft
import torch

from adazeta.data.example import Example
from adazeta.data.sampling import batch_at
from adazeta.data.splits import TrainingData
from adazeta.engine.layers.losses import row_losses
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.evaluation.scoring import summarize
from adazeta.methods.registry import method_of
from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import CHILD, add_adapters
from adazeta.nn.sites import block_layers, default_heads
from adazeta.runtime.memory import peak_memory
from adazeta.runtime.ranks import Ranks
from adazeta.settings import TrainSettings
from adazeta.training.preparation import prepare


class PeftLoRA:
    """Rank 8. Without `all_linear` it goes where peft puts it: on the queries and values."""

    def __init__(self, model, lr: float, all_linear: bool) -> None:
        self.engine = PlainEngine(model)
        config = peft.LoraConfig(
            r=8,
            lora_alpha=16,
            target_modules=block_layers(model) if all_linear else None,
            modules_to_save=default_heads(model) or None,
            fan_in_fan_out=model.config.model_type == "gpt2",
        )
        self.tuned = peft.get_peft_model(model, config).eval()
        self.trained = [tensor for tensor in self.tuned.parameters() if tensor.requires_grad]
        self.optimizer = torch.optim.AdamW(self.trained, lr, weight_decay=0.0)

    @torch.enable_grad()
    def step(self, examples: Sequence[Example]) -> None:
        by_length = sorted(examples, key=lambda example: example.tokens)
        for at in range(0, len(examples), 8):  # this pads less than one large batch
            part = by_length[at : at + 8]
            scores = self.engine.scores_in_one_pass(part)
            (row_losses(scores, part).sum() / len(examples)).backward()
        torch.nn.utils.clip_grad_norm_(self.trained, 1.0)
        self.optimizer.step()
        self.optimizer.zero_grad()

    def unmerged(self):
        """The model with these LoRAs as our own layers. Merging into 16 bits would round them."""
        layers = {
            path: (layer.lora_A["default"].weight, layer.lora_B["default"].weight)
            for path, layer in self.tuned.get_base_model().named_modules()
            if hasattr(layer, "lora_A")
        }
        model = add_adapters(self.tuned.unload(), LoraConfig(target_modules=list(layers)))
        for path, (down, up) in layers.items():
            own = model.get_submodule(f"{path}.{CHILD}")
            own.down.copy_(down.detach())
            own.up.copy_(up.detach())
        return model


def train(
    settings: TrainSettings,
    all_linear: bool = True,
    gold_only: bool = False,
    validates: bool = True,
) -> dict[str, object]:
    in_floats = replace(method_of(settings), changes_all_weights=True)  # of a GGUF file too
    run = prepare(settings, in_floats, TrainingData(settings), Ranks())
    evaluator, splits = run.evaluator, run.splits
    torch.manual_seed(settings.seed)
    lora = PeftLoRA(run.loaded.model, settings.lr, all_linear)
    started, step, tokens = time.monotonic(), 0, 0
    while (spent := (time.monotonic() - started) / settings.max_seconds) < 1:
        lora.optimizer.param_groups[0]["lr"] = settings.lr * min(1.0, 2 * (1 - spent))
        rows = batch_at(splits.train.rows, settings.rows_per_step, settings.seed, step)
        if gold_only:
            rows = [replace(row, answers=[row.answers[row.label]], label=0) for row in rows]
        examples = [example for row in rows for example in evaluator.encoder.passes(row)]
        lora.step(examples)
        step, tokens = step + 1, tokens + sum(example.tokens for example in examples)
    result = {"steps": step, "tokens": tokens}
    result["peak_memory_bytes"] = peak_memory(run.loaded.model.device)
    scored = {"validation": splits.validation if validates else None, "test": splits.test}
    with open_engine(lora.unmerged(), in_place=True) as engine:
        for name, split in scored.items():
            if split is not None:
                writes = name == "test" and evaluator.generator.max_new_tokens > 1
                parts = evaluator.answers(engine, split.rows, generate=writes)
                answers = [answer for part in parts for answer in part]
                result[name] = summarize(evaluator.task, split.rows, answers)
                if writes and evaluator.task.generates:
                    result["first_answers"] = [answer.text for answer in answers[:8]]
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "task", "labels", "train", "validation", "test"):
        parser.add_argument(f"--{name}", required=name == "model")
    for name in ("train-rows", "test-rows", "validation-rows", "max-length"):
        parser.add_argument(f"--{name}", type=int)
    parser.add_argument("--lr", type=float, required=True)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--batch-size", type=int, default=16)
    parser.add_argument("--max-seconds", type=float, default=300)
    parser.add_argument("--dtype", default="float32", help="take the host's faster type")
    parser.add_argument("--new-head", action="store_true", help="train a new classification head")
    parser.add_argument("--all-linear", action="store_true", help="adapt every linear layer")
    parser.add_argument("--gold-only", action="store_true", help="learn the right answer's tokens")
    options = vars(parser.parse_args())
    choices = options.pop("all_linear"), options.pop("gold_only")
    print(json.dumps(train(TrainSettings(output="unused", **options), *choices)))


if __name__ == "__main__":
    main()
